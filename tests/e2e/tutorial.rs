//! The examples of the manual, typed into a shell as they are written.

use crate::support::*;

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
    follow(include_str!("../../docs/tutorial.md")).await;
}

#[tokio::test]
async fn the_example_of_a_route_prints_what_it_says() {
    follow(include_str!("../../docs/routes.md")).await;
}

#[tokio::test]
async fn the_example_of_a_topic_prints_what_it_says() {
    follow(include_str!("../../docs/topics.md")).await;
}

#[tokio::test]
async fn the_way_from_a_mosquitto_bridge_prints_what_it_says() {
    if is_installed("mosquitto_pub") {
        let [edge, hub] = [(); 2].map(|()| onceq_rig::free_port().unwrap().to_string());
        // By way of a mark, since a free port may have the digits of the other.
        follow(
            &include_str!("../../docs/mqtt.md")
                .replace("1884", "HUB")
                .replace("1883", &edge)
                .replace("HUB", &hub),
        )
        .await;
    }
}

async fn follow(page: &str) {
    let lab = Lab::new();
    let [shop, second, third] = ["shop", "second", "third"].map(|name| lab.node(name));
    // Only the ports differ, so that a node already running here is left alone.
    let text = page
        .replace("127.0.0.1:7430", &second.http.to_string())
        .replace("127.0.0.1:7431", &second.link.to_string())
        .replace("127.0.0.1:7440", &third.http.to_string())
        .replace("127.0.0.1:7441", &third.link.to_string());
    let steps = steps(&text);
    assert!(steps.len() > 5);
    let mut script = format!(
        "unset ONCEQ_CONFIG; export ONCEQ_HTTP__LISTEN={} ONCEQ_LINK__LISTEN={}\n\
         set +e; exec 2>&1; trap 'kill $shop $hq $nodes 2> /dev/null; exit 0' EXIT\n",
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
