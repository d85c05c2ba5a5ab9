//! A peer that has a trusted key, but does not follow the protocol.

use std::sync::Arc;

use base64::{Engine, engine::general_purpose::STANDARD};
use onceq_protocol::{BootId, Credit, Frame, Hello, StoreId};
use quinn::{Connection, ConnectionError, SendStream, crypto::rustls::QuicClientConfig};
use rustls::{
    DigitallySignedStruct, Error, SignatureScheme,
    client::{AlwaysResolvesClientRawPublicKeys, danger::*},
    pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime},
    sign::CertifiedKey,
};

use super::*;

#[derive(Debug)]
struct BelievesAnyone;

impl ServerCertVerifier for BelievesAnyone {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        unreachable!("QUIC has only TLS 1.3")
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }

    fn requires_raw_public_keys(&self) -> bool {
        true
    }
}

/// Dials `to`, showing the public key of `claimed` and signing with the secret key of `signer`.
async fn connect(
    to: &Node,
    claimed: &Node,
    signer: &Node,
    alpn: &str,
) -> Result<Connection, ConnectionError> {
    let file = std::fs::read_to_string(signer.home.join("node.key")).unwrap();
    let der =
        |prefix: &str, key: &str| [prefix, key].map(|part| STANDARD.decode(part.trim()).unwrap()).concat();
    let secret = PrivatePkcs8KeyDer::from(der("MC4CAQAwBQYDK2VwBCIEIA==", file.split_once(':').unwrap().1));
    #[allow(deprecated, reason = "it is the provider that nodes use")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let key = provider.key_provider.load_private_key(secret.into()).unwrap();
    let own = CertifiedKey::new(vec![der("MCowBQYDK2VwAyEA", &claimed.key).into()], key);
    let mut tls = rustls::ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])
        .unwrap()
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(BelievesAnyone))
        .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(own.into())));
    tls.alpn_protocols = vec![alpn.into()];
    let config = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls).unwrap()));
    quinn::Endpoint::client(([127, 0, 0, 1], 0).into())
        .unwrap()
        .connect_with(config, to.link, "onceq")
        .unwrap()
        .await
}

