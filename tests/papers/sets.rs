//! Sets and sequences that fit in a word, so that a state is cheap to copy and to hash.

use std::{
    fmt::{self, Debug},
    iter::successors,
    marker::PhantomData,
    ops::{BitAnd, BitOr, Sub},
};

use crate::automaton::{Ack, MESSAGES, Message};

/// One of the paper's I or J, or a time. Less than 15.
pub(crate) type Id = u8;

/// A type whose values can be numbered from 0.
pub(crate) trait Small: Copy + Debug {
    const COUNT: u8;
    fn number(self) -> u8;
    fn numbered(number: u8) -> Self;
}

impl Small for Id {
    const COUNT: u8 = 16;
    fn number(self) -> u8 {
        self
    }
    fn numbered(number: u8) -> Self {
        number
    }
}

impl Small for Message {
    const COUNT: u8 = 2;
    fn number(self) -> u8 {
        self as u8
    }
    fn numbered(number: u8) -> Self {
        MESSAGES[usize::from(number)]
    }
}

impl Small for Ack {
    const COUNT: u8 = 2;
    fn number(self) -> u8 {
        self as u8
    }
    fn numbered(number: u8) -> Self {
        [Self::Ok, Self::Lost][usize::from(number)]
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Set<T>(u64, PhantomData<T>);

pub(crate) type Ids = Set<Id>;

/// The packets of one kind in a channel, which is table 10.3 without the count of copies: to receive a
/// packet leaves it there for the next time, and to remove it loses every copy.
pub(crate) type Packets<T> = Set<(Id, T)>;

impl<T: Small> Small for (Id, T) {
    const COUNT: u8 = 64;
    fn number(self) -> u8 {
        self.0 * T::COUNT + self.1.number()
    }
    fn numbered(number: u8) -> Self {
        (number / T::COUNT, T::numbered(number % T::COUNT))
    }
}

impl<T: Small> Set<T> {
    pub(crate) fn of(items: impl IntoIterator<Item = T>) -> Self {
        Self(items.into_iter().fold(0, |bits, item| bits | 1 << item.number()), PhantomData)
    }

    pub(crate) fn has(self, item: T) -> bool {
        self.0 & 1 << item.number() != 0
    }

    pub(crate) fn add(&mut self, item: T) {
        self.0 |= 1 << item.number();
    }

    pub(crate) fn remove(&mut self, item: T) {
        self.0 &= !(1 << item.number());
    }

    pub(crate) fn len(self) -> u32 {
        self.0.count_ones()
    }

    pub(crate) fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub(crate) fn includes(self, other: Self) -> bool {
        other.0 & !self.0 == 0
    }

    /// How many items are in just one of the two.
    pub(crate) fn distance(self, other: Self) -> u32 {
        (self.0 ^ other.0).count_ones()
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = T> {
        successors(Some(self.0), |bits| Some(bits & bits.wrapping_sub(1)))
            .take_while(|bits| *bits != 0)
            .map(|bits| T::numbered(bits.trailing_zeros() as u8))
    }
}

impl<T: Small> Packets<T> {
    pub(crate) fn ids(self) -> Ids {
        Ids::of(self.iter().map(|(id, _)| id))
    }
}

impl<T> Default for Set<T> {
    fn default() -> Self {
        Self(0, PhantomData)
    }
}

impl<T> BitOr for Set<T> {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0, PhantomData)
    }
}

impl<T> BitAnd for Set<T> {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0, PhantomData)
    }
}

impl<T> Sub for Set<T> {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0, PhantomData)
    }
}

impl<T: Small> Debug for Set<T> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_set().entries(self.iter()).finish()
    }
}

/// A sequence of identifiers: four bits for each, the first lowest, and 0 for the end.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) struct Sequence(u64);

impl Sequence {
    pub(crate) fn of(ids: impl IntoIterator<Item = Id>) -> Self {
        ids.into_iter().fold(Self(0), Self::then)
    }

    pub(crate) fn then(self, id: Id) -> Self {
        assert!(id < 15 && self.len() < 16, "the bounds are too large for a sequence");
        Self(self.0 | u64::from(id + 1) << (4 * self.len()))
    }

    pub(crate) fn without(self, id: Id) -> Self {
        Self::of(self.iter().filter(|other| *other != id))
    }

    pub(crate) fn len(self) -> u32 {
        (u64::BITS - self.0.leading_zeros()).div_ceil(4)
    }

    pub(crate) fn ids(self) -> Ids {
        Ids::of(self.iter())
    }

    /// The paper's {j | j ≤ id}, in the order of this sequence.
    pub(crate) fn up_to(self, id: Id) -> Ids {
        let earlier = self.iter().position(|other| other == id).unwrap_or(0);
        Ids::of(self.iter().take(earlier)) | Ids::of([id])
    }

    /// How many identifiers the two have beyond their common beginning.
    pub(crate) fn distance(self, other: Self) -> u32 {
        let common = (self.0 ^ other.0).trailing_zeros() / 4;
        self.len().saturating_sub(common) + other.len().saturating_sub(common)
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = Id> {
        successors(Some(self.0), |bits| Some(bits >> 4))
            .take_while(|bits| *bits != 0)
            .map(|bits| (bits & 15) as Id - 1)
    }
}

impl Debug for Sequence {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}
