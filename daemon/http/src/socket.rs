//! Two thin layers between hyper and a socket.

use std::{
    io::{self, IoSlice},
    net::Shutdown,
    pin::Pin,
    task::{Context, Poll, ready},
};

use axum::http::StatusCode;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};

/// Writes to a socket without owning it, so that the socket can be watched meanwhile.
pub(super) struct SharedWriter<'a>(pub(super) &'a TcpStream);

impl AsyncWrite for SharedWriter<'_> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        loop {
            ready!(self.0.poll_write_ready(cx))?;
            match self.0.try_write_vectored(slices) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                written => return Poll::Ready(written),
            }
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(socket2::SockRef::from(self.0).shutdown(Shutdown::Write))
    }
}

/// hyper answers a head that it cannot read by itself, with no body, and has no setting for that. This holds
/// such an answer back, so that a problem can be written in its place.
pub(super) struct Intercept<S> {
    pub(super) stream: S,
    pub(super) held_back: Option<StatusCode>,
    pub(super) has_written: bool,
    /// The next write may then begin within a body, which can have any bytes.
    was_cut_short: bool,
}

impl<S> Intercept<S> {
    pub(super) fn new(stream: S) -> Self {
        Self { stream, held_back: None, has_written: false, was_cut_short: false }
    }
}

/// The status of a 4xx that is a head alone, with no content type. No handler gives one.
fn bare_refusal(bytes: &[u8]) -> Option<StatusCode> {
    let status = StatusCode::from_bytes(bytes.strip_prefix(b"HTTP/1.1 ")?.get(..3)?).ok()?;
    let is_bare = |head: &str| head.ends_with("\r\n\r\n") && !head.contains("content-type");
    (status.is_client_error() && str::from_utf8(bytes).is_ok_and(is_bare)).then_some(status)
}

impl<S: AsyncRead + Unpin> AsyncRead for Intercept<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, into)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Intercept<S> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if let [head] = slices
            && !self.was_cut_short
            && let Some(status) = bare_refusal(head)
        {
            self.held_back = Some(status);
            return Poll::Ready(Ok(head.len()));
        }
        let written = ready!(Pin::new(&mut self.stream).poll_write_vectored(cx, slices))?;
        (self.has_written, self.was_cut_short) =
            (true, written < slices.iter().map(|slice| slice.len()).sum());
        Poll::Ready(Ok(written))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.held_back.is_some() {
            Poll::Ready(Ok(()))
        } else {
            Pin::new(&mut self.stream).poll_shutdown(cx)
        }
    }
}
