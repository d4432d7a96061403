//! The routes about trusted nodes.

use axum::Json;
use axum::extract::{Path, State};
use axum::response::{IntoResponse, Response};
use careful_whisper_core::{NodeId, PeerInfo};
use serde::Serialize;

use super::problem::Problem;
use super::{Api, Handles};
use crate::Error;

/// The answer about one node. `id` is null if no known ID has the prefix that was asked about.
#[derive(Serialize)]
pub(super) struct Checked {
    id: Option<NodeId>,
    trusted: bool,
    pub(super) reasons: Vec<String>,
    pub(super) peer: Option<PeerInfo>,
}

pub(super) async fn find(api: &Api, prefix: String) -> Result<Option<NodeId>, Problem> {
    // A whole ID needs no search, and so does not wait its turn.
    if let Ok(id) = prefix.parse() {
        return Ok(Some(id));
    }
    let search = move |node: &Handles| match node.trust.ids_beginning(&prefix)?.as_slice() {
        [] => Ok(None),
        [id] => Ok(Some(*id)),
        ids => Err(Error::Api(format!(
            "{} known IDs begin with {}; give more digits",
            ids.len(),
            prefix.trim()
        ))),
    };
    Ok(api.survey(search).await??)
}

pub(super) fn checked(node: &Handles, id: Option<NodeId>) -> Checked {
    let Some(known) = id else {
        let why = "no known node has an ID that begins so: it was never attested, or its record has expired";
        return Checked { id, trusted: false, reasons: vec![why.into()], peer: None };
    };
    let endpoint = node.trust.lock();
    let explanation = endpoint.explain(known, endpoint.now);
    Checked {
        id,
        trusted: explanation.trusted,
        reasons: explanation.reasons,
        peer: endpoint.peer(known, endpoint.now),
    }
}

pub(super) async fn list(State(api): State<Api>) -> Result<Response, Problem> {
    api.survey(|node| Json(node.trust.peers()).into_response()).await
}

pub(super) async fn check(
    State(api): State<Api>,
    Path(prefix): Path<String>,
) -> Result<Json<Checked>, Problem> {
    Ok(Json(checked(&api.node, find(&api, prefix).await?)))
}

pub(super) async fn reattest(
    State(api): State<Api>,
    Path(prefix): Path<String>,
) -> Result<Json<Checked>, Problem> {
    let id = find(&api, prefix).await?;
    if let Some(id) = id {
        api.node.mesh.reattest(id).await?;
    }
    Ok(Json(checked(&api.node, id)))
}
