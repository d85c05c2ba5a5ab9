//! `onceq recv --exec`: a command for each message.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    io::ErrorKind,
    pin::pin,
    process::ExitStatus,
    time::Duration,
};

use anyhow::{Context, Result, bail};
use futures_util::{
    FutureExt, StreamExt,
    future::{Fuse, FusedFuture},
    stream::FuturesUnordered,
};
use onceq_api::units::{format_duration, parse_duration};
use onceq_client::{Client, Delivery, Name, Receive, Settled};
use onceq_common::back_off;
use serde_json::json;
use tokio::time::sleep;

use super::{LAST_ACK, Recv, variables::variables};
use crate::{
    exit::Exit,
    output::{Output, counted, note},
    program::{self, Program},
    shutdown::{LAST_MOMENT, Phase, Shutdown},
    signals::Stops,
};

#[derive(clap::Args)]
#[command(next_help_heading = "Running a command")]
pub(super) struct Options {
    /// Run this with `sh -c` for each message, and ack if it succeeds
    ///
    /// The body is its standard input. ONCEQ_ID, ONCEQ_QUEUE, ONCEQ_FROM, ONCEQ_ATTEMPT, ONCEQ_SENT_AT,
    /// ONCEQ_TOPIC, ONCEQ_KEY, ONCEQ_GROUP, ONCEQ_CONTENT_TYPE, ONCEQ_CONTENT_ENCODING and ONCEQ_HEADER_NAME
    /// have the rest. If it fails, the message comes back after 1s, then 2s, and so on up to 10m. Ctrl-C waits for
    /// the commands that are running, and a second one ends them.
    #[arg(long = "exec", value_name = "CMD", conflicts_with = "raw", value_parser = program::not_blank)]
    pub(super) command: Option<String>,
    /// How many to run at once
    #[arg(long, short, value_name = "N", default_value_t = 1, requires = "command", value_parser = clap::value_parser!(u16).range(1..=1024))]
    jobs: u16,
    /// End a command that takes longer, and count it as failed [default: no limit]
    #[arg(long, value_name = "DURATION", requires = "command", value_parser = parse_duration)]
    timeout: Option<Duration>,
    /// Make a dead letter at once if the command exits with this status, such as 65
    #[arg(long, value_name = "N", requires = "command", value_parser = clap::value_parser!(u8).range(1..))]
    dead_status: Option<u8>,
    /// How soon a message comes back if onceq itself is killed. It is extended while the command runs. With --postgres, the default is 10s
    #[arg(long, value_name = "DURATION", default_value = "30s", requires = "handler", value_parser = parse_duration)]
    #[arg(default_value_if("postgres", clap::builder::ArgPredicate::IsPresent, "10s"))]
    pub(super) lease: Duration,
}

enum Ending {
    Succeeded,
    Failed(Failure),
    Aborted,
}

struct Failure {
    why: String,
    /// For the dead letter.
    error: String,
    /// Whether the message is to be one at once.
    is_final: bool,
}

struct Worker<'a> {
    client: &'a Client,
    queue: &'a Name,
    line: &'a str,
    options: &'a Options,
    out: Output,
    shutdown: Shutdown,
    /// The latest lease of each message whose command has yet to end, by its id.
    leases: RefCell<HashMap<String, String>>,
    has_succeeded: Cell<bool>,
    failures: Cell<u64>,
    failures_in_a_row: Cell<u32>,
}

pub(super) async fn run(client: &Client, queue: &Name, recv: &Recv, line: &str, out: Output) -> Result<()> {
    let worker = Worker {
        client,
        queue,
        line,
        options: &recv.exec,
        out,
        shutdown: Shutdown::default(),
        leases: RefCell::default(),
        has_succeeded: false.into(),
        failures: 0.into(),
        failures_in_a_row: 0.into(),
    };
    let mut stops = Stops::catch()?.and_hangups()?;
    let (mut running, mut receiving) = (FuturesUnordered::new(), pin!(Fuse::terminated()));
    let (mut taken, mut is_empty, mut may_be_freed, mut error, mut was_stopped) =
        (0, false, false, None, false);
    loop {
        let free = (u64::from(recv.exec.jobs) - running.len() as u64).min(recv.max() - taken);
        if receiving.is_terminated() && free > 0 && !is_empty && worker.shutdown.is_working() {
            may_be_freed = false;
            receiving.set(worker.receive(free, recv.wait()).fuse());
        }
        if receiving.is_terminated() && running.is_empty() {
            break;
        }
        let result = tokio::select! {
            () = stops.next() => {
                was_stopped = true;
                worker.shutdown.wind_down(running.len());
                Ok(())
            }
            received = &mut receiving => received.map(|mut messages| {
                is_empty = messages.is_empty() && !may_be_freed;
                // After a long outage of the node, a message can come again while its command still runs.
                let mut leases = worker.leases.borrow_mut();
                messages.retain(|message| leases.insert(message.id.clone(), message.lease.clone()).is_none());
                taken += messages.len() as u64;
                running.extend(messages.into_iter().map(|message| worker.handle(message)));
            }),
            Some(handled) = running.next() => {
                // The next message of its group may have been waiting for this one.
                (is_empty, may_be_freed) = (false, true);
                handled
            }
        };
        if let Err(failure) = result {
            error.get_or_insert(failure);
            worker.shutdown.reach(Phase::Finishing);
        }
    }
    match (error, worker.failures.get()) {
        (Some(error), _) => Err(error),
        _ if was_stopped => Ok(()),
        _ if taken == 0 => Err(Exit::WaitedInVain(format!("No message in {queue}.")).into()),
        (_, failures @ 1..) if !recv.follow => {
            bail!("the command failed for {}", counted(failures, "message"))
        }
        _ => Ok(()),
    }
}

