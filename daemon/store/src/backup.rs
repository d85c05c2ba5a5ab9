//! Backups: every row of a store, as one stream that needs no disk on the node.
//!
//! After the magic line and the format come the rows, each as its table's name, its key and its value,
//! all three with a 32-bit length. The bytes of a run's messages come before it, as rows of the table `bodies`.
//! If an earlier run has the same, a row of the table `twin` has that run's key instead.
//! An empty name and an XXH3-128 of all before it end the stream.

use std::{
    io::{self, Read, Write},
    path::PathBuf,
    sync::Arc,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use onceq_api::Name;
use redb::{ReadTransaction, ReadableDatabase};
use xxhash_rust::xxh3::Xxh3;

use super::{
    DataDir, FORMAT, Store, StoreError, Txn,
    bodies::Originals,
    commit_log::{Pin, SharedFile},
    copy::{Bodies, Filling, is_about_files, walk},
    key::Key,
    panics::guarded,
    records::Run,
    row::{read_key, unseal},
    tables::{CONTEXTS, NAMES, NODE, RUNS, is_sound_row},
};

const MAGIC: &[u8; 13] = b"onceq backup\n";
/// Far above any row, so that a damaged length cannot take all memory.
const MAX_FIELD: u32 = 64 << 20;
/// The same for the messages of one run.
const MAX_BODIES: usize = 1 << 30;
const BODIES: &[u8] = b"bodies";
const TWIN: &[u8] = b"twin";

/// A store as it was at one commit. While this exists, the store cannot reuse the disk that it had then.
#[derive(Debug)]
pub struct Snapshot {
    pub(super) rows: ReadTransaction,
    pub(super) commit_log: Arc<SharedFile>,
    _pin: Pin,
}

impl Store {
    pub fn snapshot(&mut self) -> Result<Snapshot, StoreError> {
        self.checkpoint()?;
        Ok(Snapshot {
            rows: self.db.begin_read()?,
            commit_log: self.commit_log.file().clone(),
            _pin: self.commit_log.pin(),
        })
    }

    fn node_name(&mut self) -> Result<Option<Name>, StoreError> {
        Ok(self.transact(|txn| txn.get(NODE, &()))?.map(|node| node.name))
    }

    /// The store that this is a backup of may have gone on to send any of its messages.
    pub fn note_restore(&mut self) -> Result<(), StoreError> {
        let work = |txn: &mut Txn<'_>| {
            txn.for_each(CONTEXTS, .., |txn, id, mut record| {
                record.context.sent = Some(record.context.used);
                txn.put(CONTEXTS, &id, &record)
            })
        };
        self.transact(work)
    }
}

impl Snapshot {
    pub fn write_to(self, out: impl Write) -> Result<()> {
        let mut out = Hashed { stream: out, hash: Xxh3::new() };
        out.write(MAGIC)?;
        out.write(&FORMAT.to_be_bytes())?;
        let mut originals = Originals::default();
        let losses = walk(&self.rows, None, "", &mut |_, _, _| {}, |slot, key, value| {
            if slot == RUNS.slot {
                let run = unseal::<Run>(RUNS.name(), key, value)?;
                if let Some(twin) = originals.twin_of(read_key(RUNS.name(), key)?, &run) {
                    out.write_row(TWIN, &twin.to_bytes(), &[])?;
                } else {
                    for extent in run.live_extents() {
                        out.write_row(BODIES, &[], &self.commit_log.read(&[extent])?)?;
                    }
                }
            }
            if !is_about_files(slot) {
                out.write_row(NAMES[slot].as_bytes(), key, value)?;
            }
            Ok(())
        })?;
        if let Some(table) = losses.keys().next() {
            bail!("the table `{table}` cannot be read whole");
        }
        out.write_field(b"")?;
        out.stream.write_all(&out.hash.digest128().to_be_bytes())?;
        Ok(out.stream.flush()?)
    }
}

/// Whether a file is empty or begins as a backup does.
pub fn may_be_backup(file: impl Read) -> io::Result<bool> {
    let mut start = Vec::new();
    file.take(MAGIC.len() as u64).read_to_end(&mut start)?;
    Ok(MAGIC.starts_with(&start))
}

