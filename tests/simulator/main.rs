//! Real engines on real redb, with a virtual clock, network and disk.
//!
//! One seed picks the nodes, the work and the faults. Faults then stop, and everything must drain.
//! `ONCEQ_SEEDS=17` replays one seed and prints its story; `ONCEQ_SEEDS=0..100000` runs many.

mod accidents;
mod admin;
mod calls;
mod clients;
mod coverage;
mod disk;
mod failover;
mod faults;
mod mesh;
mod mqtt;
mod names;
mod network;
mod node;
mod oracle;
mod producer;
mod setup;
mod stepping;
mod stories;
mod suite;
mod verdict;
mod world;

use std::{
    collections::BTreeMap,
    ops::Range,
    sync::{
        Mutex,
        atomic::{AtomicU64, Ordering},
    },
};

use onceq_common::planted::{self, Fault};
use world::{Report, Shape, World};

fn seeds_in_ci(shape: Shape) -> Range<u64> {
    match shape {
        Shape::Direct => 0..2000,
        Shape::Mesh => 0..400,
    }
}

fn run(shape: Shape, seed: u64, tell_story: bool) -> Result<Report, String> {
    let run = || World::new(shape, seed, tell_story).run();
    std::panic::catch_unwind(run).unwrap_or_else(|_| Err("it panicked".into()))
}

fn chosen_seeds() -> Option<Range<u64>> {
    let text = std::env::var("ONCEQ_SEEDS").ok()?;
    let number = |text: &str| text.parse::<u64>().expect("ONCEQ_SEEDS is a seed, or a range such as 0..1000");
    Some(
        text.split_once("..")
            .map_or_else(|| number(&text)..number(&text) + 1, |(from, to)| number(from)..number(to)),
    )
}

#[test]
fn every_seed_keeps_the_guarantee() {
    run_all(Shape::Direct, "every_seed", coverage::MUST_HAPPEN);
}

#[test]
fn every_mesh_keeps_the_guarantee_from_end_to_end() {
    run_all(Shape::Mesh, "every_mesh", coverage::MUST_HAPPEN_IN_A_MESH);
}

fn run_all(shape: Shape, test: &str, must_happen: &[&str]) {
    let seeds = chosen_seeds().unwrap_or(seeds_in_ci(shape));
    let (next, totals, failures) =
        (AtomicU64::new(seeds.start), Mutex::new(BTreeMap::new()), Mutex::new(Vec::new()));
    let work = || {
        while let seed = next.fetch_add(1, Ordering::Relaxed)
            && seed < seeds.end
            && failures.lock().unwrap().len() < 20
        {
            if seed > seeds.start && seed % 5000 == 0 {
                println!("at seed {seed}, with {:?}", failures.lock().unwrap());
            }
            match run(shape, seed, seeds.end - seeds.start == 1) {
                Ok(report) => {
                    let mut totals = totals.lock().unwrap();
                    report.counts.into_iter().for_each(|(what, count)| *totals.entry(what).or_insert(0) += count);
                }
                Err(why) => failures.lock().unwrap().push(format!(
                    "seed {seed}: {why}\n  ONCEQ_SEEDS={seed} cargo test -p onceq-tests --test simulator {test}"
                )),
            }
        }
    };
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));
    let (totals, failures) = (totals.into_inner().unwrap(), failures.into_inner().unwrap());
    println!("seeds {seeds:?}: {totals:#?}");
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    if seeds.end - seeds.start >= seeds_in_ci(shape).end {
        let is_missed = |what: &&&str| totals.get(*what).is_none_or(|count| *count == 0);
        let missed: Vec<_> = must_happen.iter().filter(is_missed).collect();
        assert!(missed.is_empty(), "no seed had any of {missed:?}");
    }
}

#[test]
fn a_seed_replays_exactly() {
    let seeds = (0..25).map(|seed| (if seed % 5 == 4 { Shape::Mesh } else { Shape::Direct }, seed));
    let digests =
        || seeds.clone().map(|(shape, seed)| run(shape, seed, false).unwrap().digest).collect::<Vec<_>>();
    let first = digests();
    assert_eq!(std::thread::scope(|scope| scope.spawn(digests).join().unwrap()), first);
    assert_ne!(first[0], first[1]);
}

/// The same seeds pass with no fault planted, so a failure is the fault's doing.
fn assert_caught(shape: Shape, fault: Fault) {
    planted::plant(Some(fault));
    let caught = seeds_in_ci(shape).find_map(|seed| Some((seed, run(shape, seed, false).err()?)));
    let (seed, why) = caught.unwrap_or_else(|| panic!("no seed notices {fault:?}"));
    println!("{fault:?} is caught by seed {seed}: {why}");
    assert_eq!(run(shape, seed, false).err(), Some(why), "a failure must replay");
    planted::plant(None);
    run(shape, seed, false).unwrap();
}

macro_rules! planted_faults {
    ($shape:ident; $($test:ident: $fault:ident,)*) => {$(
        #[test]
        fn $test() {
            assert_caught(Shape::$shape, Fault::$fault);
        }
    )*};
}

planted_faults! {
    Mesh;
    an_end_that_does_not_compare_first_ids_is_caught: FirstIdsNotCompared,
    a_middle_node_that_says_delivered_is_caught: DeliveredAtTheMiddle,
    an_outbox_that_drops_its_copies_is_caught: CopiesNotKept,
    a_loop_of_subscriptions_that_goes_on_is_caught: RepublishedTwice,
}

planted_faults! {
    Direct;
    an_ack_before_its_commit_is_caught: AckBeforeCommit,
    an_ack_ack_before_its_commit_is_caught: AckAckBeforeCommit,
    an_answer_before_its_commit_is_caught: AnswerBeforeCommit,
    a_barrier_that_is_not_stored_is_caught: BarrierNotStored,
    a_context_reused_after_a_restart_is_caught: ContextReused,
    a_skipped_sync_is_caught: SyncSkipped,
    a_skipped_sync_of_the_commit_log_is_caught: LogSyncSkipped,
    a_gate_that_opens_for_commits_after_its_sync_is_caught: GateOpensEarly,
    a_dropped_key_barrier_is_caught: KeyBarrierDropped,
    a_dropped_producer_barrier_is_caught: ProducerBarrierDropped,
    calls_with_no_duplicate_detection_are_caught: CallsNotDeduplicated,
    a_latest_that_is_not_stored_is_caught: LatestNotStored,
    an_ack_that_counts_for_other_messages_is_caught: AckTakenOnTrust,
    a_lease_from_before_a_restore_that_counts_is_caught: LeaseTakenOnTrust,
    a_delete_that_keeps_keys_is_caught: DeleteKeepsKeys,
    an_outbox_that_its_receiver_never_forgets_is_caught: InflowKept,
    a_context_that_only_its_sender_finishes_is_caught: FinishedInSilence,
    dead_letters_that_fill_the_disk_are_caught: DeadLettersCopied,
    a_lost_message_that_keeps_its_key_is_caught: LostKeyKept,
    a_restart_that_stops_ttls_is_caught: BacklogTakenAsSent,
}

#[test]
fn no_build_of_the_product_has_the_planted_faults() {
    let features = |edges| {
        let words = ["tree", "--offline", "--workspace", "--invert", "onceq-common", "--edges", edges];
        let tree = std::process::Command::new(env!("CARGO")).args(words).output().unwrap();
        assert!(tree.status.success(), "{}", String::from_utf8_lossy(&tree.stderr));
        String::from_utf8(tree.stdout).unwrap()
    };
    assert!(features("features").contains("planted-faults"));
    assert!(!features("features,no-dev").contains("planted-faults"));
}
