//! `onceq answer`: a command for each call.

use std::{cell::Cell, pin::pin, process::ExitStatus, time::Duration};

use anyhow::{Result, bail};
use futures_util::{TryFutureExt, future::join_all};
use onceq_api::units::parse_duration;
use onceq_client::{Address, Call, Client, Code, Error, Name};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::{
    input::LARGEST_BODY,
    output::{Output, note, size},
    program::{self, Program},
    shutdown::{LAST_MOMENT, Phase, Shutdown},
    signals::Stops,
};

/// How long a reply is offered to a node that is away or busy. A node that has restarted has lost the call.
const REPLY_PATIENCE: Duration = Duration::from_secs(10);
/// A connection, a pipe and the process's own, and one to spare while it starts.
const JOB_DESCRIPTORS: u64 = 4;
/// How much of a failed command's output its caller is shown.
const SHOWN_BYTES: usize = 300;

/// Answer the calls to a service on this node with a command
///
/// It goes on until it is stopped, through restarts of the node. Ctrl-C waits for the commands that are
/// running, and a second one ends them.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  onceq answer gate --exec './gate \"$(cat)\"'
  onceq answer resize --jobs 4 --exec 'convert - -resize 200 -'")]
pub(crate) struct Answer {
    /// The name that callers use, without `@node`
    #[arg(value_parser = parse_service)]
    service: Name,
    /// Run this with `sh -c` for each call; its output is the reply
    ///
    /// The body is its standard input. ONCEQ_CALL, ONCEQ_SERVICE, ONCEQ_FROM and ONCEQ_TIMEOUT_SECONDS have
    /// the rest. If it fails, the caller gets `outcome_unknown`, and it is not run again.
    #[arg(long = "exec", value_name = "CMD", value_parser = program::not_blank)]
    command: String,
    /// How many to run at once
    #[arg(long, short, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=1024))]
    jobs: u16,
    /// Stop after this many calls [default: no limit]
    #[arg(long, short = 'n', value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    max: Option<u64>,
    /// End a command that takes longer [default: no limit, even once its caller has stopped waiting]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    timeout: Option<Duration>,
    /// How long to keep trying while the node is away [default: no limit]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    pub(crate) retry_for: Option<Duration>,
}

fn parse_service(text: &str) -> Result<Name, String> {
    match text.parse().map_err(|error| format!("{error}"))? {
        Address { queue, node: None } => Ok(queue),
        Address { queue, .. } => Err(format!("a service is answered on its own node; give just `{queue}`")),
    }
}

struct Answerer {
    client: Client,
    options: Answer,
    out: Output,
    shutdown: Shutdown,
    /// How many more calls may be taken.
    allowance: Cell<u64>,
    running: Cell<usize>,
    has_succeeded: Cell<bool>,
}

pub(crate) async fn run(client: Client, options: Answer, out: Output) -> Result<()> {
    let mut stops = Stops::catch()?.and_hangups()?;
    raise_descriptor_limit(options.jobs);
    let answerer = Answerer {
        client,
        allowance: options.max.unwrap_or(u64::MAX).into(),
        options,
        out,
        shutdown: Shutdown::default(),
        running: 0.into(),
        has_succeeded: false.into(),
    };
    let jobs = (0..answerer.options.jobs).map(|job| {
        // One job's error lets the others finish their calls.
        answerer.work(job == 0).inspect_err(|_| answerer.shutdown.reach(Phase::Finishing))
    });
    let mut jobs = pin!(join_all(jobs));
    loop {
        tokio::select! {
            ended = &mut jobs => return ended.into_iter().collect(),
            () = stops.next() => answerer.shutdown.wind_down(answerer.running.get()),
        }
    }
}

/// A call that is taken and finds no descriptors is lost. Commands inherit the limit, so it goes no higher than it must.
fn raise_descriptor_limit(jobs: u16) {
    let (Rlimit { current, maximum }, needed) =
        (getrlimit(Resource::Nofile), 64 + JOB_DESCRIPTORS * u64::from(jobs));
    if current.is_some_and(|current| current < needed)
        && setrlimit(Resource::Nofile, Rlimit { current: Some(needed), maximum }).is_err()
    {
        note(format_args!("warning: {jobs} jobs may need {needed} open files, which is over the limit"));
    }
}

