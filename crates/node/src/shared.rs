//! What a node's tasks share, and the one lock around its protocol state.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use careful_whisper_core::text::format_duration;
use careful_whisper_core::{Address, Change, Endpoint, Identity, NodeId, Timestamp};
use careful_whisper_evidence::{Attester, Registry};
use tokio::sync::{Notify, broadcast, watch};

use crate::clock::Clock;
use crate::membership::Membership;
use crate::mesh::{Gate, Links};
use crate::net::Network;
use crate::store::Store;
use crate::tls::Tls;
use crate::tunnel::Tunnels;
use crate::{Limits, PolicyFile};

/// Locks a mutex. Our critical sections do not panic; if one did, stopping would help nobody.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[derive(Debug, Default)]
pub(crate) struct Counters {
    pub(crate) accepted: AtomicU64,
    pub(crate) refused: AtomicU64,
    pub(crate) bytes_sent: AtomicU64,
    pub(crate) connections_failed: AtomicU64,
    pub(crate) connections_shed: AtomicU64,
}

pub(crate) struct State {
    pub(crate) endpoint: Endpoint,
    pub(crate) links: Links,
    /// Where links have lately led, newest first. They outlast records, to rejoin by.
    pub(crate) acquaintances: VecDeque<Address>,
    pub(crate) clock: Clock,
}

pub(crate) struct Shared {
    pub(crate) id: NodeId,
    pub(crate) identity: Identity,
    pub(crate) network_name: String,
    pub(crate) addresses: Vec<Address>,
    pub(crate) seeds: Vec<Address>,
    pub(crate) limits: Limits,
    pub(crate) network: Arc<dyn Network>,
    pub(crate) tls: Tls,
    pub(crate) registry: Registry,
    pub(crate) attesters: Vec<Arc<dyn Attester>>,
    pub(crate) policy_file: Option<PolicyFile>,
    pub(crate) store: Option<Mutex<Store>>,
    pub(crate) membership: Option<Arc<Membership>>,
    pub(crate) tunnels: Tunnels,
    pub(crate) gate: Gate,
    pub(crate) counters: Counters,
    pub(crate) state: Mutex<State>,
    /// Rung at every change of the endpoint. Upkeep passes it on to `news` at a steady pace.
    pub(crate) dirty: Notify,
    /// Ticks when the endpoint has changed, for everything that waits on trust.
    pub(crate) news: watch::Sender<()>,
    pub(crate) changes: broadcast::Sender<Change>,
    /// Turns true to stop the node. Each task holds a receiver, so it is closed once all are gone.
    pub(crate) stop: watch::Sender<bool>,
}

/// The protocol state, locked and brought up to `now`. Never held across an await.
pub(crate) struct Locked<'a> {
    shared: &'a Shared,
    state: MutexGuard<'a, State>,
    revision: u64,
    pub(crate) now: Timestamp,
}

impl Shared {
    pub(crate) fn lock(&self) -> Locked<'_> {
        let mut state = lock(&self.state);
        let revision = state.endpoint.revision();
        let (now, expected) = state.clock.read();
        if let Some(expected) = expected {
            let (way, by) = if now > expected {
                ("forwards", now.since(expected))
            } else {
                ("backwards", expected.since(now))
            };
            tracing::warn!("this node's clock has stepped {way} by {}", format_duration(by));
            state.endpoint.handle_clock_step(expected, now);
        }
        state.endpoint.handle_timeout(now);
        Locked { shared: self, state, revision, now }
    }

    /// Runs `task` until it ends or the node stops.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let mut stop = self.stop.subscribe();
        tokio::spawn(async move {
            tokio::select! {
                biased;
                _ = stop.wait_for(|&stop| stop) => {}
                () = task => {}
            }
        });
    }

    pub(crate) fn repair_interval(&self) -> Duration {
        self.limits.repair_interval.min(self.lock().endpoint.policy().lifetime() / 6)
    }
}

impl Deref for Locked<'_> {
    type Target = State;

    fn deref(&self) -> &State {
        &self.state
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut State {
        &mut self.state
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        if self.state.endpoint.revision() == self.revision {
            return;
        }
        while let Some(change) = self.state.endpoint.poll_change() {
            tracing::debug!(peer = %change.id, trusted = change.trusted, "trust changed");
            // It fails only when nobody is subscribed.
            let _ = self.shared.changes.send(change);
        }
        self.shared.dirty.notify_one();
    }
}

/// Runs slow or blocking work off the I/O threads. `None` if it panicked, as an application's own
/// platform might.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    // A simulated network has one thread and no real time to wait in.
    #[cfg(test)]
    if turmoil::in_simulation() {
        return Some(work());
    }
    tokio::task::spawn_blocking(work).await.ok()
}
