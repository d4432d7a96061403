//! Admission: how much of a node strangers can take up, together and one source at a time.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use careful_whisper_core::{Address, NodeId};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};

use crate::Limits;
use crate::shared::lock;

const MINUTE: Duration = Duration::from_secs(60);
/// The sources whose attestations are counted at one time. Past it, new ones wait their turn.
const MAX_SOURCES: usize = 65_536;
/// Attestation work in progress, for strangers and for trusted nodes each.
const WORKERS: usize = 4;

/// Whom a cost is charged to.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum Source {
    /// An address without its port. One IPv6 host may have a whole /64.
    Host(Address),
    /// A trusted node has its own allowance, so that a stranger behind its NAT cannot starve it.
    Node(NodeId),
}

impl Source {
    pub(crate) fn of(address: &Address) -> Self {
        Self::Host(match *address {
            Address::Ip(IpAddr::V6(ip), _) => {
                Address::Ip(Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(), 0)
            }
            Address::Ip(ip, _) => Address::Ip(ip, 0),
            Address::Vsock(context, _) => Address::Vsock(context, 0),
            _ => address.clone(),
        })
    }
}

#[derive(Default)]
struct Counts {
    connections: usize,
    handshakes: usize,
    handshakes_by_source: HashMap<Source, usize>,
}

pub(crate) struct Gate {
    limits: Limits,
    counts: Arc<Mutex<Counts>>,
    /// When the current minute began, and each source's attestations in it.
    attestations: Mutex<(Instant, HashMap<Source, u32>)>,
    trusted_workers: Arc<Semaphore>,
    stranger_workers: Arc<Semaphore>,
    /// A device serves one request at a time, so a renewal waits behind one stranger at most.
    stranger_device: Arc<Semaphore>,
}

/// An incoming connection's place, given back when it is dropped.
pub(crate) struct Pass {
    counts: Arc<Mutex<Counts>>,
    stranger: Option<Source>,
}

impl Gate {
    pub(crate) fn new(limits: &Limits) -> Self {
        Self {
            limits: limits.clone(),
            counts: Arc::default(),
            attestations: Mutex::new((Instant::now(), HashMap::new())),
            trusted_workers: Arc::new(Semaphore::new(WORKERS)),
            stranger_workers: Arc::new(Semaphore::new(WORKERS)),
            stranger_device: Arc::new(Semaphore::new(1)),
        }
    }

    /// The error names the limit that has been reached.
    pub(crate) fn admit(&self, address: &Address) -> Result<Pass, &'static str> {
        let (mut counts, source) = (lock(&self.counts), Source::of(address));
        if counts.connections >= self.limits.connections {
            return Err("limits.connections");
        } else if counts.handshakes >= self.limits.handshakes {
            return Err("limits.handshakes");
        } else if counts
            .handshakes_by_source
            .get(&source)
            .is_some_and(|&count| count >= self.limits.handshakes_per_source)
        {
            return Err("limits.handshakes_per_source");
        }
        counts.connections += 1;
        counts.handshakes += 1;
        *counts.handshakes_by_source.entry(source.clone()).or_default() += 1;
        Ok(Pass { counts: self.counts.clone(), stranger: Some(source) })
    }

    /// Charges one piece of attestation work to `source`; false if its allowance is spent.
    pub(crate) fn charge(&self, source: &Source) -> bool {
        let (began, spent) = &mut *lock(&self.attestations);
        if began.elapsed() >= MINUTE {
            (*began, *spent) = (Instant::now(), HashMap::new());
        }
        if matches!(source, Source::Host(_))
            && spent.len() >= MAX_SOURCES
            && !spent.contains_key(source)
        {
            return false;
        }
        let count = spent.entry(source.clone()).or_default();
        *count = count.saturating_add(1);
        *count <= self.limits.attestations_per_minute
    }

    /// Waits for a worker. A stranger gives up after the timeout, as its peer has by then.
    pub(crate) async fn worker(
        &self,
        source: &Source,
        uses_device: bool,
    ) -> Option<OwnedSemaphorePermit> {
        let pool = match source {
            Source::Node(_) => return self.trusted_workers.clone().acquire_owned().await.ok(),
            Source::Host(_) if uses_device => &self.stranger_device,
            Source::Host(_) => &self.stranger_workers,
        };
        timeout(self.limits.timeout, pool.clone().acquire_owned()).await.ok()?.ok()
    }
}

impl Pass {
    /// The peer has turned out to be trusted, so this is a handshake in progress no longer.
    pub(crate) fn promote(&mut self) {
        let Some(source) = self.stranger.take() else { return };
        let mut counts = lock(&self.counts);
        counts.handshakes -= 1;
        match counts.handshakes_by_source.get_mut(&source) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(counts.handshakes_by_source.remove(&source)),
        }
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        self.promote();
        lock(&self.counts).connections -= 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(text: &str) -> Address {
        text.parse().unwrap()
    }

    #[test]
    fn one_source_cannot_take_every_handshake() {
        let gate = Gate::new(&Limits {
            connections: 4,
            handshakes: 3,
            handshakes_per_source: 2,
            ..Limits::default()
        });
        let mut first = gate.admit(&address("[2001:db8::1]:1")).unwrap();
        let _second = gate.admit(&address("[2001:db8::2]:2")).unwrap();
        assert_eq!(
            gate.admit(&address("[2001:db8::3]:3")).err(),
            Some("limits.handshakes_per_source")
        );
        let _third = gate.admit(&address("192.0.2.1:1")).unwrap();
        assert_eq!(gate.admit(&address("192.0.2.2:1")).err(), Some("limits.handshakes"));
        first.promote();
        let mut fourth = gate.admit(&address("[2001:db8::3]:3")).unwrap();
        fourth.promote();
        assert_eq!(gate.admit(&address("192.0.2.2:1")).err(), Some("limits.connections"));
        drop(first);
        assert!(gate.admit(&address("192.0.2.2:1")).is_ok());
    }

    #[test]
    fn each_source_has_its_own_allowance_of_attestations() {
        let gate = Gate::new(&Limits { attestations_per_minute: 2, ..Limits::default() });
        let greedy = Source::of(&address("192.0.2.1:1"));
        assert_eq!([(); 3].map(|()| gate.charge(&greedy)), [true, true, false]);
        assert!(!gate.charge(&Source::of(&address("192.0.2.1:2"))));
        assert!(gate.charge(&Source::of(&address("192.0.2.2:1"))));
    }

    #[tokio::test]
    async fn strangers_take_turns_at_the_device_and_do_not_queue_for_ever() {
        let gate = Gate::new(&Limits { timeout: Duration::from_millis(10), ..Limits::default() });
        let stranger = Source::of(&"192.0.2.1:1".parse().unwrap());
        let first = gate.worker(&stranger, true).await;
        assert!(first.is_some() && gate.worker(&stranger, true).await.is_none());
        assert!(gate.worker(&stranger, false).await.is_some());
        assert!(gate.worker(&Source::Node(NodeId::from_bytes([1; 32])), true).await.is_some());
    }
}
