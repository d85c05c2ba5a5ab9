//! What the figures were measured on.

use std::{fs, io::Write, os::unix::fs::FileExt, time::Instant};

use anyhow::{Context, Result};

use crate::{report::figure, scratch};

/// The processor's ticks so far: all of them, and those that a hypervisor took.
pub(crate) struct Machine([f64; 2]);

impl Machine {
    pub(crate) fn watch() -> Result<Self> {
        let stat = fs::read_to_string("/proc/stat")?;
        let ticks: Vec<f64> =
            stat.split_ascii_whitespace().skip(1).take(8).map(str::parse).collect::<Result<_, _>>()?;
        Ok(Self([ticks.iter().sum(), ticks[7]]))
    }

    pub(crate) fn describe(&self) -> Result<String> {
        let Self([all, stolen]) = Self::watch()?;
        let processors = fs::read_to_string("/proc/cpuinfo")?;
        let model = processors.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
        Ok(format!(
            "The machine had {} cores of {}, of which its host took {:.0}% during the run.\n\
             Its disk took {} ms to write and sync 4 KiB, and wrote a new file at {} MB/s with a sync for each MiB.\n",
            std::thread::available_parallelism()?,
            model.map_or("an unknown processor", |(_, model)| model),
            100.0 * (stolen - self.0[1]) / (all - self.0[0]),
            figure(sync_millis()?),
            figure(write_rate()? / 1e6),
        ))
    }
}

/// The median, over blocks that have been written before.
fn sync_millis() -> Result<f64> {
    let folder = scratch()?;
    let (file, mut block, mut times) =
        (fs::File::create(folder.path().join("probe"))?, [0; 4096], Vec::new());
    for _ in 0..101 {
        fastrand::fill(&mut block);
        let started = Instant::now();
        file.write_all_at(&block, 0).and_then(|()| file.sync_data()).context("cannot probe the disk")?;
        times.push(started.elapsed());
    }
    times.sort();
    Ok(times[50].as_secs_f64() * 1000.0)
}

/// Bytes a second, for as much as one run writes.
fn write_rate() -> Result<f64> {
    const BLOCKS: usize = 512;
    let folder = scratch()?;
    let (mut file, mut block) = (fs::File::create(folder.path().join("probe"))?, vec![0; 1 << 20]);
    fastrand::fill(&mut block);
    let started = Instant::now();
    for _ in 0..BLOCKS {
        file.write_all(&block).and_then(|()| file.sync_data()).context("cannot probe the disk")?;
    }
    Ok((BLOCKS * block.len()) as f64 / started.elapsed().as_secs_f64())
}
