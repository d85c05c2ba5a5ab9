//! Passwords and TLS, as libpq has them.

use std::os::unix::fs::{MetadataExt, chown};

use super::*;

/// Makes two authorities, and certificates from the first. `old` is of X.509 version 1 where OpenSSL still makes those.
const MAKE: &str = r#"new='-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes'
for name in ca other; do openssl req -x509 $new -keyout $name.key -subj /CN=$name -out $name.pem; done
issue() {
    name=$1 subject=$2; shift 2
    openssl req -new $new -keyout $name.key -subj /CN=$subject |
        openssl x509 -req -CA ca.pem -CAkey ca.key -CAcreateserial -out $name.pem "$@"
}
echo subjectAltName=DNS:db.example > names
issue server db -extfile names; issue clerk clerk; issue old db"#;

impl Site {
    /// Restarts the server with these lines of pg_hba.conf for TCP.
    async fn admit(&mut self, lines: &str) {
        self.sql("CREATE ROLE clerk LOGIN SUPERUSER PASSWORD 'se:cr@t/é'").await;
        let rules = format!("local all all trust\n{lines}\n");
        std::fs::write(self.postgres.folder().join("data/pg_hba.conf"), rules).unwrap();
        self.postgres.restart().await;
    }

    async fn serve_certificate(&mut self, name: &str) {
        let data = self.postgres.folder().join("data");
        for (from, to) in [
            (format!("{name}.pem"), "server.crt"),
            (format!("{name}.key"), "server.key"),
            ("ca.pem".into(), "ca.crt"),
        ] {
            std::fs::copy(self.node.home.join(from), data.join(to)).unwrap();
            chown(data.join(to), Some(data.metadata().unwrap().uid()), None).unwrap();
        }
        self.postgres.configure(&["ssl=on", "ssl_ca_file=ca.crt"]);
        self.postgres.restart().await;
    }

    /// Runs a command with this connection string, in which PORT is the server's. It never shows the password.
    async fn log_in(&mut self, url: &str, variables: &[(&str, &str)]) -> Ran {
        self.url = url.replace("PORT", &self.postgres.port().to_string());
        let mut command = self.command(&["send", "q", "--table", "outbox", "--retry-for", "0s"], &[]);
        command.envs(variables.iter().copied());
        let ran = run(command, b"").await;
        assert!(!["cr@t", "cr%40t", "hunter"].iter().any(|secret| ran.err.contains(secret)), "{ran:?}");
        ran
    }
}

#[tokio::test]
async fn a_password_comes_from_the_url_a_variable_or_the_file_and_is_never_shown() {
    let Some(mut site) = Site::start(&[]).await else { return };
    site.admit("host all all 127.0.0.1/32 scram-sha-256").await;
    let plain = "postgres://clerk@127.0.0.1:PORT/postgres";
    site.log_in("postgres://clerk:se%3Acr%40t%2F%C3%A9@127.0.0.1:PORT/postgres", &[]).await.ok();
    site.log_in("host=127.0.0.1 port=PORT user=clerk dbname=postgres password='se:cr@t/é'", &[]).await.ok();
    let variables = [
        ("PGHOST", "127.0.0.1"),
        ("PGUSER", "clerk"),
        ("PGDATABASE", "postgres"),
        ("PGPASSWORD", "se:cr@t/é"),
    ];
    site.log_in("port=PORT", &variables).await.ok();
    site.log_in(plain, &[]).await.failed(1, "it asks for a password");
    site.log_in(&format!("{plain}?password=hunter"), &[]).await.failed(1, "password authentication failed");
    site.log_in(&format!("{plain}?password=hunter&sslmod=x"), &[]).await.failed(2, "did you mean sslmode");
    site.log_in(&format!("{plain}?sslmode=require"), &[]).await.failed(1, "does not support TLS");

    site.node.shell(r"printf '%s\n' '*:*:*:other:no' '127.0.0.1:*:postgres:clerk:se\:cr@t/é' > .pgpass; chmod 644 .pgpass").await.ok();
    site.log_in(plain, &[]).await.failed(1, "give it mode 0600");
    site.node.shell("chmod 600 .pgpass").await.ok();
    site.log_in(plain, &[]).await.ok();
    site.node.shell("mv .pgpass passwords").await.ok();
    site.log_in(plain, &[("PGPASSFILE", "passwords")]).await.ok();

    for line in [
        "recv q postgres://me:hunter@db/shop",
        "recv q --sql select --postgres host=db password=hunter",
        "send postgres://me:hunter@db",
    ] {
        let ran = site.node.cli(&line.split(' ').collect::<Vec<_>>(), b"").await;
        assert!(ran.status == 2 && !ran.err.contains("hunter"), "{ran:?}");
    }
}

#[tokio::test]
async fn each_sslmode_checks_what_it_does_in_libpq() {
    if !is_installed("openssl") {
        return;
    }
    let Some(mut site) = Site::start(&[]).await else { return };
    site.node.shell(MAKE).await.ok();
    site.serve_certificate("server").await;
    site.admit("hostssl all clerk 127.0.0.1/32 scram-sha-256\nhostnossl all test 127.0.0.1/32 trust").await;
    let base = "hostaddr=127.0.0.1 host=db.example port=PORT dbname=postgres user=clerk password=se:cr@t/é";
    for (settings, refusal) in [
        ("", None),
        ("user=test", None),
        ("sslmode=allow", None),
        ("sslmode=disable", Some("no encryption")),
        ("sslmode=require channel_binding=require", None),
        ("user=test channel_binding=require", Some("channel binding")),
        ("sslmode=require sslrootcert=other.pem", Some("not trusted")),
        ("sslmode=verify-ca", Some("nothing to verify the server with")),
        ("sslmode=verify-ca sslrootcert=ca.pem host=elsewhere.example", None),
        ("sslmode=verify-full sslrootcert=ca.pem", None),
        ("sslmode=verify-full sslrootcert=ca.pem host=elsewhere.example", Some("not valid for name")),
        ("sslmode=verify-full sslrootcert=other.pem", Some("not trusted")),
        ("sslmode=verify-full sslrootcert=absent.pem", Some("absent.pem cannot be used")),
        ("sslmode=require sslcert=clerk.pem sslkey=absent.key", Some("absent.key cannot be used")),
    ] {
        let ran = site.log_in(&format!("{base} {settings}"), &[]).await;
        assert!(
            refusal.map_or(ran.status == 0, |why| ran.status == 1 && ran.err.contains(why)),
            "{settings}: {ran:?}"
        );
    }
    let system = format!("{base} sslrootcert=system");
    site.log_in(&system, &[("SSL_CERT_FILE", "ca.pem")]).await.ok();
    site.log_in(&system, &[("SSL_CERT_FILE", "other.pem")]).await.failed(1, "not trusted");
    site.node.shell("mkdir .postgresql; cp other.pem .postgresql/root.crt").await.ok();
    site.log_in(base, &[("PGSSLMODE", "require")]).await.failed(1, "not trusted");
    site.node.shell("rm .postgresql/root.crt").await.ok();

    std::fs::write(
        site.postgres.folder().join("data/pg_hba.conf"),
        "local all all trust\nhostssl all all 127.0.0.1/32 cert\n",
    )
    .unwrap();
    site.serve_certificate("old").await;
    site.log_in(&format!("{base} sslmode=require"), &[])
        .await
        .failed(1, "requires a valid client certificate");
    site.log_in(&format!("{base} sslmode=require sslcert=clerk.pem sslkey=clerk.key"), &[]).await.ok();
}
