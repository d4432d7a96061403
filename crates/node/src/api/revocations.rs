//! The routes about revocations.

use axum::Json;
use axum::extract::State;
use careful_whisper_core::{Revocation, RevocationError, text};
use serde_json::{Value, json};

use super::Api;
use super::problem::Problem;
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

pub(super) async fn list(State(api): State<Api>) -> Result<Json<Vec<Value>>, Problem> {
    api.survey(|node| Json(node.revocations().iter().map(describe).collect())).await
}

/// The body is the signed revocation, in hex.
pub(super) async fn add(State(api): State<Api>, body: String) -> Result<Json<Value>, Problem> {
    let bytes = text::parse_hex(&body).map_err(|error| Error::Api(error.to_string()))?;
    let revocation = Revocation::from_bytes(&bytes)
        .map_err(|error| Error::from(RevocationError::from(error)))?;
    api.node.revoke(revocation.clone()).await?;
    let mut answer = describe(&revocation);
    answer["stored"] = api.node.shared.store.is_some().into();
    Ok(Json(answer))
}
