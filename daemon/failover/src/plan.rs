//! What a process is to do with the store that it finds, given what the database has.

use onceq_store::replication::{Background, Role, Standing};

use crate::database::State;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Plan {
    /// Take the commits that the store lacks.
    Follow,
    /// Replace the store, or the lack of one, with the image.
    LoadImage,
    /// The same, but the database lacks commits that it had confirmed. So this is a restore.
    GiveWay,
    /// Become active with the store as it is, and make that the image.
    Seed,
    Wait(&'static str),
    /// The store has what the database has not, and the reverse. Only the operator knows which counts.
    Refuse(&'static str),
}

pub(crate) fn plan(store: Option<Background>, state: &State) -> Plan {
    let membership = store.and_then(|store| store.membership);
    let is_empty = store.is_none_or(|store| store.is_unused);
    if state.image.is_none() {
        return match membership.map(|membership| membership.role) {
            _ if state.is_held => Plan::Wait("another process is copying its store to the database"),
            Some(Role::Standby) => Plan::Wait(
                "the database has nothing of this node, and this store is a standby's; start the process that was \
                 active, or if its disk is lost, run this one once with failover off",
            ),
            _ if is_empty && state.began_empty => Plan::Seed,
            _ if is_empty => {
                Plan::Wait("a process has copied only part of its store to the database; start it again")
            }
            _ => Plan::Seed,
        };
    }
    let Some(membership) = membership.filter(|membership| membership.group == state.group) else {
        return if is_empty {
            Plan::LoadImage
        } else {
            Plan::Refuse("is not a copy of the one in the database")
        };
    };
    match (membership.role, state.history.standing(membership.confirmed)) {
        (Role::Alone, _) => match state.history.end_of(membership.confirmed.epoch) {
            Some(end) if end == state.history.head && membership.last >= end && !state.is_held => Plan::Seed,
            _ => Plan::Refuse("has been used with failover off, and the database has commits that it lacks"),
        },
        (_, Standing::Within) => Plan::Follow,
        (_, Standing::Before) => Plan::LoadImage,
        (_, Standing::Lost) => Plan::GiveWay,
    }
}

#[cfg(test)]
mod tests {
    use onceq_store::replication::{Epoch, History, Membership, Position};

    use super::*;
    use crate::database::Image;

    const UNMARKED: Option<Background> = Some(Background { membership: None, is_unused: false });
    const UNUSED: Option<Background> = Some(Background { membership: None, is_unused: true });

    fn member(role: Role, epoch: u64, commit: u64) -> Option<Background> {
        let confirmed = Position { epoch: Epoch { number: epoch, id: epoch }, commit };
        Some(Background {
            membership: Some(Membership { group: 7, confirmed, last: commit, role }),
            is_unused: false,
        })
    }

    /// Epoch 2 has the commits 11 to 20, and epoch 3 those up to 30.
    fn seeded() -> State {
        let epochs = [(2, 10), (3, 20)].map(|(number, after)| (Epoch { number, id: number }, after)).into();
        let image = Image { id: 1, table: 0, parts: 1, position: Position::default() };
        State { group: 7, history: History { epochs, head: 30 }, image: Some(image), ..State::default() }
    }

    #[test]
    fn a_store_with_something_in_it_is_replaced_only_by_its_own_later_self() {
        let other_group = State { group: 8, ..seeded() };
        assert!(matches!(plan(UNMARKED, &seeded()), Plan::Refuse(_)));
        assert!(matches!(plan(member(Role::Standby, 3, 25), &other_group), Plan::Refuse(_)));
        assert_eq!(
            [None, UNUSED, member(Role::Active, 1, 5)].map(|store| plan(store, &seeded())),
            [Plan::LoadImage; 3]
        );
        assert_eq!(plan(member(Role::Active, 2, 20), &seeded()), Plan::Follow);
        assert_eq!(plan(member(Role::Active, 2, 21), &seeded()), Plan::GiveWay);
    }

    #[test]
    fn a_store_that_has_run_alone_replaces_the_database_only_if_nothing_has_followed_it_there() {
        assert_eq!(plan(member(Role::Alone, 3, 30), &seeded()), Plan::Seed);
        assert!(matches!(plan(member(Role::Alone, 3, 29), &seeded()), Plan::Refuse(_)));
        assert!(matches!(
            plan(member(Role::Alone, 3, 30), &State { is_held: true, ..seeded() }),
            Plan::Refuse(_)
        ));
        assert!(matches!(plan(member(Role::Alone, 2, 20), &seeded()), Plan::Refuse(_)));
    }

    #[test]
    fn an_empty_database_is_not_seeded_by_a_standby_nor_over_half_of_a_store() {
        let (new, half) = (State { began_empty: true, ..State::default() }, State::default());
        assert_eq!(
            [None, UNMARKED, member(Role::Active, 3, 25)].map(|store| plan(store, &new)),
            [Plan::Seed; 3]
        );
        assert_eq!(plan(UNMARKED, &half), Plan::Seed);
        let behind = member(Role::Standby, 1, 1).map(|store| Background { is_unused: true, ..store });
        let held = State { is_held: true, ..new.clone() };
        for (store, state) in
            [(member(Role::Standby, 3, 25), &new), (behind, &new), (None, &half), (UNMARKED, &held)]
        {
            assert!(matches!(plan(store, state), Plan::Wait(_)), "{store:?}");
        }
    }
}
