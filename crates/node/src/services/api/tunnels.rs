//! The route by which a service learns which node is behind a connection.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use tokio::time::sleep;

use super::Api;
use super::problem::Problem;
use crate::report::TunnelCaller;

/// A service can accept a connection, and ask, just before this node has seen it succeed.
const LOOKS: u32 = 20;
const LOOK_PAUSE: Duration = Duration::from_millis(5);

pub(super) async fn caller(
    State(api): State<Api>,
    Path((service, source)): Path<(String, String)>,
) -> Result<Json<TunnelCaller>, Problem> {
    let on_loopback =
        source.parse::<u16>().map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
    let source = on_loopback.or_else(|_| source.parse()).map_err(|_| {
        Problem(StatusCode::BAD_REQUEST, "the source is a port on 127.0.0.1, or IP:port".into())
    })?;
    for _ in 0..LOOKS {
        if let Some(caller) = api.node.reporter.ledger.caller(&service, source, &api.node.trust) {
            return Ok(Json(caller));
        }
        sleep(LOOK_PAUSE).await;
    }
    Err(Problem(StatusCode::NOT_FOUND, "no open tunnel to that service comes from there".into()))
}
