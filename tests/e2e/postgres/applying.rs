//! What `recv --postgres` does with each message.

use super::*;

#[tokio::test]
async fn messages_are_applied_in_order_and_never_read_as_sql() {
    let Some(site) = Site::start(&[]).await else { return };
    let mut bodies = numbered(1..=3000);
    bodies[1] = "'); DROP TABLE t; -- crème $2 \\".into();
    site.node.batch("q", &bodies).await;
    let first = summary(site.recv(INSERT, &["--max", "20", "--json"]).await);
    assert_eq!(first, json!({ "applied": 20, "duplicates": 0, "dead": 0 }));
    site.recv(INSERT, &[]).await.failed(0, "Applied 2,980 messages.");
    assert_eq!(site.bodies().await, bodies);
    site.recv(INSERT, &["--wait", "10ms"]).await.failed(3, "No message in q");
}

#[tokio::test]
async fn a_statement_uses_any_of_the_parameters_as_any_type() {
    let Some(site) = Site::start(&[]).await else { return };
    site.sql(
        "CREATE DOMAIN picture AS bytea; CREATE TYPE fruit AS ENUM ('apple');
         CREATE TABLE typed (j jsonb, n numeric, p picture, f fruit, at timestamptz)",
    )
    .await;
    for (column, body, stored) in [
        ("j", &br#"{"a":1}"#[..], r#"{"a": 1}"#),
        ("n", b"1.50", "1.50"),
        ("p", b"\\x\0\xff", r"\x5c7800ff"),
        ("f", b"apple", "apple"),
    ] {
        site.node.send("q", body).await;
        site.recv(&format!("-- a comment\nINSERT INTO typed ({column}) VALUES ($1) RETURNING *"), &[])
            .await
            .ok();
        assert_eq!(site.sql(&format!("DELETE FROM typed RETURNING {column}")).await.trim(), stored);
    }

    // The body is no text, which does not matter to a statement that leaves it alone.
    let publish = r"onceq subscription set all --topic '#' --to q; printf '\377' |
        onceq publish a/b --key k --header h=v --group g --content-type c/t --content-encoding e";
    let id = site.node.shell(publish).await.ok();
    let all = "insert into t(body) values (concat_ws(' ', $2, $3, $4, $5, $6::jsonb->>'h', $7::timestamptz < now(), $8, $9, $10))";
    site.recv(all, &[]).await.ok();
    site.node.send("q", "no key").await;
    site.recv("insert into t(body) values (coalesce($4, 'null'))", &[]).await.ok();
    assert_eq!(
        site.bodies().await,
        [format!("{} a k a/b v t g c/t e", id.lines().last().unwrap()), "null".into()]
    );
}

#[tokio::test]
async fn a_refused_message_is_a_dead_letter_with_its_error_and_is_applied_once_redriven() {
    let Some(site) = Site::start(&[]).await else { return };
    site.sql(
        "ALTER TABLE t ADD CONSTRAINT polite CHECK (body <> 'rude'), ADD CONSTRAINT late UNIQUE (body) INITIALLY DEFERRED;
         CREATE FUNCTION vet() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'not on Sundays'; END $$;
         CREATE TRIGGER vet AFTER INSERT ON t FOR EACH ROW WHEN (NEW.body = 'sunday') EXECUTE FUNCTION vet()",
    )
    .await;
    let bad: [(&[u8], &str); 5] = [
        (b"rude", "23514: new row for relation \"t\" violates check constraint \"polite\""),
        (b"m7", "Key (body)=(m7) already exists"),
        (b"\xff", "invalid byte sequence for encoding \"UTF8\": 0xff"),
        (b"a\0b", "invalid byte sequence for encoding \"UTF8\": 0x00"),
        (b"sunday", "P0001: not on Sundays"),
    ];
    let good = numbered(1..=300);
    for (some, (body, _)) in good.chunks(50).zip(bad) {
        site.node.batch("q", some).await;
        site.node.send("q", body).await;
    }
    site.node.batch("q", &good[250..]).await;
    assert_eq!(
        summary(site.recv(INSERT, &["--json"]).await),
        json!({ "applied": 300, "duplicates": 0, "dead": 5 })
    );
    assert_eq!(site.bodies().await, good);
    let dead = site.dead_letters().await;
    assert_eq!(dead.len(), bad.len());
    for (letter, (body, error)) in dead.iter().zip(bad) {
        assert!(bytes_of(letter) == body && text(&letter["error"]).contains(error), "{letter}");
    }

    site.sql("ALTER TABLE t DROP CONSTRAINT polite, DROP CONSTRAINT late; DROP TRIGGER vet ON t").await;
    site.node.shell("onceq dead redrive q").await.ok();
    site.recv(INSERT, &[]).await.failed(0, "Applied 3 messages; 2 refused.");
    assert_eq!(site.bodies().await[300..], ["rude", "m7", "sunday"]);
}

#[tokio::test]
async fn a_fault_that_is_not_the_messages_stops_the_command_and_costs_no_attempt() {
    let Some(mut site) = Site::start(&[]).await else { return };
    site.node.shell("onceq queue set q --max-attempts 1").await.ok();
    site.node.batch("q", &numbered(1..=3)).await;
    for (sql, status, cause) in [
        ("insert into nowhere values ($1)", 1, "relation \"nowhere\" does not exist"),
        ("insert into t(body) values ()", 1, "syntax error"),
        ("insert into t(id, body) values ('x', $1)", 1, "invalid input syntax"),
        ("select $11::text", 1, "only the parameters $1 to $10"),
        ("select $1; commit", 1, "multiple commands"),
        ("/* select */ rollback", 2, "--sql must be one statement"),
        ("do 'begin commit; end'", 1, "invalid transaction termination"),
    ] {
        site.recv(sql, &["--follow"]).await.failed(status, cause);
    }
    site.sql("ALTER SEQUENCE t_id_seq MAXVALUE 2; CREATE ROLE clerk LOGIN").await;
    site.recv(INSERT, &[]).await.failed(1, "reached maximum value");
    site.url = site.url.replace("test@", "clerk@");
    site.recv(INSERT, &[]).await.failed(1, "permission denied for table onceq_ids");
    site.sql("GRANT SELECT, INSERT, UPDATE, DELETE ON onceq_ids, onceq_ids_acked TO clerk").await;
    site.recv(INSERT, &[]).await.failed(1, "permission denied for table t");

    site.sql("ALTER SEQUENCE t_id_seq NO MAXVALUE; GRANT ALL ON t, t_id_seq TO clerk").await;
    site.recv("insert into t(body) values ($1)", &[]).await.ok();
    assert_eq!((site.bodies().await, site.dead_letters().await), (numbered(1..=3), vec![]));
}

#[tokio::test]
async fn each_queue_has_its_own_ids_in_the_table_that_is_named() {
    let Some(site) = Site::start(&[]).await else { return };
    site.sql(r#"CREATE SCHEMA "My ""own"" Schema""#).await;
    site.node.shell("onceq subscription set all --topic '#' --to q --to r; onceq publish news m1").await.ok();
    for queue in ["q", "r"] {
        let flags = ["--ids-table", r#""My ""own"" Schema".Seen"#];
        run(site.command(&["recv", queue, "--sql", INSERT], &flags), b"").await.ok();
    }
    assert_eq!(site.bodies().await, ["m1", "m1"]);
    assert_eq!(
        site.sql(r#"SELECT count(*), count(DISTINCT id) FROM "My ""own"" Schema".seen"#).await,
        "2|1\n"
    );
    site.recv(INSERT, &["--ids-table", "t; DROP TABLE t"]).await.failed(1, "not a valid identifier");
    site.recv(INSERT, &["--ids-table", "t"]).await.failed(1, "cannot keep ids in t");
}

#[tokio::test]
async fn flags_that_make_no_sense_are_refused() {
    let Some(site) = Site::start(&[]).await else { return };
    for flags in [&["--raw"][..], &["--dir", "d"], &["--exec", "cat"], &["--jobs", "2"], &["--timeout", "1s"]]
    {
        site.recv(INSERT, flags).await.failed(2, "cannot be used with");
    }
    for flags in [&["body"][..], &["--lines"], &["--key", "k"], &["--file", "f"], &["--until", "delivered"]] {
        site.send("outbox", flags).await.failed(2, "cannot be used with");
    }
    site.send("outbox", &["--poll", "1s"]).await.failed(2, "--poll needs --follow");
    for (line, names) in [
        ("recv q --postgres dbname=x", "--sql"),
        ("recv q --sql select", "--postgres"),
        ("recv q --remember 1d", "--postgres"),
        ("recv q --lease 1s", "--exec"),
        ("send q --postgres dbname=x", "--table"),
        ("send q --table outbox", "--postgres"),
    ] {
        site.node.cli(&line.split(' ').collect::<Vec<_>>(), b"").await.failed(2, names);
    }
    site.recv("insert into t(body) values ('$1')", &[]).await.failed(3, "--sql has no parameter");
}
