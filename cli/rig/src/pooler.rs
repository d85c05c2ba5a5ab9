//! A real PgBouncer, in front of a server of the tests.

use std::process::Stdio;

use tokio::process::{Child, Command};

use crate::{free_port, postgres::Postgres};

/// Dropping it stops the process.
pub struct Pooler {
    port: u16,
    _process: Child,
}

impl Pooler {
    /// It may not be listening yet. Each statement is likely to get another connection to the server than the last.
    pub fn start(server: &Postgres) -> Self {
        let port = free_port().expect("a free port");
        let target = format!("host=127.0.0.1 port={} user=test dbname=postgres", server.port());
        let settings = format!(
            "[databases]\n\
             session = {target} pool_mode=session\n\
             transaction = {target} pool_mode=transaction pool_size=3 min_pool_size=3\n\
             [pgbouncer]\n\
             listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\nserver_round_robin = 1\n"
        );
        std::fs::write(server.folder().join("pgbouncer.ini"), settings).expect("its settings can be written");
        let mut command = Command::from(server.as_owner("pgbouncer".as_ref()));
        command.args(["-q", "pgbouncer.ini"]).stdin(Stdio::null()).kill_on_drop(true);
        Self { port, _process: command.spawn().expect("pgbouncer can be run") }
    }

    /// The mode is `session` or `transaction`.
    pub fn url(&self, mode: &str) -> String {
        format!("postgres://test@127.0.0.1:{}/{mode}", self.port)
    }
}
