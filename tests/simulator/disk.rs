//! A disk in memory that can fail, and that knows which writes a power cut would take.

use std::{
    collections::BTreeSet,
    io,
    ops::Range,
    sync::{Arc, LazyLock, Mutex, MutexGuard},
};

use onceq_common::planted::{self, Fault};
use onceq_store::{Files, LogFile, Options, Store, StoreError, replication::Follower};
use redb::{BackendError, StorageBackend};

/// The unit that a disk writes whole or not at all.
const SECTOR: usize = 512;
/// The unit in which a file takes up room. Files are sparse.
const BLOCK: usize = 4096;
const CACHE_SIZE: usize = 1 << 20;
/// Small, so that records span segments, and segments are soon reused.
pub(crate) const SEGMENT: u64 = 32 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Operation {
    Write,
    Sync,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum File {
    Store,
    Log,
}

/// The bytes of each file.
pub(crate) type Image = [Vec<u8>; 2];

#[derive(Debug, Default)]
struct Contents {
    /// What reads see.
    bytes: Vec<u8>,
    /// For each write since the last sync, oldest first: where, and what was there before.
    unsynced: Vec<(usize, Vec<u8>)>,
    synced_length: usize,
    /// Those that have been written.
    blocks: BTreeSet<usize>,
    /// A read of any of these bytes fails.
    unreadable: Range<u64>,
}

#[derive(Debug, Default)]
struct Platter {
    files: [Contents; 2],
    /// The operation that is to fail, once so many more syncs have succeeded.
    doom: Option<(Operation, u32)>,
    /// The opening that may use it. A crashed process can do no more.
    opening: u64,
    /// The most blocks that its files can have.
    capacity: Option<usize>,
    bytes_written: u64,
    /// As a file system that cannot punch holes.
    keeps_blocks: bool,
}

impl Platter {
    fn used(&self) -> usize {
        self.files.iter().map(|file| file.blocks.len()).sum()
    }
}

/// As a backend, it is one of its files.
#[derive(Debug, Clone)]
pub(crate) struct Disk {
    platter: Arc<Mutex<Platter>>,
    opening: u64,
    file: File,
}

impl Disk {
    /// A disk with a new store on it. The product makes one under another name, so it appears whole.
    pub(crate) fn formatted() -> Self {
        static NEW_STORE: LazyLock<Image> = LazyLock::new(|| {
            let disk = Disk::from_image(Image::default());
            Store::create(disk.files(), options(0)).unwrap().close().unwrap();
            disk.image()
        });
        Self::from_image(NEW_STORE.clone())
    }

    pub(crate) fn from_image(image: Image) -> Self {
        let files = image.map(|bytes| {
            let blocks =
                bytes.chunks(BLOCK).enumerate().filter(|(_, block)| *block != [0; BLOCK]).map(|(nth, _)| nth);
            Contents { synced_length: bytes.len(), blocks: blocks.collect(), bytes, ..Contents::default() }
        });
        Self {
            platter: Arc::new(Mutex::new(Platter { files, ..Platter::default() })),
            opening: 0,
            file: File::Store,
        }
    }

    pub(crate) fn open(&self, seed: u64) -> Result<Store, StoreError> {
        Store::open(self.files(), options_of(seed))
    }

    pub(crate) fn inspect(&self) -> Result<Store, StoreError> {
        Store::inspect(self.files(), options(0))
    }

    pub(crate) fn open_follower(&self, seed: u64) -> Result<Follower, StoreError> {
        Follower::open(self.files(), options_of(seed))
    }

    fn files(&self) -> Files {
        let commit_log = Box::new(Self { file: File::Log, ..self.clone() });
        Files { database: Arc::new(self.clone()), commit_log, journal: Vec::new() }
    }

    /// Damage, while a node runs or not.
    pub(crate) fn flip(&self, file: File, bit: usize) {
        self.platter.lock().unwrap().files[file as usize].bytes[bit / 8] ^= 1 << (bit % 8);
    }

    pub(crate) fn make_unreadable(&self, file: File, place: Range<u64>) {
        self.platter.lock().unwrap().files[file as usize].unreadable = place;
    }

    pub(crate) fn image(&self) -> Image {
        self.platter.lock().unwrap().files.each_ref().map(|file| file.bytes.clone())
    }

    pub(crate) fn size(&self) -> u64 {
        self.platter.lock().unwrap().files[File::Store as usize].bytes.len() as u64
    }

    /// The bytes that each file takes up.
    pub(crate) fn usage(&self) -> [u64; 2] {
        self.platter.lock().unwrap().files.each_ref().map(|file| (file.blocks.len() * BLOCK) as u64)
    }

    /// The bytes that are left, if the disk has a size.
    pub(crate) fn left(&self) -> Option<u64> {
        let platter = self.platter.lock().unwrap();
        platter.capacity.map(|capacity| (capacity.saturating_sub(platter.used()) * BLOCK) as u64)
    }

    pub(crate) fn bytes_written(&self) -> u64 {
        self.platter.lock().unwrap().bytes_written
    }

    /// From now on, writes fail once they have taken so many more bytes.
    pub(crate) fn limit(&self, left: Option<u64>) {
        let mut platter = self.platter.lock().unwrap();
        platter.capacity = left.map(|left| platter.used() + left as usize / BLOCK);
    }

    pub(crate) fn keep_blocks(&self) {
        self.platter.lock().unwrap().keeps_blocks = true;
    }

    pub(crate) fn doom(&self, doom: Option<(Operation, u32)>) {
        self.platter.lock().unwrap().doom = doom;
    }

    /// The process dies, and its writes stay in the kernel's cache.
    pub(crate) fn cut_off(&mut self) {
        self.opening += 1;
        self.platter.lock().unwrap().opening = self.opening;
    }

    /// Each unsynced write is lost, kept, or torn into sectors of both kinds. Says how many each file had.
    pub(crate) fn cut_power(&self, seed: u64) -> [usize; 2] {
        let mut random = fastrand::Rng::with_seed(seed);
        self.platter.lock().unwrap().files.each_mut().map(|file| file.cut_power(&mut random))
    }

    fn usable(&self, operation: Option<Operation>) -> io::Result<MutexGuard<'_, Platter>> {
        let mut platter = self.platter.lock().unwrap();
        if platter.opening != self.opening {
            return Err(io::Error::other("the process is dead"));
        }
        if platter.doom.take_if(|doom| Some(doom.0) == operation && doom.1 == 0).is_some() {
            return Err(io::Error::other("the disk has failed"));
        }
        Ok(platter)
    }
}