/// Reads a backup to its end, and fails unless it is whole.
pub fn verify_backup(backup: impl Read) -> Result<()> {
    read_rows(backup, |_, _, _, _| Ok(()))
}

fn read_rows(
    backup: impl Read,
    mut each: impl FnMut(usize, &[u8], &[u8], Option<Bodies>) -> Result<(), StoreError>,
) -> Result<()> {
    let mut from = Hashed { stream: io::BufReader::new(backup), hash: Xxh3::new() };
    ensure!(
        from.read().is_ok_and(|magic| magic == *MAGIC),
        "it is not a backup made by `onceq store backup`"
    );
    let format = u64::from_be_bytes(from.read()?);
    ensure!((1..=FORMAT).contains(&format), StoreError::Format(format));
    let (mut bodies, mut twin) = (Vec::new(), None);
    while let name @ [_, ..] = &from.read_field()?[..] {
        let slot = NAMES.iter().position(|known| known.as_bytes() == name);
        let (key, value) = (from.read_field()?, from.read_field()?);
        if name == BODIES {
            ensure!(bodies.len() < MAX_BODIES, "it is damaged");
            bodies.extend(value);
            continue;
        }
        if name == TWIN {
            twin = Some(read_key(RUNS.name(), &key)?);
            continue;
        }
        let slot = slot
            .filter(|slot| is_sound_row(*slot, &key, &value))
            .context("it is damaged, or from a later release")?;
        let run = (slot == RUNS.slot).then(|| unseal::<Run>(RUNS.name(), &key, &value)).transpose()?;
        let size: u64 = run.iter().flat_map(Run::live_extents).map(|extent| extent.length).sum();
        ensure!(bodies.len() as u64 == if twin.is_some() { 0 } else { size }, "it is damaged");
        let bodies = twin.take().map_or_else(|| Bodies::Own(std::mem::take(&mut bodies)), Bodies::Shared);
        each(slot, &key, &value, (size > 0).then_some(bodies))?;
    }
    let digest = from.hash.digest128();
    ensure!(u128::from_be_bytes(from.read()?) == digest, "it is damaged: it fails its checksum");
    Ok(())
}

impl DataDir {
    /// Whose store is here, if there is one and that can be read.
    pub fn node_name(&self) -> Option<Name> {
        guarded(|| self.inspect()?.node_name()).ok()?
    }

    /// Makes the store from a backup. If there was one already, it is kept, and this returns where.
    ///
    /// Once the backup is known to be whole, `approve` is told whose it is, and may refuse it.
    pub fn restore(
        &self,
        backup: impl Read,
        approve: impl FnOnce(Option<Name>) -> Result<()>,
    ) -> Result<Option<PathBuf>> {
        self.rebuild(|new| {
            let mut filling = Filling::new(new);
            read_rows(backup, |slot, key, value, bodies| filling.add(slot, key, value, bodies))?;
            filling.finish()?;
            approve(new.node_name()?)?;
            Ok(new.note_restore()?)
        })?;
        Ok(self.replace_store(true)?)
    }
}

struct Hashed<S> {
    stream: S,
    hash: Xxh3,
}

impl<S: Write> Hashed<S> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.hash.update(bytes);
        self.stream.write_all(bytes)
    }

    fn write_row(&mut self, table: &[u8], key: &[u8], value: &[u8]) -> io::Result<()> {
        [table, key, value].into_iter().try_for_each(|field| self.write_field(field))
    }

    fn write_field(&mut self, field: &[u8]) -> io::Result<()> {
        self.write(&(field.len() as u32).to_be_bytes())?;
        self.write(field)
    }
}

impl<S: Read> Hashed<S> {
    fn fill(&mut self, bytes: &mut [u8]) -> Result<()> {
        self.stream.read_exact(bytes).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => anyhow!("it is cut short"),
            _ => error.into(),
        })?;
        self.hash.update(bytes);
        Ok(())
    }

    fn read<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.fill(&mut bytes).map(|()| bytes)
    }

    fn read_field(&mut self) -> Result<Vec<u8>> {
        let length = u32::from_be_bytes(self.read()?);
        ensure!(length <= MAX_FIELD, "it is damaged");
        let mut field = vec![0; length as usize];
        self.fill(&mut field).map(|()| field)
    }
}
