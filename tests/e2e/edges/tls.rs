//! The command line and webhooks believe the same certificates.

use super::*;
use crate::programs::webhook::{SECRET, await_blocked};

/// Makes `NAME.pem` and `NAME.key`, each signed by itself and marked as an authority's.
const MAKE: &str = r#"make() {
    printf 'basicConstraints=critical,CA:TRUE\n%s\n' "$4" > names
    openssl req -new -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout $1.key -subj /CN=$2 |
        openssl x509 -req -key $1.key -days $3 -extfile names -out $1.pem
}
make good a 1 subjectAltName=IP:127.0.0.1; make common 127.0.0.1 1
make expired a -1 subjectAltName=IP:127.0.0.1; make other 127.0.0.1 1 subjectAltName=DNS:other.example"#;

#[tokio::test]
async fn a_certificate_in_the_systems_store_counts_only_for_its_names_and_dates() {
    if !is_installed("openssl") {
        return;
    }
    let lab = Lab::new();
    let (mut server, mut a) = (lab.node("server"), lab.node("a"));
    server.shell(MAKE).await.ok();
    let (home, url) = (server.home.clone(), format!("https://{}", server.http));
    a.environment.insert("SSL_CERT_FILE".into(), home.join("trusted.pem").display().to_string());
    start([&mut a]).await;
    for (name, refusal) in [
        ("missing", Some("trusted.pem, which cannot be used")),
        ("expired", Some("expired")),
        ("other", Some("other.example")),
        ("good", None),
        ("common", None),
    ] {
        let own = if name == "missing" { "good" } else { name };
        drop(std::fs::copy(home.join(format!("{name}.pem")), home.join("trusted.pem")));
        server.kill();
        server
            .set("http.tls_cert", format!("{own}.pem"))
            .set("http.tls_key", format!("{own}.key"))
            .spawn()
            .unwrap();
        // Its own certificate, named as such, is believed whatever it says.
        server.shell("unset ONCEQ_URL; onceq health --wait 60s").await.ok();
        let sent = a.cli(&["send", "q", "x", "--url", &url], b"").await;
        let webhook =
            json!({ "webhook": format!("{url}/v1/queues/{name}/messages"), "webhook_secret": SECRET });
        a.call("PATCH /v1/queues/q", webhook).await.ok();
        a.send("q", "x").await;
        match refusal {
            Some(names) => {
                sent.failed(1, names);
                await_blocked(&a, names).await;
            }
            None => {
                sent.ok();
                a.flush("q").await;
            }
        }
    }
}
