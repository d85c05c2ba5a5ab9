//! Delivery to programs, and the examples.

mod exec;
mod orders;
mod recipes;
pub(crate) mod webhook;

use std::{
    path::{Path, PathBuf},
    process::Stdio,
};

use tokio::process::Child;

use crate::support::*;

fn example(file: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples").join(file)
}

/// If it has not, the test is said to be skipped.
async fn python_has(module: &str) -> bool {
    let mut python = std::process::Command::new("sh");
    python.args(["-c", &format!("python3 -c 'import {module}'")]);
    let has = run(python, b"").await.status == 0;
    if !has {
        skip(&format!(
            "python3 cannot import {module}; run `pip install ./cli/python -r examples/requirements.txt`"
        ));
    }
    has
}

/// Runs in the node's folder, where its output is added to the file `log`. Dropping it kills it.
pub(crate) fn background(command: std::process::Command, node: &Node, log: &str) -> Child {
    let log = std::fs::File::options().create(true).append(true).open(node.home.join(log)).unwrap();
    let mut command = tokio::process::Command::from(command);
    command.current_dir(&node.home).stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
    command.process_group(0).kill_on_drop(true).spawn().unwrap()
}

pub(crate) fn read(node: &Node, file: &str) -> String {
    std::fs::read_to_string(node.home.join(file)).unwrap_or_default()
}

pub(crate) async fn await_text(node: &Node, file: &str, wanted: &str) {
    eventually(&format!("{file} has {wanted:?}"), async || read(node, file).contains(wanted)).await;
}