impl Worker<'_> {
    async fn receive(&self, count: u64, wait: Duration) -> Result<Vec<Delivery>> {
        let receiving = async {
            let pause = back_off::between_messages(self.failures_in_a_row.get());
            if !pause.is_zero() {
                sleep(pause).await;
            }
            self.client
                .receive(self.queue, Receive::up_to(count as usize).wait(wait).lease(self.options.lease))
                .await
        };
        tokio::select! {
            received = receiving => Ok(received?),
            () = self.shutdown.after(Phase::Finishing, LAST_MOMENT) => Ok(Vec::new()),
        }
    }

    async fn handle(&self, message: Delivery) -> Result<()> {
        let ending =
            if self.shutdown.is_working() { self.execute(&message).await } else { Ok(Ending::Aborted) };
        let (client, queue, lease) = (self.client, self.queue, self.leases.borrow_mut().remove(&message.id));
        let delay = back_off::after(message.attempt, back_off::LONGEST_DELAY);
        let settling = async {
            match &ending {
                Ok(Ending::Succeeded) => {
                    self.has_succeeded.set(true);
                    self.failures_in_a_row.set(0);
                    client.ack(queue, lease).await
                }
                Ok(Ending::Failed(Failure { error, is_final: true, .. })) => {
                    self.failures.update(|count| count + 1);
                    client.reject_with_error(queue, lease, error).await
                }
                Ok(Ending::Failed(Failure { error, .. })) => {
                    self.failures.update(|count| count + 1);
                    self.failures_in_a_row.update(|count| count.saturating_add(1));
                    client.nack_with_error(queue, lease, delay, error).await
                }
                Ok(Ending::Aborted) | Err(_) => client.give_back(queue, lease).await,
            }
        };
        let unsettled =
            || format!("{} could not be settled, so it will come again when its lease ends", message.id);
        let settled = tokio::select! {
            settled = settling => settled.with_context(unsettled)?,
            () = self.shutdown.after(Phase::Finishing, LAST_ACK) => bail!("the node does not answer; {}", unsettled()),
        };
        self.report(&message, ending?, &settled, delay);
        Ok(())
    }

    fn report(
        &self,
        Delivery { id, attempt, .. }: &Delivery,
        ending: Ending,
        settled: &Settled,
        delay: Duration,
    ) {
        let (outcome, fate) = match &ending {
            _ if !settled.stale.is_empty() => ("stale", "its lease had ended".into()),
            Ending::Succeeded => ("acked", String::new()),
            Ending::Aborted => ("given_back", String::new()),
            Ending::Failed(failure) if failure.is_final || settled.dead.is_some() => {
                ("dead", format!("it is now a dead letter, which `onceq dead list {}` shows", self.queue))
            }
            Ending::Failed(_) => ("nacked", format!("nacked for {}", format_duration(delay))),
        };
        if let Ending::Failed(Failure { why, .. }) = &ending {
            note(format_args!("{id}: attempt {attempt} failed ({why}); {fate}."));
        }
        if !settled.stale.is_empty() {
            note(format_args!("warning: {id} was purged meanwhile, or also went to another consumer"));
        }
        // The message is settled whether or not anyone reads this.
        drop(self.out.print(&json!({ "id": id, "attempt": attempt, "outcome": outcome }), String::new));
    }

    async fn execute(&self, message: &Delivery) -> Result<Ending> {
        let mut program = match Program::start(
            self.line,
            &message.bytes()?,
            variables(self.queue, message)?,
            program::Captured::Errors,
        ) {
            Err(error) if error.kind() == ErrorKind::ArgumentListTooLong => {
                let why = "its headers do not fit into variables";
                return Ok(Ending::Failed(Failure { why: why.into(), error: why.into(), is_final: false }));
            }
            started => started.context("cannot start /bin/sh")?,
        };
        let work = async {
            let cut_short = tokio::select! {
                status = program.ended_aloud() => return self.judge(status?, &program),
                why = program::time_limit(self.options.timeout) => {
                    Ending::Failed(Failure { error: program.last_words(&why), why, is_final: false })
                }
                () = self.shutdown.after(Phase::Aborting, Duration::ZERO) => Ending::Aborted,
            };
            // Its status no longer counts: a script may well exit with 0 when it is told to stop.
            program.end().await;
            Ok(cut_short)
        };
        tokio::select! {
            ending = work => ending,
            never = self.keep_lease(message) => never,
        }
    }

    fn judge(&self, status: ExitStatus, program: &Program) -> Result<Ending> {
        let is_final = self.options.dead_status.is_some_and(|dead| status.code() == Some(dead.into()));
        match status.code() {
            Some(0) => Ok(Ending::Succeeded),
            // A slip in the command must not use up the attempts of a whole queue.
            _ if !is_final && program::cannot_run(status) && !self.has_succeeded.get() => {
                self.shutdown.reach(Phase::Finishing);
                bail!("the command cannot be run ({status}); the message is back in its queue")
            }
            _ => Ok(Ending::Failed(Failure {
                why: status.to_string(),
                error: program.last_words(&status.to_string()),
                is_final,
            })),
        }
    }

    async fn keep_lease<Never>(&self, message: &Delivery) -> Never {
        loop {
            sleep(self.options.lease / 3).await;
            // If this fails for long enough, the ack finds its lease stale and says so.
            let lease = self.leases.borrow().get(&message.id).cloned();
            drop(self.client.extend(self.queue, lease, self.options.lease).await);
        }
    }
}
