//! Reading a request's body within limits of size, time and memory.

use std::{sync::Arc, time::Duration};

use axum::{
    body::{Body, HttpBody},
    http::{HeaderMap, header::EXPECT},
};
use bytes::Bytes;
use http_body_util::BodyExt;
use onceq_api::{Code, Problem};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, timeout, timeout_at},
};

use super::{
    Result,
    body_memory::{Limit, Share},
    encoding, invalid,
};

/// A client has this long for a body, and one more second for each `BYTES_PER_SECOND` that it sends.
const PATIENCE: Duration = Duration::from_secs(15);
const BYTES_PER_SECOND: f64 = 4096.0;
/// How long a refused body is read and thrown away. A client that is cut off while it sends sees a
/// reset, not the reason.
const DISCARD_PATIENCE: Duration = Duration::from_secs(10);
const DISCARD_PAUSE: Duration = Duration::from_secs(1);

pub(super) async fn read(
    headers: &HeaderMap,
    mut body: Body,
    limit: Limit,
    budget: &Arc<Semaphore>,
) -> Result<(Bytes, Option<OwnedSemaphorePermit>)> {
    let mut asked_to_send = !headers.contains_key(EXPECT);
    let mut share = Share::new(budget, &limit);
    let result = collect(&mut body, &mut share, &mut asked_to_send).await;
    if asked_to_send && result.as_ref().is_err_and(|failure| failure.0.code != Code::Timeout) {
        discard(body).await;
    }
    let mut bytes = result?;
    if limit.is_decoded
        && !bytes.is_empty()
        && let Some(codings) = encoding::of(headers)?
    {
        bytes = encoding::decode(&codings, bytes, &mut share).await?;
    }
    Ok((bytes, share.into_permit()))
}

/// For a request that is refused before its body is read.
pub(super) async fn decline(headers: &HeaderMap, body: Body) {
    if !headers.contains_key(EXPECT) {
        discard(body).await;
    }
}

/// A client that is not sending gets its answer without more ado.
async fn discard(mut body: Body) {
    let reading = async { while let Ok(Some(Ok(_))) = timeout(DISCARD_PAUSE, body.frame()).await {} };
    let _ = timeout(DISCARD_PATIENCE, reading).await;
}

async fn collect(body: &mut Body, share: &mut Share<'_>, asked_to_send: &mut bool) -> Result<Bytes> {
    let declared = body.size_hint().exact().unwrap_or(0);
    share.grow_to(declared).await?;
    *asked_to_send = true;
    let mut bytes = Vec::new();
    let (started, mut last_heard) = (Instant::now(), Instant::now());
    loop {
        let earned = Duration::from_secs_f64(bytes.len() as f64 / BYTES_PER_SECOND);
        let frame = match timeout_at((started + earned).min(last_heard) + PATIENCE, body.frame()).await {
            Ok(Some(frame)) => {
                frame.map_err(|error| invalid(format!("cannot read the request's body: {error}")))?
            }
            Ok(None) => return Ok(bytes.into()),
            Err(_) => {
                return Err(Problem::new(Code::Timeout, "the request's body is arriving too slowly").into());
            }
        };
        let Ok(data) = frame.into_data() else { continue };
        if bytes.is_empty() && data.len() as u64 == declared {
            return Ok(data);
        }
        share.grow_to((bytes.len() + data.len()) as u64).await?;
        bytes.reserve((declared as usize).saturating_sub(bytes.len()));
        bytes.extend_from_slice(&data);
        last_heard = Instant::now();
    }
}
