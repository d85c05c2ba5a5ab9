//! `onceq`: the node and its command line, in one binary.

mod answer;
mod args;
mod bench;
mod call;
mod confirm;
mod connection;
mod dead;
mod demo;
mod exit;
mod file_name;
mod health;
mod input;
mod manual;
mod node;
mod output;
mod peer;
mod postgres;
mod program;
mod queue;
mod receipt;
mod recv;
mod send;
mod session;
mod shutdown;
mod signals;
mod status;
mod store;
mod subscription;
mod tickets;
mod ttl;

use std::{process::ExitCode, time::Duration};

use args::{Args, Command};
use clap::CommandFactory;
use output::Output;
use serde_json::json;
use store::StoreCommand;

fn main() -> ExitCode {
    output::report(run(Args::read()))
}

fn run(args: Args) -> anyhow::Result<()> {
    let out = Output { json: args.json };
    // Looking at a node that is down should say so at once.
    let looker = || args.connection.client(Duration::ZERO);
    let send = |send: send::Send| block_on(send::run(args.connection.client(send.patience())?, send, out));
    match args.command {
        Command::Serve(_) => args.connection.refuse_flags("runs a node, which listens where --http says")?,
        Command::Config(_) | Command::Store(StoreCommand::Offline(_)) => args
            .connection
            .refuse_flags("works on files on this machine, which --config or --data-dir names")?,
        Command::Demo(_)
        | Command::Plan(_)
        | Command::Simulate(_)
        | Command::Manual { .. }
        | Command::Completions { .. } => args.connection.refuse_flags("needs no node of yours")?,
        _ => {}
    }
    match args.command {
        Command::Serve(settings) => node::serve(&settings, out),
        Command::Key(settings) => block_on(node::key(&args.connection, &settings, out)),
        Command::Config(command) => node::config(&command, out),
        Command::Send(command) => send((*command).into()),
        Command::Publish(command) => send((*command).into()),
        Command::Recv(recv) => block_on(recv::run(args.connection.client(recv.patience())?, *recv, out)),
        Command::Call(call) => block_on(call::run(args.connection.client(call.retry_for)?, call, out)),
        Command::Answer(answer) => block_on(answer::run(
            args.connection.client(answer.retry_for.unwrap_or(Duration::MAX))?,
            answer,
            out,
        )),
        Command::Status(status) => block_on(status::run(looker()?, status, out)),
        Command::Health(health) => block_on(health::run(&args.connection, health, out)),
        Command::Queue(command) => block_on(queue::run(looker()?, command, out)),
        Command::Dead(command) => block_on(dead::run(looker()?, command, out)),
        Command::Subscription(command) => block_on(subscription::run(looker()?, command, out)),
        Command::Session(command) => block_on(session::run(looker()?, command, out)),
        Command::Peer(command) => block_on(peer::run(looker()?, command, out)),
        Command::Store(StoreCommand::Backup { file, settings }) => {
            block_on(store::back_up(&args.connection, &settings, &file, out))
        }
        Command::Store(StoreCommand::Offline(command)) => store::run(&command, out),
        Command::Bench(bench) => block_on(bench::run(&args.connection, bench, out)),
        Command::Demo(demo) => block_on(demo::run(demo, out)),
        Command::Plan(plan) => ttl::plan(plan, out),
        Command::Simulate(simulate) => ttl::simulate(simulate, out),
        Command::Manual { folder } => {
            manual::write(&folder)?;
            out.print(&json!({ "folder": folder.display().to_string() }), String::new)
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Args::command(), "onceq", &mut script);
            let script = String::from_utf8_lossy(&script);
            out.print(&json!({ "script": script }), || script.to_string())
        }
    }
}

fn block_on(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(command);
    // A thread may still be blocked on standard input or output.
    runtime.shutdown_background();
    result
}
