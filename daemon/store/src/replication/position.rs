//! Places in the stream of commits, and whether a replica has them.

use minicbor::{Decode, Encode};

/// The time in which one process is active.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Encode, Decode)]
pub struct Epoch {
    #[n(0)]
    pub number: u64,
    /// It is random, since a replica that has gone back gives its numbers again.
    #[n(1)]
    pub id: u64,
}

/// A commit, and the epoch in which it was made. No epoch gives a number twice.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Encode, Decode)]
pub struct Position {
    #[n(0)]
    pub epoch: Epoch,
    #[n(1)]
    pub commit: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
pub enum Role {
    #[n(0)]
    Active,
    #[n(1)]
    Standby,
    /// It has since been opened with failover off.
    #[n(2)]
    Alone,
}

/// What a store knows of the replica that it has written to or followed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub struct Membership {
    /// It is random, and the same in all stores that are copies of one.
    #[n(0)]
    pub group: u64,
    /// The last commit that the replica is known to have had. A checkpoint has just the commits up to this one.
    #[n(1)]
    pub confirmed: Position,
    /// The last commit that the store has, or had when failover was turned off.
    #[n(2)]
    pub last: u64,
    #[n(3)]
    pub role: Role,
}

/// The commits that a replica has had.
#[derive(Debug, Clone, Default)]
pub struct History {
    /// The latest epochs, oldest first, each with the commit after which it began.
    pub epochs: Vec<(Epoch, u64)>,
    /// The last commit.
    pub head: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// The replica has had that commit.
    Within,
    /// It is from before all epochs that the replica remembers, and so is within the first one's start.
    Before,
    /// The replica lacks it. If it was ever confirmed, the replica has gone back.
    Lost,
}

impl History {
    pub fn epoch(&self) -> Epoch {
        self.epochs.last().map(|(epoch, _)| *epoch).unwrap_or_default()
    }

    /// The last commit that was made in an epoch or before it.
    pub fn end_of(&self, epoch: Epoch) -> Option<u64> {
        let nth = self.epochs.iter().position(|(known, _)| *known == epoch)?;
        Some(self.epochs.get(nth + 1).map_or(self.head, |(_, after)| *after))
    }

    pub fn standing(&self, position: Position) -> Standing {
        let is_later =
            |(epoch, after): &(Epoch, u64)| position.epoch.number < epoch.number && position.commit <= *after;
        match self.end_of(position.epoch) {
            Some(end) if position.commit <= end => Standing::Within,
            None if self.epochs.first().is_some_and(is_later) => Standing::Before,
            _ => Standing::Lost,
        }
    }
}

#[test]
fn a_commit_is_within_a_history_only_if_its_own_epoch_reached_it() {
    let epoch = |number, id| Epoch { number, id };
    let history = History { epochs: vec![(epoch(4, 44), 10), (epoch(5, 55), 20)], head: 30 };
    let standing = |epoch, commit| history.standing(Position { epoch, commit });
    assert_eq!([standing(epoch(4, 44), 20), standing(epoch(5, 55), 30)], [Standing::Within; 2]);
    assert_eq!(standing(epoch(3, 33), 10), Standing::Before);
    for (epoch, commit) in
        [(epoch(3, 33), 11), (epoch(4, 44), 21), (epoch(5, 55), 31), (epoch(5, 56), 25), (epoch(6, 66), 30)]
    {
        assert_eq!(standing(epoch, commit), Standing::Lost, "{epoch:?} {commit}");
    }
}
