//! Finding the server that takes writes.

use onceq_postgres::{Database, durability_warnings};

use super::*;

#[tokio::test]
async fn a_list_of_hosts_leads_to_the_one_that_takes_writes() {
    let Some(mut primary) = start_postgres(&["synchronous_commit=local"]).await else { return };
    let standby = primary.synchronous_standby().await;
    let frozen = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let ports = [frozen.local_addr().unwrap().port(), standby.port(), primary.port()];
    let hosts = ports.map(|port| format!("127.0.0.1:{port}")).join(",");
    let database: Database = format!("postgres://test@{hosts}/postgres?connect_timeout=2").parse().unwrap();

    let mut connection = database.connect("test").await.unwrap();
    let warnings = durability_warnings(&connection.client).await.unwrap();
    assert!(matches!(&warnings[..], [one] if one.contains("is local")), "{warnings:?}");
    connection
        .client
        .batch_execute("SET synchronous_commit = on; CREATE TABLE kept (); LISTEN news")
        .await
        .unwrap();
    primary.sql("postgres", "NOTIFY news").await;
    connection.notified().await.unwrap();

    primary.kill();
    assert!(connection.notified().await.unwrap_err().is_transient());
    let error = database.connect("test").await.err().unwrap();
    let causes = ["no answer within 2 s", "takes no writes", "refused"];
    assert!(error.is_transient() && causes.iter().all(|cause| error.to_string().contains(cause)), "{error}");

    standby.promote().await;
    database.connect("test").await.unwrap().client.batch_execute("DROP TABLE kept").await.unwrap();

    primary.restart().await;
    let by_socket = format!("host={} port={} user=test", primary.folder().display(), primary.port());
    let error = by_socket.parse::<Database>().unwrap().connect("test").await.err().unwrap();
    assert!(
        !error.is_transient() && error.to_string().contains("database \"test\" does not exist"),
        "{error}"
    );
}
