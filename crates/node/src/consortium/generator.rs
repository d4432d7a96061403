//! GetKey, on the consortium's side: the key generator as a service.

use std::io;
use std::time::{Duration, SystemTime};

use careful_whisper_core::text::printable;
use careful_whisper_core::{Channel, Membership, NodeId, Role};
use serde::Deserialize;
use tokio::io::AsyncWriteExt;
use tokio::task::{JoinHandle, JoinSet};

use super::Consortium;
use super::state::Denied;
use crate::gate::Gate;
use crate::member::denial;
use crate::member::wire::{self, Reply, Request};
use crate::net::{self, Listener, Stream, System};
use crate::tasks::blocking;
use crate::tls::{self, Tls};
use crate::{Address, Error, Limits, Timestamp};

/// The `[limits]` table of `consortium.toml`. Its keys mean what they do for a node, and here every
/// connection counts as a handshake until it closes.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Bounds {
    handshakes: usize,
    handshakes_per_source: usize,
    #[serde(deserialize_with = "crate::toml_forms::duration")]
    timeout: Duration,
}

impl Default for Bounds {
    fn default() -> Self {
        let Limits { handshakes, handshakes_per_source, timeout, .. } = Limits::default();
        Self { handshakes, handshakes_per_source, timeout }
    }
}

impl Bounds {
    fn limits(&self) -> Limits {
        let Self { handshakes, handshakes_per_source, timeout } = *self;
        Limits {
            connections: usize::MAX,
            handshakes,
            handshakes_per_source,
            timeout,
            ..Limits::default()
        }
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        self.limits().check()
    }
}

/// A running key generator. It stops when dropped.
#[derive(Debug)]
pub struct KeyGenerator {
    address: Address,
    task: JoinHandle<()>,
}

impl KeyGenerator {
    /// Where it listens, with the port that it was given.
    pub fn address(&self) -> &Address {
        &self.address
    }

    /// Stops it, and returns once its port is free.
    pub async fn shutdown(mut self) {
        self.task.abort();
        let _ = (&mut self.task).await;
    }
}

impl Drop for KeyGenerator {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Consortium {
    /// Starts the key generator on the current tokio runtime. Port 0 takes a free one.
    pub async fn serve(&self, listen: &Address) -> Result<KeyGenerator, Error> {
        let network = System { keep_alive: self.0.bounds.timeout };
        let (listener, address) = net::listen(&network, listen).await?;
        let tls = Tls::new(&self.0.identity, &[wire::ALPN])?;
        Ok(KeyGenerator { address, task: tokio::spawn(self.clone().accept(listener, tls)) })
    }

    async fn accept(self, listener: Box<dyn Listener>, tls: Tls) {
        let gate = Gate::new(&self.0.bounds.limits());
        let mut requests = JoinSet::new();
        loop {
            while requests.try_join_next().is_some() {}
            let (stream, source, pass) = gate.accept(&*listener).await;
            let consortium = self.clone();
            let tls = tls.clone();
            requests.spawn(async move {
                let _pass = pass;
                let limit = consortium.0.bounds.timeout;
                if let Err(error) = net::within(limit, consortium.answer(&tls, stream, &source)).await {
                    tracing::info!(%source, "a request broke off: {}", printable(&error.to_string()));
                }
            });
        }
    }

    async fn answer(self, tls: &Tls, stream: Stream, source: &Address) -> io::Result<()> {
        let mut stream = tls.handshake(stream, Role::Listener).await?;
        let channel = tls::channel(&stream, &self.0.terms.network)?;
        let node = channel.peer.id();
        let request = wire::receive(&mut stream).await?;
        let granted =
            blocking(move || self.grant(&channel, &request, SystemTime::now().into())).await;
        let reply = granted.ok_or(io::ErrorKind::Other)?.unwrap_or_else(|why| {
            tracing::warn!(%node, %source, "refused keys: {why}");
            Reply::Refused(why)
        });
        wire::send(&mut stream, &reply.encode()).await?;
        // The node may have hung up already, with all that it came for.
        let _ = stream.shutdown().await;
        Ok(())
    }

    /// The keys of the node at the other end of `channel`, or the reason to give it none.
    pub(super) fn grant(
        &self,
        channel: &Channel,
        request: &[u8],
        now: Timestamp,
    ) -> Result<Reply, String> {
        let terms = &self.0.terms;
        let node = channel.peer.id();
        let Request { network, credential } =
            Request::decode(request).ok_or("the request is malformed")?;
        if network != terms.network {
            let theirs: String = network.chars().take(128).collect();
            return Err(format!(
                "the node is in the network \"{}\", and the key generator serves \"{}\"",
                printable(&theirs),
                terms.network
            ));
        }
        let binding = wire::binding(
            network,
            channel.peer.public_key(),
            self.generator_key(),
            &channel.exporter,
        );
        let membership = self.0.authorities.check(credential, &binding, now)?;
        self.check_not_denied(&membership, node)?;
        let member = membership.member;
        let epochs: Vec<_> =
            terms.window(now).filter(|epoch| epoch.start <= membership.until).collect();
        let extract =
            |&epoch| (epoch, self.0.master.extract(network, member, node, epoch).to_bytes());
        let until = epochs.last().map_or(now, |epoch| epoch.end);
        tracing::info!(%member, %node, %until, "issued keys");
        // Each node has its own moment, so that they do not all come as an epoch opens.
        let spread = terms.epoch.min(terms.prefetch) / 10 * u32::from(node.as_bytes()[0]) / 256;
        Ok(Reply::Granted {
            keys: epochs.iter().map(extract).collect(),
            again_in: terms.next_opening(now) + spread,
        })
    }

    fn check_not_denied(&self, membership: &Membership, node: NodeId) -> Result<(), String> {
        let is_denied = |who| {
            self.0.state.is_denied(who).map_err(|error| {
                tracing::error!("{error}");
                "the key generator cannot read its denylist"
            })
        };
        for id in membership.ids() {
            if is_denied(Denied::Member(id))? {
                return Err(denial(membership, id));
            }
        }
        if is_denied(Denied::Node(node))? { Err(format!("node {node} is denied")) } else { Ok(()) }
    }
}
