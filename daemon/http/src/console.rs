//! The console's files. They are the same on every node and hold nothing of it, so they need no token.

use axum::{
    Router,
    http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, REFERRER_POLICY},
    routing::get,
};

use super::response;

/// Only the console's own files run, they reach only this node, and no text can become markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! files {
    ($($type:literal: $($name:literal),+;)+) => {
        &[$($((concat!("/console/", $name), $type, include_str!(concat!("../console/", $name))),)+)+]
    };
}

const FILES: &[(&str, &str, &str)] = files! {
    "image/svg+xml": "icon.svg";
    "text/css; charset=utf-8": "style.css";
    "text/javascript; charset=utf-8": "api.js", "dialogs.js", "dom.js", "format.js", "invite.js", "main.js",
        "calls.js", "lookup.js", "overview.js", "pages.js", "peer.js", "queue.js", "rates.js", "send.js", "sessions.js", "settings.js",
        "subscriptions.js", "failover.js";
};
const PAGE: (&str, &str, &str) = ("/", "text/html; charset=utf-8", include_str!("../console/index.html"));

pub(super) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    FILES.iter().chain([&PAGE]).fold(Router::new(), |router, &(path, content_type, text)| {
        let headers = [
            (CONTENT_SECURITY_POLICY, POLICY),
            (CACHE_CONTROL, "no-cache"),
            (REFERRER_POLICY, "same-origin"),
        ];
        router.route(path, get(async move || (headers, response::typed(content_type, text))))
    })
}
