//! No bytes from an MQTT client make the front panic, and each message that it takes can be sent out again.

#![no_main]

use onceq_mqtt::fuzzing::{SAMPLE, read_any_bytes};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    read_any_bytes(bytes);
    // Behind a sound CONNECT of each version, since most packets are read only then.
    for connect in [&SAMPLE[..2 + usize::from(SAMPLE[1])], b"\x10\x0d\0\x04MQTT\x04\x02\0\0\0\x01c"] {
        read_any_bytes(&[connect, bytes].concat());
    }
});
