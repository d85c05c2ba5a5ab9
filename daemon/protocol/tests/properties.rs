//! Seeded property tests of range sets, messages and frames.

use std::{collections::BTreeSet, ops::Range};

use bytes::Bytes;
use onceq_api::Name;
use onceq_protocol::*;
use proptest::{collection::vec, option, prelude::*, test_runner::RngSeed};

fn range() -> impl Strategy<Value = Range<u64>> {
    (1..200u64, 0..20u64).prop_map(|(start, length)| start..start + length)
}

fn range_set() -> impl Strategy<Value = RangeSet> {
    vec(range(), 0..12).prop_map(RangeSet::from_iter)
}

fn numbers(set: &RangeSet) -> BTreeSet<u64> {
    set.ranges().flatten().collect()
}

/// Equal sets must have equal ranges, or a barrier would not shrink as its gaps fill.
fn assert_is(set: &RangeSet, wanted: &BTreeSet<u64>) {
    assert_eq!(numbers(set), *wanted);
    assert_eq!(set.count(), wanted.len() as u64);
    assert_eq!((set.first(), set.last()), (wanted.first().copied(), wanted.last().copied()));
    assert_eq!(set.ranges().len(), wanted.iter().filter(|number| !wanted.contains(&(**number + 1))).count());
}

prop_compose! {
    fn message()(
        sent_at in 0..1u64 << 48,
        key in option::of(".{1,20}"),
        group in option::of(".{1,20}"),
        content_type in option::of(".{0,20}"),
        headers in vec((".{1,8}", ".{0,8}"), 0..3),
        body in vec(any::<u8>(), 0..100),
    ) -> Message {
        let headers = headers.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect();
        let parts = Parts { sent_at, key: key.as_deref(), group: group.as_deref(), content_type: content_type.as_deref(), content_encoding: group.as_deref(), headers, body: &body };
        let message = Message::new(&parts).unwrap();
        assert_eq!((message.parts(), message.key(), message.body()), (parts.clone(), parts.key, parts.body));
        message
    }
}

fn frame() -> impl Strategy<Value = Frame> {
    let place = || {
        let context = |(stamp, random)| ContextId { stamp: Stamp(stamp), random };
        ("[a-z][a-z0-9._-]{0,63}".prop_map(|name| name.parse().unwrap()), (1u64.., 0u64..).prop_map(context))
    };
    let entry =
        prop_oneof![9 => message().prop_map(Entry::Message), 1 => Just(Entry::Mark(Outcome::Corrupt))];
    let messages = (place(), 0..1000u64, any::<u64>(), vec(entry, 0..5)).prop_map(
        |((queue, context), floor, total, entries)| {
            Frame::Messages(Messages {
                can_wait: total % 2 == 0,
                queue,
                context,
                first: floor + 3,
                floor,
                total,
                round: Round(true),
                timings: (!entries.is_empty()).then(|| vec![(1, Timing { ttl: Some(total), delay: None })]),
                tags: Some(vec![(1, CommitTag(total as u32))]),
                wants_history: None,
                provenances: (total % 3 == 0).then(|| {
                    let trail = Trail {
                        republished: None,
                        mqtt: None,
                        from: Name::parse_path("a@b").ok(),
                        topic: "a/b".parse().ok(),
                        published: vec![Publisher(total)],
                    };
                    vec![
                        (1, None),
                        (
                            2,
                            Some(Provenance {
                                id: Some(MessageId { context, number: floor + 1 }),
                                trail: trail.into(),
                            }),
                        ),
                    ]
                }),
                keeps: (total % 5 == 0).then_some(true),
                entries,
            })
        },
    );
    let ack = (place(), range_set(), range_set(), option::of(any::<u64>())).prop_map(
        |((queue, context), lost, consumed, bound)| {
            let mut ack = Ack {
                through: 300,
                refused: bound.map(Stamp),
                history: bound.map(|tag| Lineage::new(3, vec![(2, CommitTag(tag as u32))])),
                limit: bound.map(|_| Limit::Contexts),
                ..Ack::empty(queue, context, Some(Blocked::Paused))
            };
            ack.outcomes.insert(Outcome::Lost, lost.clone());
            ack.outcomes.insert(Outcome::Consumed, consumed);
            Frame::Ack(Ack { skipped: lost, ..ack })
        },
    );
    let ack_ack = (place(), range_set(), any::<bool>()).prop_map(|((queue, context), release, finished)| {
        Frame::AckAck(AckAck { release, finished, ..AckAck::finishing(queue, context) })
    });
    prop_oneof![3 => messages, 3 => ack, 2 => ack_ack, 1 => Just(Frame::Ping)]
}

