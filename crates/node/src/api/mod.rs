//! The local HTTP API on the node's unix socket, and a client for it.

mod client;
mod routes;
mod socket;

pub use client::Client;
pub(crate) use socket::Socket;

use crate::{Builder, Config, Error, Node};

#[derive(Debug, Clone, Default, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {}

#[derive(Default)]
pub(crate) struct Options;

pub(crate) fn configure(builder: Builder, _: &Config) -> Result<Builder, Error> {
    Ok(builder)
}

pub(crate) async fn start(node: &Node, socket: Option<Socket>, _: Options) -> Result<(), Error> {
    if let Some(socket) = socket {
        node.shared.spawn(serve(node.borrowed(), socket));
    }
    Ok(())
}

async fn serve(node: Node, socket: Socket) {
    let Socket { listener, file: _file } = socket;
    if let Err(error) = axum::serve(listener, routes::router(node)).await {
        tracing::error!("the local API has stopped: {error}");
    }
}
