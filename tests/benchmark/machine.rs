//! What the figures were measured on.

use std::{fs, os::unix::fs::FileExt, time::Instant};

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
             Its disk took {} ms to write and sync 4 KiB, and {} ms for 1 MiB.\n",
            std::thread::available_parallelism()?,
            model.map_or("an unknown processor", |(_, model)| model),
            100.0 * (stolen - self.0[1]) / (all - self.0[0]),
            figure(sync_millis(4 << 10)?),
            figure(sync_millis(1 << 20)?),
        ))
    }
}

/// The median, over blocks that have been written before.
fn sync_millis(bytes: usize) -> Result<f64> {
    let folder = scratch()?;
    let (file, mut block, mut times) =
        (fs::File::create(folder.path().join("probe"))?, vec![0; bytes], Vec::new());
    for _ in 0..101 {
        fastrand::fill(&mut block);
        let started = Instant::now();
        file.write_all_at(&block, 0).and_then(|()| file.sync_data()).context("cannot probe the disk")?;
        times.push(started.elapsed());
    }
    times.sort();
    Ok(times[50].as_secs_f64() * 1000.0)
}
