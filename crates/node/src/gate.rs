//! Admission: how much of a node strangers can take up, together and one source at a time.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use careful_whisper_core::{Address, NodeId};
use tokio::time::{Instant, sleep};

use crate::Limits;
use crate::net::{Listener, Stream};
use crate::tasks::lock;

/// The least time between two warnings about a limit, so that a flood does not fill the log too.
const WARN_PAUSE: Duration = Duration::from_secs(10);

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
    turned_away: AtomicU64,
    next_warning: Mutex<Instant>,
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
            turned_away: AtomicU64::new(0),
            next_warning: Mutex::new(Instant::now()),
        }
    }

    /// The next connection for which there is room. The others are closed, counted and logged.
    pub(crate) async fn accept(&self, listener: &dyn Listener) -> (Stream, Address, Pass) {
        loop {
            match listener.accept().await {
                Ok((stream, source)) => match self.admit(&source) {
                    Ok(pass) => return (stream, source, pass),
                    Err(limit) => self.note_turned_away(format_args!(
                        "turning connections away, such as one from {source}: {limit} is reached"
                    )),
                },
                Err(error) => {
                    self.note_turned_away(format_args!("cannot accept a connection: {error}"));
                    // Most likely out of file descriptors, which takes a moment to pass.
                    sleep(Duration::from_millis(50)).await;
                }
            }
        }
    }

    fn note_turned_away(&self, why: std::fmt::Arguments<'_>) {
        self.turned_away.fetch_add(1, Relaxed);
        let mut next_warning = lock(&self.next_warning);
        if Instant::now() >= *next_warning {
            *next_warning = Instant::now() + WARN_PAUSE;
            tracing::warn!("{why}");
        }
    }

    pub(crate) fn turned_away(&self) -> u64 {
        self.turned_away.load(Relaxed)
    }

    /// The error names the limit that has been reached.
    pub(crate) fn admit(&self, address: &Address) -> Result<Pass, &'static str> {
        let source = Source::of(address);
        let mut counts = lock(&self.counts);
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
}
