//! Damage to a journal that has commits in it. Power cuts are the seeds' business.

use super::alone::Alone;
use crate::disk::{Disk, Image};

const BLOCK: usize = 4096;
/// The last nine are in the journal alone.
const SENT: u64 = 26;

fn busy() -> Alone {
    let mut alone = Alone::new();
    (0..SENT).for_each(|_| _ = alone.send(&[None], None));
    alone
}

/// How many messages a node finds in these files.
fn depth(image: Image) -> Result<u64, String> {
    let mut alone = Alone::new();
    alone.node.disk = Disk::from_image(image);
    alone.node.start(0, 1).map_err(|error| error.to_string())?;
    Ok(alone.depth())
}

#[test]
fn no_damage_to_one_block_of_the_journal_loses_a_commit() {
    let image = busy().node.disk.image();
    for start in (0..image[1].len()).step_by(BLOCK) {
        for place in [0, 9, 22, 200] {
            let mut flipped = image.clone();
            flipped[1][start + place] ^= 16;
            assert_eq!(depth(flipped), Ok(SENT), "byte {place} of the block at {start}");
        }
    }
}

#[test]
fn a_store_is_refused_if_its_journal_is_missing_foreign_or_has_a_gap() {
    let [store, journal] = busy().node.disk.image();
    let mut other = Alone::new();
    other.pass(1);
    other.restart();
    (0..SENT).for_each(|_| _ = other.send(&[None], None));
    let [_, foreign] = other.node.disk.image();
    let mut with_gap = journal.clone();
    with_gap[4 * BLOCK..6 * BLOCK].fill(0);
    for (journal, why) in [
        (Vec::new(), "is missing"),
        (vec![0; journal.len()], "is missing"),
        (foreign, "another store's"),
        (journal[..6 * BLOCK].into(), "truncated"),
        (with_gap, "cannot be read"),
    ] {
        let refusal = depth([store.clone(), journal]).unwrap_err();
        assert!(refusal.contains("journal") && refusal.contains(why), "{refusal}");
    }
}

#[test]
fn a_store_that_is_older_than_its_journal_is_refused() {
    let mut alone = busy();
    let [store, _] = alone.node.disk.image();
    (0..SENT).for_each(|_| _ = alone.send(&[None], None));
    let [_, journal] = alone.node.disk.image();
    assert!(depth([store, journal]).unwrap_err().contains("journal"));
}

#[test]
fn once_a_node_is_quiet_its_store_needs_no_journal() {
    let mut alone = busy();
    alone.pass(200);
    let [store, _] = alone.node.disk.image();
    assert_eq!(depth([store, Vec::new()]), Ok(SENT));
}
