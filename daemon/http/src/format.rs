//! Whether a list of messages is in JSON or in CBOR.

use axum::http::{HeaderMap, header};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Format {
    Json,
    Cbor,
}

impl Format {
    pub(super) fn media_type(self) -> &'static str {
        match self {
            Self::Json => "application/json",
            Self::Cbor => "application/cbor",
        }
    }

    fn is_named_by(self, item: &str) -> bool {
        item.split(';').next().is_some_and(|name| name.trim().eq_ignore_ascii_case(self.media_type()))
    }

    /// JSON needs no label, since curl and others give it a wrong one.
    pub(super) fn of_body(headers: &HeaderMap) -> Self {
        let label = headers.get(header::CONTENT_TYPE).and_then(|label| label.to_str().ok());
        if label.is_some_and(|label| Self::Cbor.is_named_by(label)) { Self::Cbor } else { Self::Json }
    }

    /// CBOR if `Accept` names it, and does not prefer JSON.
    pub(super) fn of_answer(headers: &HeaderMap) -> Self {
        let weight = |format: Self| {
            let lists = headers.get_all(header::ACCEPT).iter().filter_map(|list| list.to_str().ok());
            let item = lists.flat_map(|list| list.split(',')).find(|item| format.is_named_by(item));
            let given =
                |item: &str| item.split(';').find_map(|part| part.trim().strip_prefix("q=")?.parse().ok());
            item.map_or(0.0, |item| given(item).unwrap_or(1.0))
        };
        let cbor: f32 = weight(Self::Cbor);
        if cbor > 0.0 && cbor >= weight(Self::Json) { Self::Cbor } else { Self::Json }
    }
}
