//! Taking messages from producers, telling repeats from new ones, and saying what became of each.

mod fans;
mod key_space;
mod keys;
mod lookup;
pub(crate) mod producers;
mod receipts;
mod revised;
mod send;
mod watchers;

pub(crate) use fans::Fans;
pub(crate) use key_space::{KeyOwner, KeySpace};
pub(crate) use keys::{Evidence, Keys, NewKeys, OpenBarriers, digest, expire_scope};
pub(crate) use lookup::look_up;
pub(crate) use receipts::receipt;
pub(crate) use revised::{rename, revise};
pub(crate) use send::Intake;
pub(crate) use watchers::Watchers;
