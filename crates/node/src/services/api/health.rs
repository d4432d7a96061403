//! Liveness and readiness. Neither walks the table.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde_json::{Value, json};

use super::Api;

/// Takes the node's lock, so that a node that is stuck does not answer.
pub(super) async fn live(State(api): State<Api>) -> Json<Value> {
    drop(api.node.trust.lock());
    Json(json!({ "alive": true }))
}

pub(super) async fn ready(State(api): State<Api>) -> impl IntoResponse {
    let readiness = api.node.reporter.readiness();
    let status = if readiness.ready { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    (status, Json(readiness))
}
