//! Where `onceq recv` writes messages: to standard output, or into a folder.

use std::{
    io::{self, IsTerminal, Write},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
};

use anyhow::Result;
use onceq_client::Delivery;
use tokio::task::spawn_blocking;

use super::{Recv, folder::Folder, sink::Sink};
use crate::output::{Output, for_terminal};

pub(super) enum Target {
    Stdout { sink: Arc<Sink>, out: Output, is_raw: bool },
    Folder(Arc<Saver>),
}

pub(super) struct Saver {
    folder: Folder,
    out: Output,
    /// Of the current batch.
    saved: AtomicUsize,
    interrupted: AtomicBool,
}

impl Target {
    pub(super) fn open(recv: &Recv, out: Output) -> Result<Self> {
        let Some(path) = &recv.dir else {
            return Ok(Self::Stdout { sink: Sink::stdout()?.into(), out, is_raw: recv.raw });
        };
        let folder = Folder::open(path, recv.overwrite)?;
        Ok(Self::Folder(Saver { folder, out, saved: 0.into(), interrupted: false.into() }.into()))
    }

    /// Completes when nothing more can be written, since the reader has left.
    pub(super) fn closed(&self) -> impl Future<Output = ()> + use<> {
        let closed = match self {
            Self::Stdout { sink, .. } => Some(sink.closed()),
            Self::Folder(_) => None,
        };
        async {
            match closed {
                Some(closed) => closed.await,
                None => std::future::pending().await,
            }
        }
    }

    /// Writes one batch. However that ends, [`Self::written`] says how far it came.
    pub(super) async fn write(&self, messages: &[Delivery]) -> io::Result<()> {
        match self {
            Self::Stdout { sink, out, is_raw } => {
                let to_terminal = io::stdout().is_terminal();
                sink.write(messages.iter().map(|message| render(message, *out, *is_raw, to_terminal))).await
            }
            Self::Folder(saver) => {
                saver.saved.store(0, SeqCst);
                let (saver, messages) = (saver.clone(), messages.to_vec());
                spawn_blocking(move || saver.save_all(&messages)).await?
            }
        }
    }

    pub(super) fn written(&self) -> usize {
        match self {
            Self::Stdout { sink, .. } => sink.written(),
            Self::Folder(saver) => saver.saved.load(SeqCst),
        }
    }

    pub(super) fn interrupt(&self) {
        match self {
            Self::Stdout { sink, .. } => sink.interrupt(),
            Self::Folder(saver) => saver.interrupted.store(true, SeqCst),
        }
    }
}

fn render(message: &Delivery, out: Output, is_raw: bool, to_terminal: bool) -> io::Result<Vec<u8>> {
    let mut bytes = if out.json {
        serde_json::to_vec(message)?
    } else {
        message.bytes().map_err(io::Error::other)?.into_owned()
    };
    if is_raw {
        return Ok(bytes);
    }
    if to_terminal {
        bytes = for_terminal(&bytes);
    }
    bytes.push(b'\n');
    Ok(bytes)
}

impl Saver {
    /// Prints the path of each file, once it is there.
    fn save_all(&self, messages: &[Delivery]) -> io::Result<()> {
        for message in messages.iter().take_while(|_| !self.interrupted.load(SeqCst)) {
            let path = self.folder.save(message)?.display().to_string();
            self.saved.fetch_add(1, SeqCst);
            let line = match self.out.json {
                true => {
                    serde_json::json!({ "id": message.id, "from": message.from, "path": path }).to_string()
                }
                false => path,
            };
            writeln!(io::stdout(), "{line}")?;
        }
        Ok(())
    }
}
