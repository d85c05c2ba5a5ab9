//! One bare connection that never retries. A load generator shares its cores with the node that it
//! measures, and a pooled request costs it about as much as the node spends on the answer.

use std::io::Write;

use http::Uri;
use hyper_rustls::{HttpsConnector, MaybeHttpsStream};
use hyper_util::{client::legacy::connect::HttpConnector, rt::TokioIo};
use onceq_api::Problem;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};
use tower_service::Service;

use crate::{
    Client, Error,
    transport::{ANSWER_BYTES, ANSWER_PATIENCE, root_cause},
};

const HEAD_BYTES: usize = 64 << 10;

pub struct Pipe {
    stream: TokioIo<MaybeHttpsStream<TokioIo<TcpStream>>>,
    url: String,
    base_path: String,
    /// The header lines that every request has.
    common: Vec<u8>,
    buffer: Vec<u8>,
}

impl Client {
    #[doc(hidden)]
    pub async fn pipe(&self) -> Result<Pipe, Error> {
        let url = self.transport.at_active().await.url.clone();
        let uri: Uri = url.parse().map_err(|_| Error::Invalid(format!("{url:?} is not a URL")))?;
        let mut connector: HttpsConnector<HttpConnector> = self.transport.connector.clone();
        let stream = connector.call(uri.clone()).await;
        let stream =
            stream.map_err(|error| Error::Unreachable { url: url.clone(), cause: root_cause(&*error) })?;
        let mut common =
            format!("host: {}\r\n", uri.authority().map_or("", |host| host.as_str())).into_bytes();
        if let Some(token) = &self.transport.authorization {
            common.extend([b"authorization: ", token.as_bytes(), b"\r\n"].concat());
        }
        let base_path = uri.path().trim_end_matches('/').into();
        Ok(Pipe { stream: TokioIo::new(stream), url, base_path, common, buffer: Vec::new() })
    }
}

impl Pipe {
    /// Gives the body of a successful answer. `header` is a name and a value, which must be fit for HTTP.
    pub async fn post(
        &mut self,
        path: &str,
        header: Option<(&str, &str)>,
        body: &[u8],
    ) -> Result<&[u8], Error> {
        let exchanged = timeout(ANSWER_PATIENCE, self.exchange(path, header, body)).await;
        let doubt = |cause: String| Error::InDoubt { url: self.url.clone(), cause };
        let (status, head) = exchanged
            .map_err(|_| doubt("it took too long".into()))?
            .map_err(|error| doubt(error.to_string()))?;
        let answer = &self.buffer[head..];
        if status == 200 {
            return Ok(answer);
        }
        Err(match serde_json::from_slice::<Problem>(answer) {
            Ok(problem) if status == 503 => doubt(problem.detail),
            Ok(problem) => Error::Refused(problem),
            Err(_) => doubt(format!("its answer, with status {status}, is not onceq's; is the URL right?")),
        })
    }

    /// Leaves the answer in the buffer, and gives its status and the length of its head.
    async fn exchange(
        &mut self,
        path: &str,
        header: Option<(&str, &str)>,
        body: &[u8],
    ) -> std::io::Result<(u16, usize)> {
        let Self { stream, buffer, base_path, .. } = self;
        buffer.clear();
        Write::write_fmt(
            buffer,
            format_args!("POST {base_path}{path} HTTP/1.1\r\ncontent-length: {}\r\n", body.len()),
        )?;
        if let Some((name, value)) = header {
            Write::write_fmt(buffer, format_args!("{name}: {value}\r\n"))?;
        }
        buffer.extend(self.common.iter().chain(b"\r\n"));
        stream.write_all_buf(&mut bytes::Buf::chain(&buffer[..], body)).await?;
        stream.flush().await?;

        buffer.clear();
        let mut head = None;
        loop {
            head = head.map_or_else(|| read_head(buffer), |head| Ok(Some(head)))?;
            match head {
                Some(Head { status, length, body }) if buffer.len() >= length + body => {
                    return Ok((status, length));
                }
                Some(Head { length, body, .. }) => buffer.reserve(length + body - buffer.len()),
                None => buffer.reserve(4096),
            }
            if stream.read_buf(buffer).await? == 0 {
                return Err(std::io::Error::other("it closed the connection"));
            }
        }
    }
}

#[derive(Clone, Copy)]
struct Head {
    status: u16,
    length: usize,
    body: usize,
}

fn read_head(bytes: &[u8]) -> std::io::Result<Option<Head>> {
    let mut headers = [httparse::EMPTY_HEADER; 32];
    let mut response = httparse::Response::new(&mut headers);
    let length = match response.parse(bytes).map_err(std::io::Error::other)? {
        httparse::Status::Complete(length) => length,
        httparse::Status::Partial if bytes.len() < HEAD_BYTES => return Ok(None),
        httparse::Status::Partial => return Err(std::io::Error::other("its answer's head has no end")),
    };
    let declared = response.headers.iter().find(|header| header.name.eq_ignore_ascii_case("content-length"));
    let body = declared.and_then(|header| str::from_utf8(header.value).ok()?.parse().ok());
    let body = body
        .filter(|body| *body <= ANSWER_BYTES)
        .ok_or_else(|| std::io::Error::other("its answer has no length"))?;
    Ok(Some(Head { status: response.code.unwrap_or(0), length, body }))
}
