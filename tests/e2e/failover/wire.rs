//! A TCP connection to the database that can be cut, or broken at a chosen statement.

use std::sync::{Arc, Mutex};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::watch,
};
use tokio_util::task::AbortOnDropHandle;

/// The message that ends a statement, and with it the statement's transaction.
const SYNC: &[u8] = b"S\0\0\0\x04";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mishap {
    /// The statement never reaches the server, and its connection breaks.
    LoseStatement,
    /// It takes effect, but its connection breaks before the answer.
    LoseAnswer,
    /// The server runs it, and keeps its locks, but the wire is cut before it can commit.
    CutBeforeCommit,
}

pub(super) struct Wire {
    pub(super) port: u16,
    shared: Arc<Shared>,
    _task: AbortOnDropHandle<()>,
}

struct Shared {
    /// Bytes then wait, and go on once it is mended.
    is_cut: watch::Sender<bool>,
    /// For the next statement that has these bytes in it.
    planned: Mutex<Option<(&'static str, Mishap)>>,
}

impl Wire {
    pub(super) async fn to(server: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let shared = Arc::new(Shared { is_cut: watch::Sender::new(false), planned: Mutex::default() });
        let (port, own) = (listener.local_addr().unwrap().port(), shared.clone());
        let task = tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(own.clone().carry(client, server));
            }
        });
        Self { port, shared, _task: AbortOnDropHandle::new(task) }
    }

    pub(super) fn set_cut(&self, is_cut: bool) {
        self.shared.is_cut.send_replace(is_cut);
    }

    pub(super) fn plan(&self, mishap: Mishap, for_statement_with: &'static str) {
        *self.shared.planned.lock().unwrap() = Some((for_statement_with, mishap));
    }

    pub(super) fn has_had_mishap(&self) -> bool {
        self.shared.planned.lock().unwrap().is_none()
    }
}

impl Shared {
    async fn mended(&self) {
        drop(self.is_cut.subscribe().wait_for(|is_cut| !is_cut).await);
    }

    fn mishap_for(&self, bytes: &[u8]) -> Option<Mishap> {
        let is_meant =
            |(words, _): &mut (&str, Mishap)| bytes.windows(words.len()).any(|part| part == words.as_bytes());
        self.planned.lock().unwrap().take_if(is_meant).map(|(_, mishap)| mishap)
    }

    async fn carry(self: Arc<Self>, mut client: TcpStream, server: u16) -> std::io::Result<()> {
        let mut server = TcpStream::connect(("127.0.0.1", server)).await?;
        [&client, &server].into_iter().try_for_each(|stream| stream.set_nodelay(true))?;
        let (mut asked, mut answered) = (vec![0; 256 << 10], vec![0; 256 << 10]);
        loop {
            tokio::select! {
                length = client.read(&mut asked) => {
                    self.mended().await;
                    let bytes @ [_, ..] = &asked[..length?] else { return Ok(()) };
                    match self.mishap_for(bytes) {
                        None => server.write_all(bytes).await?,
                        Some(Mishap::LoseStatement) => return Ok(()),
                        Some(Mishap::LoseAnswer) => {
                            server.write_all(bytes).await?;
                            return server.read(&mut answered).await.map(drop);
                        }
                        Some(Mishap::CutBeforeCommit) => {
                            self.is_cut.send_replace(true);
                            server.write_all(bytes.strip_suffix(SYNC).expect("a whole statement")).await?;
                            self.mended().await;
                            server.write_all(SYNC).await?;
                        }
                    }
                }
                length = server.read(&mut answered) => {
                    self.mended().await;
                    let bytes @ [_, ..] = &answered[..length?] else { return Ok(()) };
                    client.write_all(bytes).await?;
                }
            }
        }
    }
}
