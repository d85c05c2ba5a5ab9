//! Both commands behind PgBouncer.

use std::os::unix::process::CommandExt;

use super::*;

const NOBODY: u32 = 65534;

#[tokio::test]
async fn both_commands_work_through_pgbouncer_in_session_and_in_transaction_mode() {
    if !is_installed("pgbouncer") {
        return;
    }
    let Some(mut site) = Site::start(&[]).await else { return };
    // A type of the user's own makes the library prepare statements by itself.
    site.sql("CREATE DOMAIN label AS text CHECK (VALUE <> 'bad'); ALTER TABLE t ALTER body TYPE label").await;
    let (port, folder) = (onceq_rig::free_port().unwrap(), site.postgres.folder().to_owned());
    let server = format!("host=127.0.0.1 port={} user=test dbname=postgres", site.postgres.port());
    let settings = format!(
        "[databases]\nsession = {server} pool_mode=session\ntransaction = {server} pool_mode=transaction pool_size=3 min_pool_size=3\n\
         [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\nserver_round_robin = 1\n"
    );
    std::fs::write(folder.join("pgbouncer.ini"), settings).unwrap();
    let mut pgbouncer = tokio::process::Command::new("pgbouncer");
    pgbouncer.args(["-q", "pgbouncer.ini"]).current_dir(&folder).kill_on_drop(true);
    if rustix::process::geteuid().is_root() {
        pgbouncer.as_std_mut().uid(NOBODY).gid(NOBODY);
    }
    let _pgbouncer = pgbouncer.spawn().unwrap();

    for mode in ["session", "transaction", "transaction"] {
        site.url = format!("postgres://test@127.0.0.1:{port}/{mode}");
        let commands =
            [site.relay(&[]), site.relay(&[]), site.consumer(INSERT, &[]), site.consumer(INSERT, &[])];
        for (first, last) in [(1, 1500), (1501, 3000)] {
            site.sql("INSERT INTO outbox (body) VALUES ('bad')").await;
            site.fill_outbox(first, last).await;
            site.await_sql("SELECT count(*), count(DISTINCT body) FROM t", &format!("{last}|{last}")).await;
        }
        site.node.flush("q").await;
        for command in commands {
            stop(command).await;
        }
        site.sql("TRUNCATE t").await;
    }
    assert_eq!(each("body", &site.dead_letters().await), ["bad"; 6]);
}
