//! The W3C trace context of a request, which its messages carry on.

use axum::http::HeaderMap;
use onceq_api::limits;
use onceq_protocol::Parts;

const PARENT: &str = "traceparent";
const STATE: &str = "tracestate";
/// The standard lets a longer `tracestate` be dropped.
const STATE_BYTES: usize = 512;

/// Tracing libraries add these headers by themselves, so nothing about them may make a send fail.
#[derive(Default)]
pub(super) struct TraceContext {
    parent: Option<String>,
    state: Option<String>,
}

impl TraceContext {
    pub(super) fn of(headers: &HeaderMap) -> Self {
        // Several parents make a list, which is malformed.
        let joined = |name| {
            let values: Result<Vec<_>, _> =
                headers.get_all(name).iter().map(|value| value.to_str()).collect();
            values.ok().map(|values| values.join(",")).filter(|text| !text.is_empty())
        };
        match joined(PARENT).filter(|text| is_parent(text)) {
            None => Self::default(),
            parent => Self { parent, state: joined(STATE).filter(|text| text.len() <= STATE_BYTES) },
        }
    }

    #[inline]
    pub(super) fn add_to<'a>(&'a self, parts: &mut Parts<'a>) {
        let Some(parent) = &self.parent else { return };
        let has =
            |parts: &Parts, wanted| parts.headers.iter().any(|(name, _)| name.eq_ignore_ascii_case(wanted));
        if has(parts, PARENT) {
            return;
        }
        let state = self.state.as_ref().filter(|_| !has(parts, STATE)).map(|state| (STATE, state));
        for (name, value) in [(PARENT, parent)].into_iter().chain(state) {
            if parts.header_bytes() + name.len() + value.len() > limits::HEADER_BYTES {
                return;
            }
            parts.headers.push((name, value));
        }
    }
}

/// A version, a trace's id, a parent's id and flags. A later version may have more after those.
fn is_parent(text: &str) -> bool {
    let fields: Vec<_> = text.splitn(5, '-').collect();
    let [version, trace, parent, flags, ref more @ ..] = fields[..] else { return false };
    let is_hex = |field: &str, digits| {
        field.len() == digits && field.bytes().all(|c| matches!(c, b'0'..=b'9' | b'a'..=b'f'))
    };
    let is_id = |field: &str, digits| is_hex(field, digits) && field.bytes().any(|c| c != b'0');
    let is_known = version != "ff" && (more.is_empty() || version != "00");
    is_known && is_hex(version, 2) && is_id(trace, 32) && is_id(parent, 16) && is_hex(flags, 2)
}
