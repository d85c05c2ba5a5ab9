//! Shipping files: as records, as they grow, and whole.

mod folders;
mod follow;
mod producers;

use std::{fs, io::Write};

use crate::support::*;

fn append(node: &Node, file: &str, text: &str) {
    let mut file = fs::File::options().create(true).append(true).open(node.home.join(file)).unwrap();
    file.write_all(text.as_bytes()).unwrap();
}

async fn bodies(node: &Node) -> Vec<String> {
    each("body", &node.drain("q").await)
}

#[tokio::test]
async fn rows_and_items_are_sent_whole_and_a_malformed_file_is_not_sent_in_part() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    fs::write(a.home.join("sales.csv"), b"item;note\r\npears;\"two\r\nlines\"\r\n;\r\ncaf\xe9;1,5\r\n")
        .unwrap();
    let send = "onceq send q --csv --csv-header repeat --file sales.csv";
    a.shell(send).await.failed(1, "line 5 has the byte 0xE9");
    a.shell(&format!("{send} --encoding windows-1252")).await.ok();
    let rows = a.drain("q").await;
    assert_eq!(each("body", &rows), ["item;note\npears;\"two\r\nlines\"", "item;note\ncafé;1,5"]);
    assert_eq!(rows[0]["content_type"], "text/csv");

    append(&a, "orders.json", "[\n  {\"n\": 1.10},\n  \"x\",\n");
    a.shell("onceq send q --json-array --file orders.json").await.failed(1, "nothing was sent");
    append(&a, "orders.json", "  null\n]\n");
    a.shell("onceq send q --json-array < orders.json").await.ok();
    assert_eq!(bodies(&a).await, [r#"{"n": 1.10}"#, r#""x""#, "null"]);

    a.shell("onceq send q --lines --file orders.json").await.failed(0, "--json-array");
    a.shell("onceq send q --lines < sales.csv").await.failed(0, "--csv");
    for (flags, names) in [
        ("--encoding utf-8", "--lines"),
        ("--lines --csv-header skip", "--csv"),
        ("--lines --file .", "one file"),
    ] {
        a.shell(&format!("onceq send q {flags}")).await.failed(2, names);
    }
}
