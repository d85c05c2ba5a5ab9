//! Where onceq meets other programs, and people's slips.

mod commands;
mod process;
mod requests;
mod tls;

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::support::*;

/// `line` is a method and a path.
fn raw(line: &str, body: &str) -> String {
    format!("{line} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n{body}", body.len())
}

async fn open(node: &Node, request: &str) -> TcpStream {
    let mut stream = TcpStream::connect(node.http).await.unwrap();
    stream.write_all(request.as_bytes()).await.unwrap();
    stream
}

/// Sends as `nc -N` does, and gives all that comes back.
async fn half_closed(node: &Node, request: &str) -> String {
    let (mut stream, mut answer) = (open(node, request).await, String::new());
    stream.shutdown().await.unwrap();
    tokio::time::timeout(PATIENCE, stream.read_to_string(&mut answer)).await.unwrap().unwrap();
    answer
}

/// The status and JSON of the last response in `answer`.
fn parsed(answer: &str) -> (u16, Value) {
    let (head, body) = answer.rsplit_once("\r\n\r\n").unwrap_or_else(|| panic!("no answer: {answer:?}"));
    let (status, _) = head.rsplit_once("HTTP/1.1 ").unwrap().1.split_once(' ').unwrap();
    (status.parse().unwrap(), serde_json::from_str(body).unwrap_or_else(|_| panic!("no JSON: {answer:?}")))
}
