//! No bytes in any table, or in a message, make their decoder panic. The checksums are made to fit,
//! since a fuzzer would never get past them.

#![no_main]

use onceq_protocol::Message;
use onceq_store::{is_sound_row, seal_row};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [table, key_length, rest @ ..] = bytes else { return };
    let (key, value) = rest.split_at(usize::from(*key_length).min(rest.len()));
    is_sound_row((*table).into(), key, value);
    is_sound_row((*table).into(), key, &seal_row(key, value.to_vec()));

    if let Ok(message) = Message::verify([&crc32fast::hash(rest).to_be_bytes(), rest].concat().into()) {
        let parts = message.parts();
        assert_eq!((parts.key, parts.body), (message.key(), message.body()));
        assert_eq!(Message::new(&parts).unwrap().parts(), parts);
    }
});
