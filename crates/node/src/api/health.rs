//! Liveness and readiness. Neither walks the table.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::Serialize;
use serde_json::{Value, json};

use super::Api;
use crate::status;

#[derive(Serialize)]
pub(super) struct Readiness {
    pub(super) ready: bool,
    reason: String,
}

impl Readiness {
    pub(super) fn of(api: &Api) -> Self {
        let (ready, reason) = match status::lapsed(&api.node.shared) {
            Some(warning) => (false, warning),
            None => {
                let (ready, reason) = joining(api);
                (ready, reason.into())
            }
        };
        Self { ready, reason }
    }
}

/// Refusals play no part here, since any stranger can cause one.
fn joining(api: &Api) -> (bool, &'static str) {
    let shared = &api.node.shared;
    let state = shared.lock();
    let endpoint = &state.endpoint;
    if state.links.len() > 0 || endpoint.peer(shared.id, state.now).is_some() {
        (true, "it has joined the network")
    } else if !endpoint.config().gossip {
        (true, "it does not gossip, so there is nothing to join")
    } else if endpoint.trusted_count() > 0 {
        (false, "it trusts other nodes, and has no sign that any of them trusts it")
    } else if shared.seeds.is_empty() {
        (true, "it is alone, and has no seeds")
    } else if api.started.elapsed() < shared.limits.timeout {
        (false, "it is trying its seeds")
    } else {
        // Where all nodes share one list of seeds, the first has nobody to join.
        (true, "it is alone: no seed has led to a node that it trusts")
    }
}

/// Takes the node's lock, so that a node that is stuck does not answer.
pub(super) async fn live(State(api): State<Api>) -> Json<Value> {
    drop(api.node.shared.lock());
    Json(json!({ "alive": true }))
}

pub(super) async fn ready(State(api): State<Api>) -> (StatusCode, Json<Readiness>) {
    let readiness = Readiness::of(&api);
    let status = if readiness.ready { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    (status, Json(readiness))
}
