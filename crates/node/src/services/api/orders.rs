//! The routes about orders.

use axum::Json;
use axum::extract::State;
use careful_whisper_core::text;
use serde::{Deserialize, Serialize};

use super::Api;
use super::problem::Problem;
use crate::Error;
use crate::services::orders::{Delivery, Kind, Receipt, Rollout};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Parcel {
    pub(super) kind: Kind,
    pub(super) delivery: Delivery,
    /// In hex.
    pub(super) order: String,
}

/// A refusal is an answer, and so has status 200.
pub(super) async fn take(State(api): State<Api>, body: String) -> Result<Json<Receipt>, Problem> {
    let bad = |why: String| Error::Api(text::printable(&why));
    let Parcel { kind, delivery, order } =
        serde_json::from_str(&body).map_err(|it| bad(it.to_string()))?;
    let order = text::parse_hex(&order).map_err(|it| bad(it.to_string()))?;
    Ok(Json(api.node.desk.receive(kind, order, delivery).await))
}

pub(super) async fn rollout(State(api): State<Api>) -> Result<Json<Rollout>, Problem> {
    api.survey(|node| Json(node.desk.rollout())).await
}
