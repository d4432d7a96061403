//! Tunnels, which carry an unmodified application's TCP connections between trusted nodes.
//!
//! One node [exposes](crate::Builder::expose) a local service by name, and another
//! [forwards](crate::Builder::forward) a local port to it. An application that speaks TLS itself can use
//! [`server_config`](crate::Node::server_config) and [`client_config`](crate::Node::client_config) in their place.
//!
//! ```
//! use careful_whisper_node::tunnel::{Admit, Expose, Forward};
//! use tokio::io::{AsyncReadExt, AsyncWriteExt};
//! use tokio::net::{TcpListener, TcpStream};
//! # use careful_whisper_node::evidence::emulate::{Guest, Vendor};
//! # use careful_whisper_node::{Node, Platform, Policy, evidence::Registry};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let vendor = Vendor::generate(&Platform::TDX)?;
//! # let rule = vendor.allow_rule(&Guest::new("code", ""))?;
//! # let text = format!("network = \"example\"\n[[allow]]\nname = \"app\"\n{rule}");
//! # let policy = Policy::parse(&text, &Registry::built_in().schemas())?;
//! # let [first, second] = ["1", "2"].map(|machine| vendor.attester(&Guest::new("code", machine)));
//! let database = TcpListener::bind("127.0.0.1:0").await?;
//! let server = Node::builder(policy.clone())
//!     .attester(first?)
//!     .listen("127.0.0.1:0".parse()?)
//!     .expose(Expose::new("db", database.local_addr()?.into(), Admit::rules(["app"])))
//!     .start()
//!     .await?;
//! let forward = Forward::new("db", "127.0.0.1:0".parse()?, Admit::node(server.id()));
//! let client = Node::builder(policy)
//!     .attester(second?)
//!     .forward(forward.address(server.addresses()[0].clone()))
//!     .start()
//!     .await?;
//!
//! let mut near = TcpStream::connect(client.forwards()[0]).await?;
//! near.write_u8(7).await?;
//! assert_eq!(database.accept().await?.0.read_u8().await?, 7);
//! # Ok(()) }
//! ```

mod expose;
mod forward;
mod member;
mod relay;
mod settings;
mod streams;
mod wire;

use std::net::SocketAddr;
use std::sync::Arc;

/// The version of rustls whose configurations [`Node`](crate::Node) gives.
pub use rustls;
pub use settings::{Expose, Forward};

use crate::mesh::{Mesh, Protocol};
use crate::tasks::Tasks;
pub use crate::trust::Admit;
use crate::trust::Trust;
use crate::{Error, net};
use expose::Services;
use forward::Forwarder;

#[derive(Default)]
pub(crate) struct Options {
    pub(crate) exposes: Vec<Expose>,
    pub(crate) forwards: Vec<Forward>,
}

pub(crate) struct Started {
    /// The far end of other nodes' tunnels, for the mesh to hand connections to.
    pub(crate) protocol: Arc<dyn Protocol>,
    /// Where the forwards listen, in their order.
    pub(crate) forwards: Vec<SocketAddr>,
}

pub(crate) fn start(
    options: Options,
    mesh: &Arc<Mesh>,
    trust: &Trust,
    tasks: &Tasks,
) -> Result<Started, Error> {
    let protocol = Arc::new(Services::new(options.exposes, mesh, trust)?);
    // All are bound before any is served, so that a start that fails has carried no traffic.
    let mut bound = Vec::new();
    for forward in options.forwards {
        forward.check(&trust.policy())?;
        let fault = |error| Error::Listen { address: forward.listen.into(), error };
        let listener = net::listen_tcp(forward.listen).map_err(fault)?;
        bound.push((listener.local_addr().map_err(fault)?, listener, forward));
    }
    let mut forwards = Vec::new();
    for (listen, listener, forward) in bound {
        let service = &forward.service;
        if !listen.ip().is_loopback() {
            tracing::warn!(%service, %listen, "this forward is not on loopback: whoever reaches it acts as this node");
        }
        tracing::info!(%service, %listen, "forwarding a port");
        tasks.spawn(Forwarder::new(forward, mesh, trust).listen(listener, tasks.clone()));
        forwards.push(listen);
    }
    Ok(Started { protocol, forwards })
}
