//! Calling back a peer that dials this node. An idle one would not notice for many seconds that its link
//! has gone, so this node probes the address that it last came from, and it then checks its link.
//!
//! Those addresses are kept in a file, for the next start. It is only a hint, and may be lost or stale.

use std::{
    io::{self, Write},
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{
    sync::mpsc,
    time::{sleep, timeout_at},
};
use tracing::{debug, warn};

use super::{
    probe::{DROPS_LARGE_PACKETS, Size},
    roster::{Member, Origin, Roster},
    udp::Ports,
};

const FILE: &str = "peer-addresses";
const SAVE_EVERY: Duration = Duration::from_secs(1);
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// By then the peer's keep-alive has told it.
const GIVE_UP_AFTER: Duration = Duration::from_secs(45);
/// A peer that answers this often and does not dial is sent large probes too, for as many answers again.
const SUSPICIOUS_ANSWERS: u32 = 4;

/// Until the peer has a link, or has had time to find out by itself.
pub(super) async fn recall(ports: &Ports, peer: &Member) {
    let (Some(port), Some(Origin { remote, local })) = (ports.listener(), peer.origin()) else { return };
    let (mut signs, mut links) = (ports.probes.listen(&[remote]), peer.links.subscribe());
    let probing = async {
        let (started, mut pause, mut small_answers, mut carries_large) =
            (Instant::now(), FIRST_PAUSE, 0, false);
        while started.elapsed() < GIVE_UP_AFTER {
            port.probe(remote, local, Size::Small).await;
            if !carries_large && (SUSPICIOUS_ANSWERS..2 * SUSPICIOUS_ANSWERS).contains(&small_answers) {
                port.probe(remote, local, Size::Large).await;
            }
            let next = Instant::now() + pause;
            while let Ok(answer) = timeout_at(next.into(), signs.next_answer()).await {
                small_answers += u32::from(answer.size == Size::Small);
                carries_large |= answer.size == Size::Large;
            }
            if !carries_large
                && small_answers >= 2 * SUSPICIOUS_ANSWERS
                && peer.set_last_error(DROPS_LARGE_PACKETS)
            {
                warn!(peer = %peer.name(), error = DROPS_LARGE_PACKETS, "cannot link");
            }
            pause = (2 * pause).min(LONGEST_PAUSE);
        }
    };
    let is_linked =
        async { links.wait_for(|links| links.iter().any(|link| link.doubt.is_none())).await.is_ok() };
    tokio::select! {
        () = probing => {}
        _ = is_linked => {}
    }
}

/// Each line is a peer's key, its address, and perhaps the address here that it dialled.
pub(super) fn load(data_dir: &Path, roster: &Roster) {
    let text = std::fs::read_to_string(data_dir.join(FILE)).unwrap_or_default();
    let read = |line: &str| {
        let mut words = line.split(' ');
        let (peer, remote) =
            (roster.by_key(words.next()?.parse().ok()?)?, words.next()?.parse::<SocketAddr>().ok()?);
        Some((peer, Origin { remote, local: words.next().and_then(|word| word.parse::<IpAddr>().ok()) }))
    };
    text.lines().filter_map(read).for_each(|(peer, origin)| _ = peer.set_origin(Some(origin)));
}

/// Saves on a thread of its own, which a disk that hangs cannot make the node wait for.
pub(super) fn keep_saving(data_dir: PathBuf, roster: Arc<Roster>) -> io::Result<impl Future<Output = ()>> {
    let (texts, mut to_save) = mpsc::channel::<String>(1);
    std::thread::Builder::new().name("peer-addresses".into()).spawn(move || {
        while let Some(text) = to_save.blocking_recv() {
            if let Err(error) = save(&data_dir, &text) {
                debug!(%error, "cannot save where the peers were last seen");
            }
        }
    })?;
    let line = |peer: &Arc<Member>| {
        let Origin { remote, local } = peer.origin()?;
        Some(format!("{} {remote} {}\n", peer.key, local.map(|ip| ip.to_string()).unwrap_or_default()))
    };
    Ok(async move {
        loop {
            roster.origins_changed.notified().await;
            drop(texts.send(roster.members().iter().filter_map(line).collect()).await);
            sleep(SAVE_EVERY).await;
        }
    })
}

fn save(data_dir: &Path, text: &str) -> io::Result<()> {
    let new = data_dir.join(FILE).with_extension("new");
    let mut file = std::fs::File::create(&new)?;
    onceq_common::files::hand_over(&file, data_dir);
    file.write_all(text.as_bytes())?;
    std::fs::rename(new, data_dir.join(FILE))
}
