//! One row of a table as bytes, and its checksum.

use minicbor::{Decode, Encode};

use super::{StoreError, key::Key};

type Result<T> = std::result::Result<T, StoreError>;

/// What redb adds to a row in a leaf, rounded up.
pub(super) const ROW_OVERHEAD: usize = 16;
pub(super) const PAGE: usize = 4096;

/// The values of a table that holds bytes, not records.
pub enum Raw {}

pub trait Record: Encode<()> + for<'b> Decode<'b, ()> {}
impl<T: Encode<()> + for<'b> Decode<'b, ()>> Record for T {}

/// What a table can hold.
pub(super) trait Value {
    fn is_sound(table: &str, key: &[u8], value: &[u8]) -> bool;
}

impl<V: Record> Value for V {
    fn is_sound(table: &str, key: &[u8], value: &[u8]) -> bool {
        unseal::<V>(table, key, value).is_ok()
    }
}

/// The messages within have checksums of their own.
impl Value for Raw {
    fn is_sound(_: &str, _: &[u8], _: &[u8]) -> bool {
        true
    }
}

pub(super) fn is_row<K: Key, V: Value>(table: &str, key: &[u8], value: &[u8]) -> bool {
    read_key::<K>(table, key).is_ok() && V::is_sound(table, key, value)
}

/// Gives any bytes the checksum of a record, so that a fuzzer gets past it.
pub fn seal_row(key: &[u8], mut cbor: Vec<u8>) -> Vec<u8> {
    cbor.extend(checksum(key, &cbor));
    cbor
}

/// redb verifies nothing on a read, so each record ends in a CRC-32 of its key and its CBOR.
fn checksum(key: &[u8], cbor: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(key);
    hasher.update(cbor);
    hasher.finalize().to_be_bytes()
}

pub(super) fn seal(key: &[u8], record: &impl Record) -> Result<Vec<u8>> {
    let mut value = Vec::with_capacity(256);
    minicbor::encode(record, &mut value).or(Err(StoreError::Broken("a record cannot be encoded")))?;
    Ok(seal_row(key, value))
}

pub(super) fn unseal<V: Record>(table: &str, key: &[u8], value: &[u8]) -> Result<V> {
    match value.split_last_chunk() {
        Some((cbor, sum)) if *sum == checksum(key, cbor) => {
            minicbor::decode(cbor).map_err(|_| damaged(table, "cannot be decoded"))
        }
        _ => Err(damaged(table, "fails its checksum")),
    }
}

pub(super) fn read_key<K: Key>(table: &str, mut key: &[u8]) -> Result<K> {
    K::take(&mut key).ok_or_else(|| damaged(table, "has a malformed key"))
}

fn damaged(table: &str, fault: &str) -> StoreError {
    StoreError::Damaged(format!("a record in the table `{table}` {fault}"))
}
