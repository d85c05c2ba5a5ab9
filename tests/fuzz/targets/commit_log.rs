//! No records make the reader of the commit log panic, or hand over rows that it has not checked.

#![no_main]

use std::{fs::File, sync::LazyLock};

static FILE: LazyLock<File> = LazyLock::new(|| tempfile::tempfile().unwrap());

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| onceq_store::replay_any_bytes(FILE.try_clone().unwrap(), bytes));
