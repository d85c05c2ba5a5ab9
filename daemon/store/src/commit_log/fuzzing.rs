//! Makes a commit log out of any bytes, with checksums that fit, since a fuzzer would never get past them.

use std::io::Write;

use super::{
    BLOCK, LogFile, Mark, SharedFile,
    record::{HEAD_BYTES, Head, Part},
    replay,
};
use crate::{StoreError, changes};

const SEGMENT: u64 = 2 * BLOCK;
/// So many bytes of the input describe one block.
const DESCRIPTION: usize = 48;

/// Replays such a log in `file`. It panics if the reader hands over rows that are not a record's, or goes past the end.
pub fn replay_any_bytes(file: std::fs::File, input: &[u8]) {
    let (mark, mut written) = (Mark::first(1, SEGMENT), Vec::new());
    let mut bytes = vec![0; SEGMENT as usize];
    for (nth, description) in (0..).zip(input.chunks(DESCRIPTION)) {
        let [flags, durable, bodies, rows, flip, content @ ..] = description else { break };
        let mut block = [0; BLOCK as usize];
        (&mut block[HEAD_BYTES..]).write_all(content).expect("a block is larger");
        // Lengths are true to the block, or else anything from one byte to all that a number holds.
        let part = |start: usize, length: u8, is_true: bool| match is_true {
            true => Part::of(&block[start..][..length.into()]),
            false => Part { length: u64::MAX >> (length % 64), checksum: 0 },
        };
        let head = Head {
            position: nth * BLOCK,
            durable: u64::from(*durable) * BLOCK,
            bodies: part(HEAD_BYTES, *bodies, flags & 1 == 0),
            rows: part(HEAD_BYTES + usize::from(*bodies), *rows, flags & 2 == 0),
        };
        written.push(head.rows.checksum);
        if flags & 4 == 0 {
            block[..HEAD_BYTES].copy_from_slice(&head.to_bytes(mark.epoch));
        }
        block[usize::from(*flip)] ^= flags & 0xf8;
        bytes.extend(block);
    }
    bytes.resize(bytes.len().next_multiple_of(SEGMENT as usize) - input.len() % 2, 0);
    file.set_length(0).and_then(|()| file.write_at(0, &bytes)).expect("the file takes it");
    let replayed = replay(&SharedFile::new(Box::new(file)), &mark, &mut |rows| {
        assert!(written.contains(&Part::of(rows).checksum));
        changes::parse(rows).try_for_each(|change| change.map(drop))
    });
    match replayed {
        Ok(replayed) => assert!(replayed.end <= (bytes.len() as u64).next_multiple_of(SEGMENT)),
        Err(error) => assert!(matches!(error, StoreError::Damaged(_)), "{error}"),
    }
}
