//! The local HTTP API on the node's unix socket, and a client for it.

mod client;
mod routes;
mod socket;

pub use client::Client;
pub(crate) use socket::Socket;

use crate::Node;

pub(crate) async fn serve(node: Node, socket: Socket) {
    let Socket { listener, file: _file } = socket;
    if let Err(error) = axum::serve(listener, routes::router(node)).await {
        tracing::error!("the local API has stopped: {error}");
    }
}