fn encode(frame: &Frame) -> Vec<u8> {
    let mut bytes = Vec::new();
    frame.encode(&mut bytes);
    bytes
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(7421),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_range_set_behaves_as_a_set(steps in vec((any::<bool>(), range()), 0..40), probe in 0..230u64) {
        let (mut set, mut model) = (RangeSet::default(), BTreeSet::new());
        for (insert, range) in steps {
            if insert {
                set.insert(range.clone());
                model.extend(range);
            } else {
                set.remove(range.clone());
                model.retain(|number| !range.contains(number));
            }
            assert_is(&set, &model);
            assert_eq!(set.contains(probe), model.contains(&probe));
        }
    }

    #[test]
    fn range_sets_combine_as_sets_do(one in range_set(), other in range_set(), bounds in range()) {
        let (ones, others) = (numbers(&one), numbers(&other));
        assert_is(&one.minus(&other), &(&ones - &others));
        assert_is(&one.intersection(&other), &(&ones & &others));
        assert_is(&one.within(bounds.clone()), &ones.range(bounds.clone()).copied().collect());
        let mut rest = one.clone();
        rest.subtract(&other);
        assert_is(&rest, &(&ones - &others));
        assert_eq!(one.last_below(bounds.end), ones.range(..bounds.end).next_back().copied());
        let mut union = one;
        union.extend(&other);
        assert_is(&union, &(&ones | &others));
    }

    #[test]
    fn a_range_set_is_decoded_only_from_its_one_encoding(gaps in vec(prop_oneof![0..4u64, any::<u64>()], 0..9)) {
        let bytes = minicbor::to_vec(&gaps).unwrap();
        if let Ok(set) = minicbor::decode::<RangeSet>(&bytes) {
            assert_eq!(set, set.ranges().collect());
            assert_eq!(minicbor::to_vec(&set).unwrap(), bytes);
        }
    }

    #[test]
    fn a_frame_reads_back_as_it_was_written(frame in frame()) {
        assert_eq!(Frame::decode(encode(&frame).into()).unwrap(), frame);
    }

    #[test]
    fn a_frame_that_is_cut_short_or_runs_on_is_refused(frame in frame(), cut in any::<prop::sample::Index>()) {
        let mut bytes = encode(&frame);
        assert!(Frame::decode(Bytes::copy_from_slice(&bytes[..cut.index(bytes.len())])).is_err());
        bytes.push(0);
        assert!(Frame::decode(bytes.into()).is_err());
    }

    #[test]
    fn whatever_a_damaged_frame_decodes_to_is_a_valid_frame(
        frame in frame(),
        damage in vec((any::<prop::sample::Index>(), any::<u8>()), 1..6),
    ) {
        let mut bytes = encode(&frame);
        for (place, byte) in damage {
            *place.get_mut(&mut bytes) = byte;
        }
        if let Ok(decoded) = Frame::decode(bytes.into()) {
            assert_eq!(Frame::decode(encode(&decoded).into()).unwrap(), decoded);
        }
    }

    #[test]
    fn any_flipped_bit_fails_a_message(message in message(), place in any::<prop::sample::Index>(), bit in 0..8) {
        let mut bytes = message.as_bytes().to_vec();
        assert_eq!(Message::verify(bytes.clone().into()), Ok(message));
        *place.get_mut::<u8>(&mut bytes) ^= 1u8 << bit;
        assert_eq!(Message::verify(bytes.into()), Err(Corrupt));
    }

    #[test]
    fn an_id_reads_back_from_its_text(stamp in any::<u64>(), random in any::<u64>(), number in any::<u64>()) {
        let id = MessageId { context: ContextId { stamp: Stamp(stamp), random }, number };
        assert_eq!(id.to_string().parse(), Ok(id));
    }
}

#[test]
fn the_most_fragmented_ack_fits_in_a_frame() {
    let context = ContextId { stamp: Stamp(1), random: 1 };
    let mut ack = Ack { through: CONTEXT_MESSAGES, ..Ack::empty("q".parse().unwrap(), context, None) };
    for (first, outcome) in [(1, Outcome::Consumed), (2, Outcome::Expired)] {
        ack.skipped = (first..=CONTEXT_MESSAGES).step_by(2).map(|number| number..number + 1).collect();
        ack.outcomes.insert(outcome, ack.skipped.clone());
    }
    assert!(encode(&Frame::Ack(ack)).len() as u64 <= Frame::max_size(0));
}

#[test]
fn a_field_from_a_later_version_is_skipped() {
    // AckAck: queue "q", context 1.2, nothing released, finished, no more, and then a sixth field.
    let bytes = b"\x82\x03\x81\x86\x61q\x82\x01\x02\x80\xf5\xf6\x63new";
    let Ok(Frame::AckAck(frame)) = Frame::decode(Bytes::from_static(bytes)) else { panic!("refused") };
    assert!(frame.finished);
}

proptest! {
    #[test]
    fn a_list_of_sizes_is_an_ordinary_array(parts in proptest::collection::vec((any::<u32>(), 0..32u32), 0..300)) {
        use onceq_protocol::cbor::sizes;
        let (list, mut bytes): (Vec<u32>, _) = (parts.iter().map(|(size, shift)| size >> shift).collect(), Vec::new());
        sizes::append(&list, &mut bytes);
        prop_assert_eq!(&bytes, &minicbor::to_vec(&list).unwrap());
        prop_assert_eq!(sizes::decode(&mut minicbor::Decoder::new(&bytes), &mut ()).unwrap(), list);
        prop_assert!(sizes::decode(&mut minicbor::Decoder::new(&bytes[..bytes.len() - 1]), &mut ()).is_err());
    }
}
