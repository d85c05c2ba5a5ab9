//! Keeps the database's size in step with the backlog: the active process replaces the image once that and the commits
//! since are mostly of messages that have gone, and then deletes what nobody needs.

use std::{convert::Infallible, sync::atomic::Ordering::Relaxed, time::Duration};

use onceq_driver::EngineHandle;
use onceq_postgres::tokio_postgres::error::SqlState;
use tokio::time::sleep;
use tracing::{debug, warn};

use crate::{
    database::{COMMIT_TABLES, Heartbeat, Image, Session, State, Usage},
    images::write_image,
    setback::{Result, Setback},
    term::Shared,
};

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// A new image is due once the last, with its commits, has twice the bytes of a new one and these too.
const SLACK_BYTES: u64 = 16 << 20;
/// A connection that has waited this long for its process, with a lock that trimming needs, is ended.
const FROZEN_AFTER: Duration = Duration::from_secs(10);

/// A new epoch goes on in the table that has the last commit.
pub(crate) async fn choose_table(session: &mut Session, term: &Shared) -> Result {
    let usage = session.usage().await?;
    term.table.store((0..COMMIT_TABLES).max_by_key(|table| usage.commits[*table].1).unwrap_or(0), Relaxed);
    Ok(())
}

pub(crate) async fn keep_trimming(session: &mut Session, term: &Shared, engine: &EngineHandle) -> Infallible {
    loop {
        sleep(LOOK_EVERY).await;
        match trim(session, term, engine).await {
            Ok(()) => {}
            Err(Setback::Database(error)) if error.code() == Some(&SqlState::LOCK_NOT_AVAILABLE) => {
                debug!("old commits are being read, and so cannot be deleted yet");
                drop(session.evict_frozen(FROZEN_AFTER).await);
            }
            Err(setback) => warn!(error = %setback, "cannot delete old commits from the database"),
        }
    }
}

async fn trim(session: &mut Session, term: &Shared, engine: &EngineHandle) -> Result {
    let State { image, needed_after, .. } = session.beat(Heartbeat::active(term.epoch)).await?;
    // The store's size is known from its first commit on.
    let (Some(mut image), image_bytes @ 1..) = (image, term.image_bytes.load(Relaxed)) else { return Ok(()) };
    let mut usage = session.usage().await?;
    if bytes_to_load(&usage, image) > 2 * image_bytes + SLACK_BYTES {
        // If a standby still needs the oldest table, it has fallen too far behind, and must load the image.
        let next = (0..COMMIT_TABLES).min_by_key(|table| usage.commits[*table].1).unwrap_or(0);
        session.delete_commits(term.epoch, next).await?;
        term.table.store(next, Relaxed);
        let table = Image::table_after(Some(image));
        session.delete_images(term.epoch, table).await?;
        let snapshot = engine.snapshot().await.map_err(|problem| Setback::Passing(problem.detail))?;
        image = write_image(session, term.epoch, table, snapshot).await?;
        usage = session.usage().await?;
    }
    let unneeded = image.position.commit.min(needed_after.unwrap_or(u64::MAX));
    for (table, (_, last)) in usage.commits.iter().enumerate() {
        if last.is_some_and(|last| last < unneeded) && table != term.table.load(Relaxed) {
            session.delete_commits(term.epoch, table).await?;
        }
    }
    let old = Image::table_after(Some(image));
    if usage.images[old].is_some() && unneeded == image.position.commit {
        session.delete_images(term.epoch, old).await?;
    }
    Ok(())
}

/// The image, and the tables that have commits after it.
fn bytes_to_load(usage: &Usage, image: Image) -> u64 {
    let commits =
        usage.commits.iter().filter(|(_, last)| last.is_some_and(|last| last >= image.position.commit));
    usage.images[image.table].unwrap_or(0) + commits.map(|(bytes, _)| bytes).sum::<u64>()
}
