//! Telling the log and the API how this process stands.

use onceq_api::Failover;
use onceq_common::{build, text::printable};
use onceq_driver::EngineHandle;
use tracing::{info, warn};

use crate::database::State;

/// `holdup` is why it cannot take over, though the database answers.
pub(crate) fn state(engine: &EngineHandle, state: &State, warnings: &[String], holdup: Option<&str>) {
    let mut before = Failover::default();
    engine.update_failover(|status| {
        let now = build!(Failover {
            database: status.shown.database.clone(),
            epoch: state.history.epoch().number,
            error: holdup.map(Into::into),
            warnings: warnings.into(),
            restored_seconds: state.restored_seconds,
            processes: state.processes.clone(),
        });
        before = std::mem::replace(&mut status.shown, now);
    });
    for warning in warnings.iter().filter(|warning| !before.warnings.contains(warning)) {
        warn!("in the database, {warning}");
    }
    match holdup {
        Some(why) if before.error.as_deref() != holdup => warn!(why, "waiting"),
        None if before.error.is_some() => info!("the database can be used"),
        _ => {}
    }
}

pub(crate) fn error(engine: &EngineHandle, why: &str) {
    let mut is_news = false;
    engine.update_failover(|status| {
        is_news = status.shown.error.replace(why.into()).is_none_or(|before| before != why);
        status.shown.processes.clear();
    });
    if is_news {
        warn!(error = %printable(why), "this process is a standby, and cannot take over; trying again");
    }
}