fn framed(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

fn hello(version: u32) -> Vec<u8> {
    let (store, boot, credit) = (StoreId(1), BootId(1), Credit::default());
    let mut hello = Vec::new();
    Frame::Hello(Hello {
        takes_compressed: false,
        calls: None,
        has_routes: false,
        takes_summaries: false,
        takes_revisions: false,
        version,
        oldest_version: version,
        store,
        boot,
        clock: 0,
        max_message_size: 0,
        credit,
    })
    .encode(&mut hello);
    hello
}

async fn link(to: &Node, rogue: &Node, version: u32) -> (Connection, (SendStream, quinn::RecvStream)) {
    let connection = connect(to, rogue, rogue, "onceq/1").await.unwrap();
    let mut control = connection.open_bi().await.unwrap();
    control.0.write_all(&framed(&hello(version))).await.unwrap();
    (connection, control)
}

async fn why_closed(connection: &Connection) -> String {
    tokio::time::timeout(PATIENCE, connection.closed()).await.expect("the link stays up").to_string()
}

async fn hub_and_rogue(lab: &Lab) -> (Node, Node, Relay, Node) {
    let (mut a, mut b, relay) = lab.planned_pair();
    let rogue = lab.node("rogue");
    start([b.trust(&rogue), &mut a]).await;
    (a, b, relay, rogue)
}

#[tokio::test]
async fn a_public_key_without_its_secret_opens_no_link() {
    let lab = Lab::new();
    let (a, b, _relay, rogue) = hub_and_rogue(&lab).await;
    let ended = match connect(&b, &a, &rogue, "onceq/1").await {
        Ok(connection) => connection.closed().await,
        Err(error) => error,
    };
    assert!(matches!(ended, ConnectionError::ConnectionClosed(_)), "{ended}");
}

#[tokio::test]
async fn a_malformed_or_oversized_frame_ends_the_link_and_harms_no_other() {
    let lab = Lab::new();
    let (a, b, _relay, rogue) = hub_and_rogue(&lab).await;
    let many_marks =
        [&b"\x82\x01\x81\x86\x61q\x82\x01\x01\x01\x00\x00\xf4\x9a\x7f\xff\xff\xff"[..], &[1; 9000]].concat();
    // In Zstandard, a gibibyte of zeros: blocks that each repeat one byte 128 Ki times.
    let bomb =
        [&b"\x28\xb5\x2f\xfd\x00\x38"[..], &b"\x02\x00\x10\x00".repeat(8191), b"\x03\x00\x10\x00"].concat();
    let compressed =
        |length: u32, bytes: &[u8]| [&(1 << 31 | length).to_be_bytes()[..], &framed(bytes)].concat();
    for (bytes, why) in [
        (u32::MAX.to_be_bytes().to_vec(), "exceeds the limit"),
        (framed(b""), "malformed"),
        (framed(&random_bytes(5000)), "malformed"),
        (framed(&[0x81; 1 << 20]), "malformed"),
        (framed(&many_marks), "too many entries"),
        (compressed(64 << 20, &bomb), "exceeds the limit"),
        (compressed(1 << 20, &bomb), "malformed compressed frame"),
        (compressed(100, &bomb), "larger than what it holds"),
        (compressed(9000, &random_bytes(5000)), "malformed compressed frame"),
    ] {
        let (connection, _control) = link(&b, &rogue, 1).await;
        let mut lane = connection.open_uni().await.unwrap();
        drop(lane.write_all(&bytes).await);
        let ended = why_closed(&connection).await;
        assert!(ended.contains(why), "{ended}");
    }
    assert!(b.peak_memory().unwrap() < 100 << 20);
    let (connection, _control) = link(&b, &rogue, 99).await;
    assert!(why_closed(&connection).await.contains("no protocol version in common"));
    assert_eq!(a.send("q@b?until=delivered", "m1").await["state"], "delivered");
}

#[tokio::test]
async fn a_malformed_record_of_the_compact_format_ends_the_link() {
    let lab = Lab::new();
    let (a, b, _relay, rogue) = hub_and_rogue(&lab).await;
    let number = |number: u64| (number | 3 << 62).to_be_bytes().to_vec();
    let [plain, patch, large] =
        [0, 2, 3].map(|record| move |length: usize| number((length as u64) << 2 | record));
    let resumed = |size, offset| [large(1), vec![7; 8], number(size), number(offset), vec![0]].concat();
    let greeting = [plain(hello(1).len()), hello(1)].concat();
    for (offers, bytes, why) in [
        (1 << 40, Vec::new(), "too many messages"),
        (0, plain(1 << 40), "exceeds the limit"),
        (0, [patch(3), vec![1, 9 << 3, 0]].concat(), "malformed patch"),
        (0, [large(9000), vec![0; 10]].concat(), "malformed large message"),
        (0, resumed(10, 11), "malformed large message"),
        (0, resumed(1 << 61, 0), "exceeds the limit"),
        (0, [resumed(10, 0), plain(11)].concat(), "malformed piece"),
        (0, [resumed(10, 0), patch(5)].concat(), "malformed piece"),
        (0, [resumed(3, 0), plain(3), vec![0; 3]].concat(), "malformed frame"),
        // One whose start is not there is passed over.
        (0, [resumed(10, 7), plain(3), vec![0; 3], plain(1 << 40)].concat(), "exceeds the limit"),
    ] {
        let connection = connect(&b, &rogue, &rogue, "onceq/2").await.unwrap();
        let mut control = connection.open_bi().await.unwrap();
        control.0.write_all(&[greeting.clone(), number(offers), bytes].concat()).await.unwrap();
        let ended = why_closed(&connection).await;
        assert!(ended.contains(why), "{ended} is not {why}");
    }
    assert_eq!(a.send("q@b?until=delivered", "m1").await["state"], "delivered");
}

#[tokio::test]
async fn frames_that_never_end_on_every_stream_take_bounded_memory() {
    let lab = Lab::new();
    let (a, b, _relay, rogue) = hub_and_rogue(&lab).await;
    let (connection, _control) = link(&b, &rogue, 1).await;
    let unfinished =
        bytes::Bytes::from([&(16u32 << 20).to_be_bytes()[..], &vec![0; (16 << 20) - 1]].concat());
    for _ in 0..64 {
        let (mut lane, bytes) = (connection.open_uni().await.unwrap(), unfinished.clone());
        tokio::spawn(async move {
            drop(lane.write_chunk(bytes).await);
            lane.stopped().await
        });
    }
    // It takes no more once the connection's window is shut.
    eventually("the node has taken all that it will", async || connection.stats().udp_tx.bytes > 24 << 20)
        .await;
    assert_eq!(a.send("q@b?until=delivered", random_bytes(1 << 20)).await["state"], "delivered");
    assert!(connection.stats().udp_tx.bytes < 100 << 20 && b.peak_memory().unwrap() < 128 << 20);
}

#[tokio::test]
async fn a_peer_whose_release_has_no_calls_is_sent_none() {
    let lab = Lab::new();
    let (_a, b, _relay, rogue) = hub_and_rogue(&lab).await;
    let _link = link(&b, &rogue, 1).await;
    let answer = b.request("POST /v1/services/gate@rogue/call?timeout=90s", &[], "").await;
    answer.refused(503, "not_run", "a release that has no calls");
    assert_eq!(b.metric("frames_sent_total{frame=\"call").await, 0.0);
}
