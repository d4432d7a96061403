//! The way in from outside the fleet: for orders from anybody, and for questions from operators.
//!
//! It shares the mesh's port, and has an ALPN name and a budget of its own. A stranger gets no
//! further than one small frame without an operator's signature.

mod remote;
mod wire;

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use careful_whisper_core::Seal;
use careful_whisper_core::limits::MAX_ORDER_BYTES;
use careful_whisper_core::text::printable;
pub use remote::Remote;
use serde_json::json;
use tokio::io::AsyncWriteExt;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};

use super::api::Reader;
use super::orders::{Delivery, Desk, Kind, Outcome, Receipt};
use crate::Limits;
use crate::gate::Gate;
use crate::mesh::{Accepted, Protocol};
use crate::net::within;
use crate::tasks::blocking;
use crate::tls::TlsStream;
use wire::{MAX_REQUEST_BYTES, Reply, Request};

/// The strangers who may be at the door at once, and how many of them from one address.
const STRANGERS: usize = 64;
const STRANGERS_PER_SOURCE: usize = 8;
/// The bodies that are read, and the tables that are walked, at once.
const WORKERS: usize = 2;
/// How many timeouts a whole visit may take.
const VISIT_TIMEOUTS: u32 = 6;
const NOT_AN_OPERATOR: &str =
    "this key is among neither the node's `policy_keys` nor its policy's `operators`";

pub(crate) struct Door {
    desk: Desk,
    reader: Reader,
    strangers: Gate,
    workers: Semaphore,
    timeout: Duration,
}

impl Protocol for Door {
    fn names(&self) -> &'static [&'static [u8]] {
        wire::NAMES
    }

    fn serve(&self, accepted: Accepted) -> Pin<Box<dyn Future<Output = ()> + Send + '_>> {
        Box::pin(async move {
            let source = accepted.source.clone();
            if let Err(error) = within(self.timeout * VISIT_TIMEOUTS, self.visit(accepted)).await {
                // Anybody can cause this, and so must not be able to fill the log with it.
                tracing::debug!(%source, "a visit from outside ended: {}", printable(&error.to_string()));
            }
        })
    }
}

impl Door {
    pub(crate) fn new(desk: Desk, reader: Reader, timeout: Duration) -> Arc<Self> {
        let budget = Limits {
            connections: STRANGERS,
            handshakes: STRANGERS,
            handshakes_per_source: STRANGERS_PER_SOURCE,
            ..Limits::default()
        };
        Arc::new(Self {
            desk,
            reader,
            strangers: Gate::new(&budget),
            workers: Semaphore::new(WORKERS),
            timeout,
        })
    }

    async fn visit(
        &self,
        Accepted { mut stream, channel, source, pass }: Accepted,
    ) -> io::Result<()> {
        let is_operator = self.desk.is_operator(&channel.peer.public_key());
        let place = (!is_operator).then(|| self.strangers.admit(&source)).transpose();
        // From here on it takes no place that a node would need.
        drop(pass);
        let Ok(_place) = place else { return wire::write(&mut stream, &Reply::Busy).await };
        wire::write(&mut stream, &Reply::Hello { network: self.desk.trust.network().into() })
            .await?;

        let reply =
            match within(self.timeout / 2, wire::read(&mut stream, MAX_REQUEST_BYTES)).await? {
                Request::Get { .. } | Request::Order { delivery: Delivery::Draft, .. }
                    if !is_operator =>
                {
                    Reply::Error(NOT_AN_OPERATOR.into())
                }
                Request::Get { route } => {
                    self.reader.get(&route).await.map_or_else(Reply::Error, Reply::Answer)
                }
                Request::Rollout { seals } => self.rollout(&seals).await,
                Request::Order { kind, delivery, seals, size } => {
                    let checked = if delivery == Delivery::Draft {
                        Ok(())
                    } else {
                        self.check_seals(kind, &seals)
                    };
                    let receipt = match checked {
                        Ok(()) => self.receive(&mut stream, kind, delivery, size).await?,
                        Err(why) => Receipt::refusal(why),
                    };
                    match (&receipt.outcome, &receipt.reason) {
                        (Outcome::Taken, _) => tracing::info!(%source, ?kind, "took an order"),
                        (_, Some(why)) => tracing::debug!(%source, "refused an order: {why}"),
                        _ => {}
                    }
                    Reply::Answer(json!(receipt))
                }
            };
        wire::write(&mut stream, &reply).await?;
        stream.shutdown().await
    }

    fn check_seals(&self, kind: Kind, seals: &[String]) -> Result<(), String> {
        let read = |hex: &String| Seal::from_bytes(&hex::decode(hex).ok()?);
        self.desk.check_seals(kind, &Vec::from_iter(seals.iter().filter_map(read)))
    }

    async fn receive(
        &self,
        stream: &mut TlsStream,
        kind: Kind,
        delivery: Delivery,
        size: usize,
    ) -> io::Result<Receipt> {
        let _worker = self.workers.acquire().await.map_err(io::Error::other)?;
        wire::write(stream, &Reply::Send).await?;
        let body = wire::read_frame(stream, size.min(MAX_ORDER_BYTES));
        // Whoever replays a seal and then stalls holds a worker, so a small body gets little time.
        let patience = self.timeout / 2 + self.timeout * (size.min(MAX_ORDER_BYTES) >> 21) as u32;
        let body = within(patience, body).await?;
        Ok(self.desk.receive(kind, body, delivery).await)
    }

    async fn rollout(&self, seals: &[String]) -> Reply {
        if let Err(why) = self.check_seals(Kind::Policy, seals) {
            return Reply::Error(why);
        }
        let _worker = self.workers.acquire().await;
        let began = Instant::now();
        let desk = self.desk.clone();
        let rollout = blocking(move || desk.rollout()).await;
        // Walking the table holds up the protocol, so it is followed by a rest.
        sleep(2 * began.elapsed()).await;
        rollout.map_or(Reply::Busy, |rollout| Reply::Answer(json!(rollout)))
    }
}