fn options_of(seed: u64) -> Options {
    options(fastrand::Rng::with_seed(!seed).u64(..))
}

fn options(random: u64) -> Options {
    Options { cache_size: CACHE_SIZE, segment_bytes: SEGMENT, random }
}

impl Contents {
    fn cut_power(&mut self, random: &mut fastrand::Rng) -> usize {
        let (share_lost, length_lost) = ([0.0, 0.3, 0.7, 1.0][random.usize(..4)], random.bool());
        let writes = std::mem::take(&mut self.unsynced);
        for (offset, old) in writes.iter().rev() {
            let tears = random.bool();
            let mut is_lost = random.f64() < share_lost;
            // A write need not start at a sector's edge.
            let (first, rest) = old.split_at(old.len().min(SECTOR - offset % SECTOR));
            let mut end = *offset;
            for old in std::iter::once(first).chain(rest.chunks(SECTOR)) {
                let at = end;
                end += old.len();
                if let Some(sector) = self.bytes.get_mut(at..at + old.len()).filter(|_| is_lost) {
                    sector.copy_from_slice(old);
                }
                is_lost = if tears { random.f64() < share_lost } else { is_lost };
            }
        }
        if length_lost {
            self.bytes.resize(self.synced_length, 0);
        }
        self.synced_length = self.bytes.len();
        writes.len()
    }
}

impl LogFile for Disk {
    fn length(&self) -> io::Result<u64> {
        Ok(self.usable(None)?.files[self.file as usize].bytes.len() as u64)
    }

