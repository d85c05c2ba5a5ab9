//! The tutorial, typed into a shell as it is written.

use crate::support::*;

const TUTORIAL: &str = include_str!("../../docs/tutorial.md");
const NEXT: &str = "-- next command --";

/// Each command, with what the reader should see.
fn steps(text: &str) -> Vec<(&str, &str)> {
    let blocks = text.split("```console").skip(1).map(|rest| rest.split("\n```").next().unwrap());
    let commands = blocks.flat_map(|block| block.split("\n$ ").skip(1));
    commands.map(|step| step.split_once('\n').unwrap_or((step, ""))).collect()
}

/// Word for word, where `…` stands for the start of a word.
fn is_shown(expected: &str, printed: &str) -> bool {
    let [expected, printed] = [expected, printed].map(|text| text.split_whitespace().collect::<Vec<_>>());
    let is_alike = |(expected, printed): (&&str, &&str)| match expected.strip_prefix('…') {
        Some(end) => printed.ends_with(end),
        None => expected == printed,
    };
    expected.len() == printed.len() && expected.iter().zip(&printed).all(is_alike)
}

#[tokio::test]
async fn each_command_of_the_tutorial_prints_what_it_says() {
    let lab = Lab::new();
    let (shop, hq) = (lab.node("shop"), lab.node("hq"));
    // Only the ports differ, so that a node already running here is left alone.
    let text = TUTORIAL
        .replace("127.0.0.1:7430", &hq.http.to_string())
        .replace("127.0.0.1:7431", &hq.link.to_string());
    let steps = steps(&text);
    assert!(steps.len() > 10);
    let mut script = format!(
        "unset ONCEQ_CONFIG; export ONCEQ_HTTP__LISTEN={} ONCEQ_LINK__LISTEN={}\n\
         set +e; exec 2>&1; trap 'kill $shop $hq 2> /dev/null; exit 0' EXIT\n",
        shop.http, shop.link
    );
    steps.iter().for_each(|(command, _)| script += &format!("{command}\necho '{NEXT}'\n"));
    let printed = shop.shell(&script).await.ok();
    let printed: Vec<_> = printed.split_terminator(&format!("{NEXT}\n")).collect();
    assert_eq!(printed.len(), steps.len(), "{printed:?}");
    for ((command, expected), printed) in steps.into_iter().zip(printed) {
        assert!(is_shown(expected, printed), "`{command}` printed:\n{printed}");
    }
}
