//! Finding the active one among the processes of a node that fails over.

use std::{
    borrow::Cow,
    future::pending,
    sync::{Mutex, PoisonError},
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use http::Method;
use tokio::time::{sleep, timeout};

use crate::{
    Error,
    transport::{Request, Transport},
};

/// A process answers a probe without its engine, so this need only cover the network.
const PROBE_PATIENCE: Duration = Duration::from_secs(3);
/// While a request waits, the other processes are asked this often whether they have taken over.
const WATCH_EVERY: Duration = Duration::from_secs(1);

pub(crate) struct Processes {
    urls: Vec<String>,
    /// It is forgotten at any failure that a takeover could explain.
    active: Mutex<Option<usize>>,
}

/// A comma may also be part of a path, unless a whole URL follows it.
pub(crate) fn split_urls(text: &str) -> Vec<String> {
    let mut urls: Vec<String> = Vec::new();
    for part in text.split(',') {
        let has_path = |url: &&mut String| {
            url.rsplit("://").next().is_some_and(|rest| rest.trim_end_matches('/').contains('/'))
        };
        match urls.last_mut().filter(has_path).filter(|_| !part.contains("://")) {
            Some(url) => url.extend([",", part]),
            None => urls.push(part.trim().into()),
        }
    }
    urls
}

impl Processes {
    pub(crate) fn new(urls: Vec<String>) -> Self {
        Self { urls, active: Mutex::default() }
    }

    fn active(&self) -> std::sync::MutexGuard<'_, Option<usize>> {
        self.active.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn forget_active(&self) {
        self.active().take();
    }
}

impl Transport {
    /// For the active process. If there is none, it is for one that can say why, or else for the first.
    pub(crate) async fn at_active(&self) -> Cow<'_, Self> {
        let Some(processes) = &self.processes else { return Cow::Borrowed(self) };
        let known = *processes.active();
        let nth = match known {
            Some(nth) => nth,
            None => self.find_active(processes).await,
        };
        Cow::Owned(self.at(&processes.urls[nth]))
    }

    fn at(&self, url: &str) -> Self {
        Self { url: url.into(), ..self.clone() }
    }

    async fn find_active(&self, processes: &Processes) -> usize {
        let probe = async |nth: usize| (nth, self.at(&processes.urls[nth]).probe().await);
        let (mut probes, mut answering) =
            ((0..processes.urls.len()).map(probe).collect::<FuturesUnordered<_>>(), None);
        // One that is silent must not keep a standby, which may be about to take over, from being asked again.
        while let Ok(Some((nth, answer))) =
            timeout(answering.map_or(Duration::MAX, |_| WATCH_EVERY), probes.next()).await
        {
            match answer {
                Ok(()) => return *processes.active().insert(nth),
                Err(Error::Refused(_)) => answering = answering.or(Some(nth)),
                Err(_) => {}
            }
        }
        answering.unwrap_or(0)
    }

    async fn probe(&self) -> Result<(), Error> {
        let request = Request::new(Method::GET, "/readyz".into());
        self.exchange_here(&request, None, PROBE_PATIENCE).await.map(drop).map_err(|failed| failed.error)
    }

    /// Whether there are other processes, and this one is not ready.
    pub(crate) async fn is_not_the_active(&self) -> bool {
        self.processes.is_some() && self.probe().await.is_err()
    }

    /// Returns once another process has taken over. One that is frozen or cut off would else keep a request for long.
    pub(crate) async fn replaced(&self) {
        let Some(processes) = &self.processes else { return pending().await };
        loop {
            sleep(WATCH_EVERY).await;
            for url in processes.urls.iter().filter(|url| **url != self.url) {
                if self.at(url).probe().await.is_ok()
                    && !matches!(timeout(WATCH_EVERY, self.probe()).await, Ok(Ok(())))
                {
                    return;
                }
            }
        }
    }
}

#[test]
fn commas_part_urls_but_not_a_path() {
    assert_eq!(split_urls("a:1, http://b:2/,c"), ["a:1", "http://b:2/", "c"]);
    assert_eq!(split_urls("http://a/x,y,https://b/z"), ["http://a/x,y", "https://b/z"]);
}
