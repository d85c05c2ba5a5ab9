//! Links over WebSockets: with UDP blocked, through Debian's tinyproxy and behind its nginx.

use std::{fs, net::SocketAddr, process::Stdio};

use onceq_rig::free_port;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    process::{Child, Command},
};

use super::{await_error, exchange, namespace::Namespace};
use crate::support::*;

fn free_address() -> SocketAddr {
    ([127, 0, 0, 1], free_port().unwrap()).into()
}

/// Nodes `a` and `b`, which trust each other, and where `b` takes WebSockets.
fn planned(lab: &Lab) -> (Node, Node, SocketAddr) {
    let (mut a, mut b, tcp) = (lab.node("a"), lab.node("b"), free_address());
    a.trust(&b);
    b.trust(&a).set("link.listen_tcp", tcp);
    (a, b, tcp)
}

async fn serve(command: &mut Command, address: SocketAddr) -> Child {
    let child = command.stdout(Stdio::null()).kill_on_drop(true).spawn().unwrap();
    eventually("the server listens", async || TcpStream::connect(address).await.is_ok()).await;
    child
}

/// It wants the user `shop` and the password `s3-cret`.
async fn tinyproxy(lab: &Lab) -> (Child, SocketAddr) {
    let (address, config) = (free_address(), lab.path().join("tinyproxy.conf"));
    let text = format!("Port {}\nListen 127.0.0.1\nTimeout 600\nBasicAuth shop s3-cret\n", address.port());
    fs::write(&config, text).unwrap();
    (serve(Command::new("tinyproxy").arg("-d").arg("-c").arg(config), address).await, address)
}

#[tokio::test]
async fn a_flow_moves_to_a_websocket_while_udp_is_blocked_and_back_with_nothing_lost_or_repeated() {
    let Some(namespace) = Namespace::enter() else { return };
    let lab = Lab::new();
    let (mut a, mut b, tcp) = planned(&lab);
    a.set("peers.b.address", format!("{}, ws://{tcp}", b.link));
    start([&mut b, &mut a]).await;
    let mut sent = 0;
    let mut flow_until = async |transport: &str| {
        eventually(&format!("the link is on {transport}"), async || {
            for (from, to) in [(&a, "q@b"), (&b, "q@a")] {
                from.batch(to, &numbered(sent + 1..=sent + 10)).await;
            }
            sent += 10;
            a.peer("b").await["transport"] == transport && b.peer("a").await["transport"] == transport
        })
        .await;
        assert_eq!(a.metric(&format!("peer_transport{{peer=\"b\",transport=\"{transport}\"}}")).await, 1.0);
        a.flush("q@b").await;
        b.flush("q@a").await;
    };
    flow_until("udp").await;
    for _ in 0..2 {
        namespace.block_udp();
        flow_until("websocket").await;
        namespace.unblock_udp();
        flow_until("udp").await;
    }
    assert_bodies(&a.drain("q").await, &numbered(1..=sent));
    assert_bodies(&b.drain("q").await, &numbered(1..=sent));
    assert!(!a.log().contains("the peer fell silent"), "it waited for the time-out:\n{}", a.log());
}

#[tokio::test]
async fn a_ticket_works_with_udp_blocked_and_the_link_takes_udp_once_it_can() {
    let Some(namespace) = Namespace::enter() else { return };
    namespace.block_udp();
    for chosen in [None, Some("localhost")] {
        let lab = Lab::new();
        let (mut a, mut b, tcp) = (lab.node("a"), lab.node("b"), free_address());
        start([b.set("link.listen_tcp", tcp), &mut a]).await;
        let [udp, ws] =
            [b.link, tcp].map(|address| format!("{}:{}", chosen.unwrap_or("127.0.0.1"), address.port()));
        let made =
            b.call("POST /v1/invites", json!({ "name": "a", "address": chosen.map(|_| &udp) })).await.ok();
        assert_eq!(made["addresses"], json!([udp, format!("ws://{ws}")]));
        a.cli(&["peer", "join", text(&made["ticket"])], b"").await.ok();
        exchange(&a, &b).await;
        assert!(a.cli(&["status"], b"").await.ok().contains("websocket"));
        assert_eq!(a.peer("b").await["address"], format!("{udp}, ws://{ws}"));
        namespace.unblock_udp();
        a.await_peer("b", "transport", "udp").await;
        namespace.block_udp();
    }
}

#[tokio::test]
async fn a_link_and_a_join_pass_a_proxy_that_wants_a_password_which_is_never_shown() {
    if !is_installed("tinyproxy") {
        return;
    }
    let lab = Lab::new();
    let ((_proxy, proxy), tcp) = (tinyproxy(&lab).await, free_address());
    let (mut a, mut b) = (lab.node("a"), lab.node("b"));
    start([b.set("link.listen_tcp", tcp), a.set("link.proxy", format!("http://shop:wrong@{proxy}"))]).await;
    let ticket = b.cli(&["peer", "invite", "a", "--address", &format!("ws://{tcp}")], b"").await.ok();
    a.cli(&["peer", "join", &ticket], b"").await.failed(1, "check the user and password");

    crash(a.set("link.proxy", format!("http://shop:s3%2Dcret@{proxy}/"))).await;
    a.cli(&["peer", "join", &ticket], b"").await.ok();
    exchange(&a, &b).await;
    let shown = a.cli(&["config", "show"], b"").await.ok() + &a.log();
    assert!(shown.contains(&proxy.to_string()) && !shown.contains("cret\"") && !shown.contains("cret@"));

    a.settings.remove("link.proxy");
    a.environment.insert("HTTPS_PROXY".into(), format!("shop:wrong@{proxy}"));
    a.environment.insert("NO_PROXY".into(), "example.com".into());
    crash(&mut a).await;
    await_error(&a, "b", "check the user and password").await;
    a.environment.insert("NO_PROXY".into(), "example.com, 127.0.0.0/8".into());
    crash(&mut a).await;
    exchange(&a, &b).await;
}

