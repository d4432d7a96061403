//! The API's routes.

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use careful_whisper_core::{NodeId, PeerInfo, Revocation, RevocationError, text};
use serde::Serialize;
use serde_json::json;

use crate::{Error, Node};

pub(super) fn router(node: Node) -> Router {
    Router::new()
        .route("/v1/status", get(async |State(node): State<Node>| Json(node.status())))
        .route("/v1/peers", get(async |State(node): State<Node>| Json(node.peers())))
        .route("/v1/peers/{id}", get(peer))
        .route("/v1/peers/{id}/attest", post(reattest))
        .route("/v1/refusals", get(async |State(node): State<Node>| Json(node.refusals())))
        .route("/v1/revocations", get(revocations).post(revoke))
        .with_state(node)
}

struct Problem(StatusCode, String);

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        let status = match error {
            Error::Api(_) | Error::Revocation(_) => StatusCode::BAD_REQUEST,
            Error::Connection(_) => StatusCode::BAD_GATEWAY,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self(status, error.to_string())
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.0, Json(json!({ "error": self.1 }))).into_response()
    }
}

/// The answer about one node. `id` is null if no known ID has the prefix that was asked about.
#[derive(Serialize)]
struct Checked {
    id: Option<NodeId>,
    trusted: bool,
    reasons: Vec<String>,
    peer: Option<PeerInfo>,
}

fn find(node: &Node, prefix: &str) -> Result<Option<NodeId>, Error> {
    match node.ids_beginning(prefix)?.as_slice() {
        [] => Ok(None),
        [id] => Ok(Some(*id)),
        ids => Err(Error::Api(format!(
            "{} known IDs begin with {}; give more digits",
            ids.len(),
            prefix.trim()
        ))),
    }
}

fn checked(node: &Node, id: Option<NodeId>) -> Json<Checked> {
    let Some(known) = id else {
        let reasons = vec!["no known node has an ID that begins so: it was never attested, or its record has expired".into()];
        return Json(Checked { id, trusted: false, reasons, peer: None });
    };
    let state = node.shared.lock();
    let explanation = state.endpoint.explain(known, state.now);
    Json(Checked {
        id,
        trusted: explanation.trusted,
        reasons: explanation.reasons,
        peer: state.endpoint.peer(known, state.now),
    })
}

async fn peer(
    State(node): State<Node>,
    Path(prefix): Path<String>,
) -> Result<Json<Checked>, Problem> {
    Ok(checked(&node, find(&node, &prefix)?))
}

async fn reattest(
    State(node): State<Node>,
    Path(prefix): Path<String>,
) -> Result<Json<Checked>, Problem> {
    let id = find(&node, &prefix)?;
    if let Some(id) = id {
        node.reattest(id).await?;
    }
    Ok(checked(&node, id))
}

fn describe(revocation: &Revocation) -> serde_json::Value {
    json!({
        "signer": revocation.signer(),
        "issued_at": revocation.issued_at(),
        "is_list": revocation.is_list(),
        "targets": revocation.targets().map(ToString::to_string).collect::<Vec<_>>(),
        "signed": hex::encode(revocation.as_bytes()),
    })
}

async fn revocations(State(node): State<Node>) -> Json<Vec<serde_json::Value>> {
    Json(node.revocations().iter().map(describe).collect())
}

/// The body is the signed revocation, in hex.
async fn revoke(
    State(node): State<Node>,
    body: String,
) -> Result<Json<serde_json::Value>, Problem> {
    let bytes = text::parse_hex(&body).map_err(|error| Error::Api(error.to_string()))?;
    let revocation = Revocation::from_bytes(&bytes)
        .map_err(|error| Error::from(RevocationError::from(error)))?;
    node.revoke(revocation.clone()).await?;
    let mut answer = describe(&revocation);
    answer["stored"] = node.shared.store.is_some().into();
    Ok(Json(answer))
}
