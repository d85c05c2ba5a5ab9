//! `onceq recv --postgres` and `onceq send --postgres`, on real servers.

mod connecting;

use onceq_rig::Postgres;

use crate::support::*;

async fn start_postgres(settings: &[&str]) -> Option<Postgres> {
    let server = Postgres::start(settings).await;
    if server.is_none() {
        skip("PostgreSQL is not installed");
    }
    server
}
