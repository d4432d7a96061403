//! Tunnels, which carry an unmodified application's TCP connections between trusted nodes.
//!
//! One node [exposes](Builder::expose) a local service by name, and another
//! [forwards](Builder::forward) a local port to it. An application that speaks TLS itself can use
//! [`Node::server_config`] and [`Node::client_config`] in their place.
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

mod admit;
mod expose;
mod forward;
mod member;
mod relay;
mod settings;
mod wire;

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, OnceLock};

pub use admit::Admit;
use careful_whisper_core::{Address, NodeId};
pub(crate) use expose::serve;
/// The version of rustls whose configurations [`Node`] gives.
pub use rustls;
pub use settings::{Expose, Forward};
pub(crate) use settings::{ExposeSettings, ForwardSettings, configure};
use tokio::sync::Semaphore;

use crate::shared::{Shared, lock};
use crate::{Builder, Error, Node, net};

/// The peers that can wait to be attested for a rule with `direct = true`.
const MAX_AWAITED: usize = 4096;

#[derive(Default)]
pub(crate) struct Tunnels {
    /// Each with its free places.
    services: Vec<(Expose, Semaphore)>,
    forwards: Vec<Forward>,
    bound: OnceLock<Vec<SocketAddr>>,
    /// Trusted peers that were told to come for a meeting, which would not attest them by itself.
    awaited: Mutex<BTreeSet<NodeId>>,
}

impl Tunnels {
    fn await_attestation(&self, peer: NodeId) {
        let mut awaited = lock(&self.awaited);
        if awaited.len() >= MAX_AWAITED {
            awaited.pop_first();
        }
        awaited.insert(peer);
    }

    /// Whether the meeting that `peer` now begins has to attest it.
    pub(crate) fn awaits_attestation(&self, peer: NodeId) -> bool {
        lock(&self.awaited).remove(&peer)
    }
}

impl Builder {
    /// Lets other nodes reach a local service, through the port that this node listens on.
    pub fn expose(mut self, expose: Expose) -> Self {
        let places = Semaphore::new((expose.connections as usize).min(Semaphore::MAX_PERMITS));
        self.tunnels.services.push((expose, places));
        self
    }

    /// Opens a local port that leads to a service on another node.
    pub fn forward(mut self, forward: Forward) -> Self {
        self.tunnels.forwards.push(forward);
        self
    }
}

impl Node {
    /// Where its forwards listen, in the order given, with the ports that they were given.
    pub fn forwards(&self) -> &[SocketAddr] {
        self.shared.tunnels.bound.get().map_or(&[], Vec::as_slice)
    }
}

/// Dropped when the node stops, to wake whatever outside it waits on trust.
struct LastNews(Arc<Shared>);

impl Drop for LastNews {
    fn drop(&mut self) {
        self.0.news.send_replace(());
    }
}

fn check_services(node: &Node) -> Result<(), Error> {
    let (policy, mut names) = (node.policy(), BTreeSet::new());
    for (expose, _) in &node.shared.tunnels.services {
        let Expose { service, to, .. } = expose;
        expose.check(&policy)?;
        if !names.insert(service) {
            return Err(settings::blame("expose", service, "two services have this name"));
        } else if node.addresses().is_empty() {
            return Err(settings::blame(
                "expose",
                service,
                "the node needs `listen` to be reached",
            ));
        }
        let is_local = match to {
            Address::Ip(ip, _) => ip.is_loopback(),
            other => matches!(other, Address::Name(name, _) if &**name == "localhost"),
        };
        if !is_local {
            tracing::warn!(%service, %to, "this service is not on loopback, and the way to it is not encrypted");
        }
        tracing::info!(%service, %to, "exposing a service");
    }
    Ok(())
}

pub(crate) async fn start(node: &Node) -> Result<(), Error> {
    let shared = &node.shared;
    let last_news = LastNews(shared.clone());
    shared.spawn(async move {
        let _last_news = last_news;
        std::future::pending().await
    });
    check_services(node)?;
    let (policy, mut listeners, mut bound) = (node.policy(), Vec::new(), Vec::new());
    for forward in &shared.tunnels.forwards {
        forward.check(&policy)?;
        let fault = |error| Error::Listen { address: forward.listen.into(), error };
        let listener = net::listen_tcp(forward.listen).map_err(fault)?;
        bound.push(listener.local_addr().map_err(fault)?);
        listeners.push(listener);
    }
    for ((forward, listener), listen) in shared.tunnels.forwards.iter().zip(listeners).zip(&bound) {
        let service = &forward.service;
        if !listen.ip().is_loopback() {
            tracing::warn!(%service, %listen, "this forward is not on loopback: whoever reaches it acts as this node");
        }
        tracing::info!(%service, %listen, "forwarding a port");
        shared.spawn(forward::listen(shared.clone(), forward.clone(), listener));
    }
    shared.tunnels.bound.get_or_init(|| bound);
    Ok(())
}
