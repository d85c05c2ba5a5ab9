//! The node's log. Writing to it never waits, and no warning can flood it.

mod repeats;
mod writer;

use std::io::IsTerminal;

use prometheus::IntCounterVec;
use repeats::Repeats;
use tracing::{error, level_filters::LevelFilter};
use tracing_subscriber::{Registry, filter::Targets, layer::SubscriberExt, reload, util::SubscriberInitExt};
use writer::Writer;

use crate::config::Config;

#[derive(Clone)]
pub(crate) struct Log {
    filter: reload::Handle<Targets, Registry>,
    writer: Writer,
}

impl Log {
    /// `dropped` counts the lines that are left out, by reason.
    pub(crate) fn start(config: &Config, dropped: &IntCounterVec) -> std::io::Result<Self> {
        let writer = Writer::start(dropped.with_label_values(&["unread"]))?;
        let (filter, handle) = reload::Layer::new(targets(config));
        let format =
            tracing_subscriber::fmt::layer().with_target(false).log_internal_errors(false).with_writer({
                let writer = writer.clone();
                move || writer.clone()
            });
        let logs = tracing_subscriber::registry()
            .with(filter)
            .with(Repeats::new(dropped.with_label_values(&["repeated"])));
        if config.log_json {
            logs.with(format.json().flatten_event(true)).init();
        } else {
            let has_colour = std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
            logs.with(format.with_ansi(has_colour)).init();
        }
        // The usual report of a panic would wait for a reader too.
        std::panic::set_hook(Box::new(|panic| {
            error!(panic = panic.to_string(), backtrace = %std::backtrace::Backtrace::capture(), "a thread has panicked");
        }));
        Ok(Self { filter: handle, writer })
    }

    pub(crate) fn reload(&self, config: &Config) -> Result<(), reload::Error> {
        self.filter.reload(targets(config))
    }

    /// Before the exit. It waits a moment for the last lines to be read.
    pub(crate) fn finish(&self) {
        self.writer.drain();
    }
}

fn targets(config: &Config) -> Targets {
    // Other crates speak up only when asked for everything: quinn warns of each failed send.
    let others = if config.log_level == LevelFilter::TRACE { LevelFilter::DEBUG } else { LevelFilter::ERROR };
    Targets::new().with_target("onceq", config.log_level).with_default(others)
}