impl Answerer {
    async fn work(&self, is_spokesman: bool) -> Result<()> {
        while self.shutdown.is_working()
            && let Some(fewer) = self.allowance.get().checked_sub(1)
        {
            self.allowance.set(fewer);
            let call = tokio::select! {
                call = self.take(is_spokesman) => call?,
                () = self.shutdown.after(Phase::Finishing, LAST_MOMENT) => None,
            };
            // One that came at the last moment is run all the same, since nobody else will get it.
            if let Some(call) = call {
                self.running.update(|count| count + 1);
                let answered = self.answer(&call).await;
                self.running.update(|count| count - 1);
                answered?;
            }
        }
        Ok(())
    }

    /// A wrong URL would else look just like a service that nobody calls.
    async fn take(&self, is_spokesman: bool) -> Result<Option<Call>, Error> {
        let service = &self.options.service;
        match self.client.clone().retry_for(Duration::ZERO).next_call(service, Duration::from_secs(60)).await
        {
            Err(error @ Error::Unreachable { .. })
                if is_spokesman && self.options.retry_for != Some(Duration::ZERO) =>
            {
                note(format_args!("{error}; still trying."))
            }
            Ok(Some(call)) => return Ok(Some(call)),
            _ => {}
        }
        self.client.next_call(service, Duration::MAX).await
    }

    async fn answer(&self, call: &Call) -> Result<()> {
        let ran = self.execute(call).await;
        let status = ran.as_ref().ok().map(|(status, _)| *status);
        self.has_succeeded.update(|before| before || status.is_some_and(|status| status.success()));
        tokio::select! {
            () = self.report(call, ran) => {}
            () = self.shutdown.after(Phase::Aborting, LAST_MOMENT) => {}
        }
        match status.filter(|status| program::cannot_run(*status) && !self.has_succeeded.get()) {
            Some(status) => bail!("the command cannot be run ({status})"),
            None => Ok(()),
        }
    }

    async fn report(&self, call: &Call, ran: Result<(ExitStatus, Vec<u8>), String>) {
        let (client, name) = (self.client.clone().retry_for(REPLY_PATIENCE), &call.call);
        let why = match ran {
            Ok((status, output)) if !status.success() => describe(status, &output),
            Ok((_, output)) if output.len() as u64 > LARGEST_BODY => {
                format!("the reply is larger than {}", size(LARGEST_BODY))
            }
            Ok((_, output)) => match client.reply(name, output).await {
                Ok(()) => return self.print(call, "replied"),
                Err(error) if error.code() == Some(Code::NotFound) => {
                    "the command has run, but the call was no longer open".into()
                }
                Err(error) => format!("the command has run, but its reply was not taken: {error}"),
            },
            Err(why) => why,
        };
        note(format_args!("{name} from {}: {why}", call.from));
        // If this fails too, the caller learns the same when its time is up.
        drop(client.retry_for(Duration::ZERO).fail(name, &why).await);
        self.print(call, "failed");
    }

    /// The call has ended whether or not anyone reads this.
    fn print(&self, call: &Call, outcome: &str) {
        let ended = serde_json::json!({ "call": call.call, "from": call.from, "outcome": outcome });
        drop(self.out.print(&ended, String::new));
    }

    async fn execute(&self, call: &Call) -> Result<(ExitStatus, Vec<u8>), String> {
        let variables = [
            ("ONCEQ_CALL", call.call.clone()),
            ("ONCEQ_SERVICE", self.options.service.to_string()),
            ("ONCEQ_FROM", call.from.clone()),
            ("ONCEQ_TIMEOUT_SECONDS", call.timeout_seconds.to_string()),
        ];
        let body = call.bytes().map_err(|error| error.to_string())?;
        let variables = variables.map(|(name, value)| (name.into(), Some(value)));
        let mut program = Program::start(&self.options.command, &body, variables, program::Captured::Output)
            .map_err(|error| format!("the command cannot be started: {error}"))?;
        let why = tokio::select! {
            ended = program.output(LARGEST_BODY as usize + 1) => return ended.map_err(|error| error.to_string()),
            why = program::time_limit(self.options.timeout) => why,
            () = self.shutdown.after(Phase::Aborting, Duration::ZERO) => "it was cut short".into(),
        };
        program.end().await;
        Err(why)
    }
}

fn describe(status: ExitStatus, output: &[u8]) -> String {
    match String::from_utf8_lossy(&output[..output.len().min(SHOWN_BYTES)]).trim() {
        "" => status.to_string(),
        output => format!("{status}, after printing: {output}"),
    }
}
