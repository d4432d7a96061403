//! What every request passes through, for the sake of browsers above all.

use std::net::IpAddr;

use axum::extract::{Request, State};
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE, HOST};
use axum::http::uri::Authority;
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use careful_whisper_core::text::printable;

use super::problem::Problem;

const HEADERS: [(&str, &str); 5] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
         connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
         require-trusted-types-for 'script'; trusted-types 'none'",
    ),
    ("x-content-type-options", "nosniff"),
    ("cross-origin-resource-policy", "same-origin"),
    ("referrer-policy", "no-referrer"),
    ("cache-control", "no-store"),
];

/// By which host names a listener may be called.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Hosts {
    Any,
    /// Only `localhost` and IP addresses, for a listener on loopback.
    Loopback,
}

pub(super) async fn guard(State(hosts): State<Hosts>, request: Request, next: Next) -> Response {
    let has_dns_name = request.headers().get_all(HOST).iter().any(is_rebindable);
    let mut response = if hosts == Hosts::Loopback && has_dns_name {
        let why = "this listener is on loopback: call it by `localhost` or by an IP address";
        Problem(StatusCode::MISDIRECTED_REQUEST, why.into()).into_response()
    } else {
        with_json_errors(next.run(request).await).await
    };
    for (name, value) in HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

/// Whether this is a DNS name, which a web site could point at loopback to read the answers.
fn is_rebindable(host: &HeaderValue) -> bool {
    !Authority::try_from(host.as_bytes()).is_ok_and(|authority| {
        let host = authority.host();
        host.eq_ignore_ascii_case("localhost")
            || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    })
}

/// Gives the framework's own refusals the form of ours.
async fn with_json_errors(response: Response) -> Response {
    let is_json =
        response.headers().get(CONTENT_TYPE).is_some_and(|kind| kind == "application/json");
    if is_json || !response.status().is_client_error() {
        return response;
    }
    let (mut head, body) = response.into_parts();
    let why = match axum::body::to_bytes(body, 4096).await {
        Ok(text) if !text.is_empty() => printable(&String::from_utf8_lossy(&text)),
        _ => format!("{}; /v1/openapi.json lists the routes", head.status),
    };
    head.headers.remove(CONTENT_TYPE);
    head.headers.remove(CONTENT_LENGTH);
    (head.headers, Problem(head.status, why)).into_response()
}
