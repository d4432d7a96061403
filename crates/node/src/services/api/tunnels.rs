//! The route by which a service learns which node is behind a connection.

use std::time::Duration;

use axum::Json;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use tokio::time::sleep;

use super::Api;
use super::problem::Problem;
use crate::report::TunnelCaller;

/// A service can accept a connection, and ask, just before this node has seen it succeed.
const LOOKS: u32 = 20;
const LOOK_PAUSE: Duration = Duration::from_millis(5);

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Parameters {
    service: Option<String>,
}

pub(super) async fn caller(
    State(api): State<Api>,
    Path(port): Path<u16>,
    Query(Parameters { service }): Query<Parameters>,
) -> Result<Json<TunnelCaller>, Problem> {
    for _ in 0..LOOKS {
        let mut callers = api.node.reporter.ledger.callers(port);
        callers.retain(|caller| service.as_ref().is_none_or(|name| *name == caller.service));
        match (callers.pop(), callers.is_empty()) {
            (None, _) => sleep(LOOK_PAUSE).await,
            (Some(caller), true) => return Ok(Json(caller)),
            (Some(_), false) => {
                let why = "several tunnels come from that port; add ?service=NAME";
                return Err(Problem(StatusCode::CONFLICT, why.into()));
            }
        }
    }
    Err(Problem(StatusCode::NOT_FOUND, "no open tunnel comes from that port".into()))
}
