//! `onceq manual`: man pages, made from the help.

use std::path::Path;

use anyhow::{Context, Result};
use clap::{Command, CommandFactory};

use crate::args::Args;

pub(crate) fn write(folder: &Path) -> Result<()> {
    let mut command = Args::command().disable_help_subcommand(true);
    command.build();
    std::fs::create_dir_all(folder)
        .and_then(|()| write_pages(&command, folder))
        .with_context(|| format!("cannot write the pages into {}", folder.display()))
}

fn write_pages(command: &Command, folder: &Path) -> std::io::Result<()> {
    let (man, mut page) = (clap_mangen::Man::new(command.clone()), Vec::new());
    let man = man.source(concat!("onceq ", env!("CARGO_PKG_VERSION")));
    man.render(&mut page)?;
    // Left to itself, man would run the examples together as one paragraph.
    let page = String::from_utf8_lossy(&page).replace(".SH EXTRA\n", ".SH NOTES\n.nf\n");
    std::fs::write(folder.join(man.get_filename()), page)?;
    command
        .get_subcommands()
        .filter(|part| !part.is_hide_set())
        .try_for_each(|part| write_pages(part, folder))
}
