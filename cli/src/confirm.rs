//! Asking before something is destroyed.

use std::io::{IsTerminal, Write};

use anyhow::{Result, bail};

use crate::exit::Exit;

#[derive(clap::Args)]
pub(crate) struct Confirm {
    /// Do it without asking
    #[arg(long, short)]
    yes: bool,
}

impl Confirm {
    /// `deed` completes "This will ...". It is worked out only if it is to be shown.
    pub(crate) async fn ask(&self, deed: impl AsyncFnOnce() -> Result<String>) -> Result<()> {
        if self.yes {
            return Ok(());
        }
        self.ask_about(&deed().await?)
    }

    pub(crate) fn ask_about(&self, deed: &str) -> Result<()> {
        if self.yes {
            return Ok(());
        }
        if !std::io::stdin().is_terminal() || !std::io::stderr().is_terminal() {
            return Err(Exit::Usage(format!("this would {deed}; add --yes to do it")).into());
        }
        let (mut terminal, mut answer) = (std::io::stderr(), String::new());
        write!(terminal, "This will {deed}. Go on? [y/N] ")?;
        std::io::stdin().read_line(&mut answer)?;
        match answer.trim().to_ascii_lowercase().as_str() {
            "y" | "yes" => Ok(()),
            _ => bail!("nothing was done"),
        }
    }
}
