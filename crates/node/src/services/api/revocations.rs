//! The routes about revocations.

use axum::Json;
use axum::extract::State;
use careful_whisper_core::{Revocation, RevocationError, RevocationState, text};
use serde_json::{Value, json};

use super::problem::Problem;
use super::{Api, Handles};
use crate::Error;

fn describe(revocation: &Revocation) -> Value {
    json!({
        "signer": revocation.signer(),
        "issued_at": revocation.issued_at(),
        "is_list": revocation.is_list(),
        "targets": revocation.targets().map(ToString::to_string).collect::<Vec<_>>(),
        "signed": hex::encode(revocation.as_bytes()),
    })
}

/// Those in force.
pub(super) async fn list(State(api): State<Api>) -> Result<Json<Vec<Value>>, Problem> {
    api.survey(|node| {
        let in_force =
            states(node).into_iter().filter(|(_, state)| *state == RevocationState::InForce);
        Json(in_force.map(|(revocation, _)| describe(&revocation)).collect())
    })
    .await
}

/// All that the node holds, each with what it does here.
pub(super) async fn list_held(State(api): State<Api>) -> Result<Json<Vec<Value>>, Problem> {
    let with_state = |(revocation, state)| {
        let mut described = describe(&revocation);
        described["state"] = json!(state);
        described
    };
    api.survey(move |node| Json(states(node).into_iter().map(with_state).collect())).await
}

fn states(node: &Handles) -> Vec<(Revocation, RevocationState)> {
    node.trust.lock().revocation_states().map(|(one, state)| (one.clone(), state)).collect()
}

/// The body is the signed revocation, in hex.
pub(super) async fn add(State(api): State<Api>, body: String) -> Result<Json<Value>, Problem> {
    let bytes = text::parse_hex(&body).map_err(|error| Error::Api(error.to_string()))?;
    let revocation = Revocation::from_bytes(&bytes)
        .map_err(|error| Error::from(RevocationError::from(error)))?;
    api.node.trust.revoke(revocation.clone())?;
    // It is in force and spreading, so a store that fails does not make the request fail.
    let saved = api.node.persistence.save().await;
    let mut answer = describe(&revocation);
    answer["stored"] = (api.node.persistence.has_store() && saved.is_ok()).into();
    if let Err(error) = saved {
        answer["store_error"] = error.to_string().into();
    }
    Ok(Json(answer))
}
