//! What the tunnels say of themselves: counts for each, and who is behind each open connection.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, Weak};

use careful_whisper_core::{Address, NodeId};
use serde::{Deserialize, Serialize};

use crate::tasks::lock;
use crate::trust::Trust;

/// About one `[[expose]]` or `[[forward]]`.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TunnelStatus {
    /// `expose` or `forward`.
    pub kind: String,
    /// The service's name.
    pub service: String,
    /// Where the service is, or where the forward listens.
    pub address: Address,
    /// The connections that it carries now.
    pub open: u64,
    /// All that it has carried.
    pub opened: u64,
    /// Those that it refused, or found no way for.
    pub failed: u64,
    /// Why the last of those failed, safe to print.
    pub last_failure: Option<String>,
}

/// The node behind a connection that an exposed service has received.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TunnelCaller {
    /// The service.
    pub service: String,
    /// The calling node.
    pub id: NodeId,
    /// The allow rules by which the service admitted it.
    pub rules: Vec<String>,
    /// Where its connection came from.
    pub address: Address,
}

/// The counts of one tunnel's setting. It is listed for as long as a clone of it is kept.
#[derive(Clone)]
pub(crate) struct Meter(Arc<Mutex<TunnelStatus>>);

/// Counts as open until it is dropped.
pub(crate) struct Open(Meter);

impl Meter {
    pub(crate) fn open(&self) -> Open {
        let mut status = lock(&self.0);
        status.open += 1;
        status.opened += 1;
        Open(self.clone())
    }

    pub(crate) fn fail(&self, why: &str) {
        let mut status = lock(&self.0);
        status.failed += 1;
        status.last_failure = Some(why.into());
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        lock(&self.0.0).open -= 1;
    }
}

#[derive(Default)]
struct Books {
    meters: Vec<Weak<Mutex<TunnelStatus>>>,
    /// By service and source, each with its call's number.
    callers: BTreeMap<(String, SocketAddr), (u64, TunnelCaller)>,
    calls: u64,
}

/// Cheap to clone.
#[derive(Clone, Default)]
pub(crate) struct Ledger(Arc<Mutex<Books>>);

/// A caller can be looked up until this is dropped.
pub(crate) struct Call {
    ledger: Ledger,
    key: (String, SocketAddr),
    /// No other call on this node has had it.
    pub(crate) number: u64,
}

impl Drop for Call {
    fn drop(&mut self) {
        let callers = &mut lock(&self.ledger.0).callers;
        // After a reset, a later call may have been given the same port.
        if callers.get(&self.key).is_some_and(|(number, _)| *number == self.number) {
            callers.remove(&self.key);
        }
    }
}

impl Ledger {
    pub(crate) fn meter(&self, kind: &str, service: &str, address: Address) -> Meter {
        let status = TunnelStatus {
            kind: kind.into(),
            service: service.into(),
            address,
            open: 0,
            opened: 0,
            failed: 0,
            last_failure: None,
        };
        let meter = Meter(Arc::new(Mutex::new(status)));
        let meters = &mut lock(&self.0).meters;
        meters.retain(|it| it.strong_count() > 0);
        meters.push(Arc::downgrade(&meter.0));
        meter
    }

    /// Where a setting has just been replaced and the old one lingers, only the new one is listed.
    pub(crate) fn statuses(&self) -> Vec<TunnelStatus> {
        let meters = Vec::from_iter(lock(&self.0).meters.iter().filter_map(Weak::upgrade));
        let keyed =
            |it: TunnelStatus| ((it.kind.clone(), it.service.clone(), it.address.clone()), it);
        BTreeMap::from_iter(meters.iter().map(|it| keyed(lock(it).clone()))).into_values().collect()
    }

    pub(crate) fn call(&self, source: SocketAddr, caller: TunnelCaller) -> Call {
        let mut books = lock(&self.0);
        books.calls += 1;
        let number = books.calls;
        let key = (caller.service.clone(), source);
        books.callers.insert(key.clone(), (number, caller));
        Call { ledger: self.clone(), key, number }
    }

    /// Of the rules that admitted it, this gives those that still do.
    pub(crate) fn caller(
        &self,
        service: &str,
        source: SocketAddr,
        trust: &Trust,
    ) -> Option<TunnelCaller> {
        // A service that listens on both families sees IPv4 addresses in their IPv6 form.
        let key = (service.into(), SocketAddr::new(source.ip().to_canonical(), source.port()));
        let (_, mut caller) = lock(&self.0).callers.get(&key)?.clone();
        let rules = trust.peer(caller.id).map(|peer| peer.rules).unwrap_or_default();
        caller.rules.retain(|rule| rules.contains(rule));
        Some(caller)
    }
}