#[tokio::test]
async fn a_link_passes_a_reverse_proxy_that_ends_tls_if_its_certificate_is_trusted() {
    if !is_installed("nginx") || !is_installed("openssl") {
        return;
    }
    let lab = Lab::new();
    let ((mut a, mut b, tcp), front) = (planned(&lab), free_address());
    let make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost \
        -addext subjectAltName=DNS:localhost";
    let script = format!("{make} -keyout key.pem -out cert.pem; {make} -keyout other.key -out other.pem");
    b.shell(&script).await.ok();
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; error_log nginx.log; events {{}}
        http {{
            access_log off;
            client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t;
            server {{
                listen {front} ssl; ssl_certificate cert.pem; ssl_certificate_key key.pem;
                location / {{ return 404; }}
                location /bare {{ proxy_pass http://{tcp}; }}
                location /onceq {{
                    proxy_pass http://{tcp};
                    proxy_http_version 1.1;
                    proxy_set_header Upgrade $http_upgrade;
                    proxy_set_header Connection upgrade;
                }}
            }}
        }}"
    );
    fs::write(b.home.join("nginx.conf"), config).unwrap();
    let _nginx = serve(
        Command::new("nginx").arg("-p").arg(&b.home).args(["-c", "nginx.conf", "-e", "nginx.log"]),
        front,
    )
    .await;

    let trusted = b.home.join("trusted.pem");
    fs::copy(b.home.join("other.pem"), &trusted).unwrap();
    a.environment.insert("SSL_CERT_FILE".into(), trusted.display().to_string());
    let url = format!("wss://localhost:{}/onceq", front.port());
    start([a.set("peers.b.address", &url)]).await;
    await_error(&a, "b", "certificate").await;
    fs::copy(b.home.join("cert.pem"), &trusted).unwrap();
    for (address, why) in [
        (format!("wss://{front}/onceq"), "not valid for name"),
        (url.replace("onceq", "other"), "404"),
        (url.clone(), "502"),
    ] {
        a.call("PUT /v1/peers/b", json!({ "address": address })).await.ok();
        await_error(&a, "b", why).await;
    }
    a.call("PUT /v1/peers/b", json!({ "address": url.replace("onceq", "bare") })).await.ok();
    start([&mut b]).await;
    await_error(&a, "b", "does it pass WebSockets").await;
    a.call("PUT /v1/peers/b", json!({ "address": url })).await.ok();
    exchange(&a, &b).await;
    let body = random_bytes(5 << 20);
    assert_eq!(b.send("large@a?until=delivered&wait=90s", body.clone()).await["state"], "delivered");
    assert!(a.drain("large").await.iter().map(bytes_of).eq([body]));
    crash(&mut b).await;
    exchange(&b, &a).await;
}

#[tokio::test]
async fn strangers_on_the_tcp_port_are_put_out_and_keep_no_peer_from_linking() {
    let lab = Lab::new();
    let (mut a, mut b, tcp) = planned(&lab);
    start([b.set("link.idle_timeout", "5s")]).await;
    let before = b.resident_memory().unwrap();
    let upgrade = "GET / HTTP/1.1\r\nHost: b\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
        Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n";
    // What each says, and then what it says once the WebSocket is open.
    let habits: [(&[u8], &[u8]); 6] = [
        (b"", b""),
        (b"GET / HTTP/1.1\r\nHost: b\r\n\r\n", b""),
        (&[&b"GET / HTTP/1.1\r\nX: "[..], &[b'x'; 60_000]].concat(), b""),
        (upgrade.as_bytes(), b""),
        (upgrade.as_bytes(), b"\x82\xff\0\0\0\0\x40\0\0\0\0\0\0\0a gibibyte"),
        (upgrade.as_bytes(), &b"\x82\x84\0\0\0\0junk".repeat(2000)),
    ];
    let visit = async |(first, second): (&[u8], &[u8])| {
        let mut stranger = TcpStream::connect(tcp).await?;
        stranger.write_all(first).await?;
        if !second.is_empty() {
            stranger.read_u8().await?;
            stranger.write_all(second).await?;
        }
        stranger.read_to_end(&mut Vec::new()).await
    };
    let strangers = futures_util::future::join_all(habits.into_iter().cycle().take(720).map(visit));
    let linking = async {
        start([a.set("peers.b.address", format!("ws://{tcp}"))]).await;
        exchange(&a, &b).await;
    };
    tokio::time::timeout(PATIENCE, async { tokio::join!(strangers, linking) })
        .await
        .expect("a stranger stays");
    assert!(b.peak_memory().unwrap() < before + (48 << 20), "{} from {before}", b.peak_memory().unwrap());
    exchange(&a, &b).await;
}