    fn read_into(&self, place: Range<u64>, out: &mut Vec<u8>) -> io::Result<()> {
        let platter = self.usable(None)?;
        let Contents { bytes, unreadable, .. } = &platter.files[self.file as usize];
        if place.start < unreadable.end && unreadable.start < place.end {
            return Err(io::Error::other("the block cannot be read"));
        }
        let bytes = bytes.get(place.start as usize..place.end as usize);
        out.extend_from_slice(bytes.ok_or(io::Error::from(io::ErrorKind::UnexpectedEof))?);
        Ok(())
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        let file = &mut self.usable(None)?.files[self.file as usize];
        // `resize` writes byte by byte in a build for tests, and would take an eighth of the simulator's time.
        file.bytes.truncate(length as usize);
        file.bytes.append(&mut vec![0; length as usize - file.bytes.len()]);
        file.blocks.split_off(&(length as usize).div_ceil(BLOCK));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut platter = self.usable(Some(Operation::Sync))?;
        if let Some((_, syncs)) = &mut platter.doom {
            *syncs = syncs.saturating_sub(1);
        }
        let skipped = match self.file {
            File::Store => Fault::SyncSkipped,
            File::Log => Fault::LogSyncSkipped,
        };
        if planted::current() != Some(skipped) {
            let file = &mut platter.files[self.file as usize];
            file.unsynced.clear();
            file.synced_length = file.bytes.len();
        }
        Ok(())
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let mut platter = self.usable(Some(Operation::Write))?;
        platter.bytes_written += data.len() as u64;
        let left = platter.capacity.map_or(usize::MAX, |capacity| capacity.saturating_sub(platter.used()));
        let file = &mut platter.files[self.file as usize];
        let blocks = offset as usize / BLOCK..(offset as usize + data.len()).div_ceil(BLOCK);
        if blocks.clone().filter(|block| !file.blocks.contains(block)).count() > left {
            return Err(io::ErrorKind::StorageFull.into());
        }
        file.blocks.extend(blocks);
        let place = &mut file.bytes[offset as usize..][..data.len()];
        file.unsynced.push((offset as usize, place.to_vec()));
        place.copy_from_slice(data);
        Ok(())
    }

    /// A power cut may bring the old bytes back.
    fn discard(&self, place: Range<u64>) -> bool {
        let Some(mut platter) = self.usable(None).ok().filter(|platter| !platter.keeps_blocks) else {
            return false;
        };
        let Contents { bytes, unsynced, blocks, .. } = &mut platter.files[self.file as usize];
        for block in blocks.extract_if(place.start as usize / BLOCK..place.end as usize / BLOCK, |_| true) {
            if let Some(old) = bytes.get_mut(block * BLOCK..(block + 1) * BLOCK) {
                unsynced.push((block * BLOCK, old.to_vec()));
                old.copy_from_slice(&[0; BLOCK]);
            }
        }
        true
    }

    fn uncache(&self, _: Range<u64>) {}
}

impl StorageBackend for Disk {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.length()?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let mut bytes = Vec::new();
        self.read_into(offset..offset + out.len() as u64, &mut bytes)?;
        out.copy_from_slice(&bytes);
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        Ok(self.set_length(length)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.sync()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        Ok(self.write_at(offset, data)?)
    }
}

#[test]
fn a_power_cut_during_recovery_leaves_a_store_that_opens() {
    for (syncs, seed) in (0..8).flat_map(|syncs| (0..40).map(move |seed| (syncs, seed))) {
        // A process grows the file and dies.
        let mut disk = Disk::formatted();
        let store = disk.open(0).unwrap();
        disk.set_len(2 * disk.size()).unwrap();
        disk.cut_off();
        drop(store);
        // The next dies too, with its machine.
        disk.doom(Some((Operation::Sync, syncs)));
        let store = disk.open(0);
        disk.cut_off();
        drop(store);
        disk.cut_power(seed);
        disk.doom(None);
        assert_eq!(disk.open(0).err().map(|error| error.to_string()), None);
    }
}
