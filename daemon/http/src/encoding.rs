//! `Content-Encoding`. A message keeps its bytes and carries it. A JSON request is decoded.

use std::io::{self, Read};

use axum::http::{HeaderMap, header::CONTENT_ENCODING};
use bytes::Bytes;
use flate2::bufread::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use onceq_api::{Code, Problem};

use super::{Failure, Result, body_memory::Share, header_text, invalid};

/// Those that a JSON request may have.
pub(super) const DECODED: &str = "gzip, deflate, zstd";
/// Each layer may decode to the limit of a request.
const MOST_LAYERS: usize = 4;
/// How much is decoded before its memory is claimed, and other requests get their turn.
const STEP_BYTES: u64 = 256 << 10;
/// 8 MiB, which is the most that HTTP allows Zstandard.
const ZSTD_WINDOW_LOG: u32 = 23;

/// The codings of a request's body, in the order in which they were applied; None if it has none.
pub(super) fn of(headers: &HeaderMap) -> Result<Option<String>> {
    let mut codings = Vec::new();
    for value in headers.get_all(CONTENT_ENCODING) {
        codings.extend(header_text("Content-Encoding", value.as_bytes())?.split(',').map(str::trim));
    }
    // Clients often put a character set here, which is no coding.
    let is_charset = |word: &str| encoding_rs::Encoding::for_label(word.as_bytes()).is_some();
    codings.retain(|word| !word.is_empty() && !word.eq_ignore_ascii_case("identity") && !is_charset(word));
    Ok((!codings.is_empty()).then(|| codings.join(", ").to_ascii_lowercase()))
}

/// `share` holds the memory of `body`, and afterwards that of the result.
pub(super) async fn decode(codings: &str, body: Bytes, share: &mut Share<'_>) -> Result<Bytes> {
    match decode_layers(codings, body.clone(), share).await {
        // Earlier releases ignored the header, so plain JSON under a wrong one is still read.
        Err(Failure(problem))
            if matches!(problem.code, Code::Invalid | Code::UnsupportedEncoding) && is_plain(&body) =>
        {
            Ok(body)
        }
        decoded => decoded,
    }
}

fn is_plain(body: &[u8]) -> bool {
    onceq_common::text::decode(&body[..body.len().min(1024)]).trim_start().starts_with('{')
}

async fn decode_layers(codings: &str, mut body: Bytes, share: &mut Share<'_>) -> Result<Bytes> {
    for (layer, coding) in codings.rsplit(", ").enumerate() {
        let damaged =
            |error| invalid(format!("the body is not the {coding} that its Content-Encoding names: {error}"));
        let Some(mut decoder) = decoder(coding, &body).map_err(damaged)?.filter(|_| layer < MOST_LAYERS)
        else {
            let detail =
                format!("cannot decode the Content-Encoding {codings:?}; use one of {DECODED}, or none");
            return Err(Problem::new(Code::UnsupportedEncoding, detail).into());
        };
        let mut decoded = Vec::new();
        while decoder.by_ref().take(STEP_BYTES).read_to_end(&mut decoded).map_err(damaged)? > 0 {
            share.grow_to(decoded.len() as u64).await?;
            tokio::task::yield_now().await;
        }
        drop(decoder);
        body = decoded.into();
    }
    Ok(body)
}

fn decoder<'a>(coding: &str, body: &'a [u8]) -> io::Result<Option<Box<dyn Read + Send + 'a>>> {
    let has_zlib_header = body
        .first_chunk()
        .is_some_and(|head| head[0] & 15 == 8 && u16::from_be_bytes(*head).is_multiple_of(31));
    Ok(Some(match coding {
        "gzip" | "x-gzip" => Box::new(MultiGzDecoder::new(body)),
        "deflate" if has_zlib_header => Box::new(ZlibDecoder::new(body)),
        // HTTP asks for the header, but some clients leave it out.
        "deflate" => Box::new(DeflateDecoder::new(body)),
        "zstd" => {
            let mut decoder = zstd::Decoder::with_buffer(body)?;
            decoder.window_log_max(ZSTD_WINDOW_LOG)?;
            Box::new(decoder)
        }
        _ => return Ok(None),
    }))
}
