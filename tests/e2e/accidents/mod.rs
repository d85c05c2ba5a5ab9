//! Accidents that have hurt the users of other brokers, each on real processes.

mod copies;
mod damage;
mod full_disk;
mod leaks;
mod machine;
mod paths;
mod upgrades;

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use crate::support::*;

/// Faults of a node's machine, made by a library that is preloaded into it.
pub(crate) struct Shim(PathBuf);

impl Shim {
    pub(crate) fn install(node: &mut Node) -> Self {
        let (folder, library) = (node.home.join("faults"), node.home.join("shim.so"));
        fs::create_dir(&folder).unwrap();
        let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/e2e/accidents/shim.c");
        let built = Command::new("cc")
            .args(["-shared", "-fPIC", "-o"])
            .args([&library, &source])
            .arg("-ldl")
            .status();
        assert!(built.unwrap().success());
        node.environment.insert("LD_PRELOAD".into(), library.display().to_string());
        node.environment.insert("SHIM".into(), folder.display().to_string());
        Self(folder)
    }

    pub(crate) fn on(&self, fault: &str, text: impl ToString) {
        fs::write(self.0.join("next"), text.to_string()).unwrap();
        fs::rename(self.0.join("next"), self.0.join(fault)).unwrap();
    }

    pub(crate) fn off(&self, fault: &str) {
        fs::remove_file(self.0.join(fault)).unwrap();
    }
}

fn store_of(node: &Node) -> PathBuf {
    node.data_dir.join("store.redb")
}

fn log_of(node: &Node) -> PathBuf {
    node.data_dir.join("store.redb-log")
}

/// The bytes of a store's two files.
type Files = [Vec<u8>; 2];

fn read_store(node: &Node) -> Files {
    [store_of(node), log_of(node)].map(|file| fs::read(file).unwrap())
}

fn write_store(node: &Node, [database, log]: &Files) {
    fs::write(store_of(node), database).and_then(|()| fs::write(log_of(node), log)).unwrap();
}

/// Stops the node and returns a copy of its store.
async fn back_up(node: &mut Node) -> Files {
    assert!(node.stop().await.unwrap().success());
    read_store(node)
}

/// Starts the node again on this store, or on none.
async fn go_back(node: &mut Node, store: Option<&Files>) {
    node.kill();
    drop(fs::remove_dir_all(&node.data_dir));
    if let Some(store) = store {
        fs::create_dir(&node.data_dir).unwrap();
        write_store(node, store);
    }
    start([node]).await;
}

async fn deliver(from: &Node, address: &str, numbers: std::ops::RangeInclusive<u64>) -> Vec<String> {
    let ids = from.batch(address, &numbered(numbers)).await;
    from.flush(address).await;
    ids
}
