//! One exposed service, and this node's connections to it.

use std::io;
use std::sync::{Arc, Mutex};

use careful_whisper_core::{Address, NodeId};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::sync::Semaphore;

use super::relay::Local;
use super::{Expose, proxy};
use crate::report::{Call, Ledger, Meter, TunnelCaller};
use crate::tasks::{Tasks, lock};
use crate::trust::{RuleUser, Trust};

pub(super) struct Service {
    pub(super) expose: Expose,
    /// One for each further tunnel that may be open.
    pub(super) places: Semaphore,
    pub(super) meter: Meter,
    /// Stopped when its setting is changed or removed, which cuts its tunnels.
    pub(super) life: Tasks,
    ledger: Ledger,
    trust: Trust,
    _rule_user: Arc<RuleUser>,
}

impl Service {
    pub(super) fn new(expose: Expose, trust: &Trust, ledger: &Ledger) -> Arc<Self> {
        let Expose { service, to, .. } = &expose;
        if !is_loopback(to) {
            tracing::warn!(%service, %to, "this service is not on loopback, and the way to it is not encrypted");
        }
        tracing::info!(%service, %to, "exposing a service");
        Arc::new(Self {
            places: Semaphore::new(expose.connections as usize),
            meter: ledger.meter("expose", service, to.clone()),
            life: Tasks::default(),
            ledger: ledger.clone(),
            trust: trust.clone(),
            _rule_user: trust.watch_rules(expose.label(), &expose.admit),
            expose,
        })
    }

    /// Connects on behalf of node `id` at `address`. The service can look it up while the call is kept.
    pub(super) async fn connect(&self, id: NodeId, address: Address) -> io::Result<(Local, Call)> {
        let Expose { service, to, admit, proxy_protocol, .. } = &self.expose;
        let mut stream = match to {
            Address::Ip(ip, port) => TcpStream::connect((*ip, *port)).await?,
            other => TcpStream::connect(other.to_string()).await?,
        };
        let rules = admit.rules_of(&self.trust, id);
        let caller = TunnelCaller { service: service.clone(), id, rules, address };
        let call = self.ledger.call(stream.local_addr()?, caller.clone());
        let mut told = Vec::new();
        if *proxy_protocol {
            stream.write_all(&proxy::header(&caller, call.number, stream.peer_addr()?)).await?;
            told = caller.rules;
        }
        Ok((Local::new(stream).told_of(told), call))
    }
}

fn is_loopback(address: &Address) -> bool {
    match address {
        Address::Ip(ip, _) => ip.is_loopback(),
        other => matches!(other, Address::Name(name, _) if &**name == "localhost"),
    }
}

/// The services that this node exposes now. Cheap to clone.
#[derive(Clone, Default)]
pub(super) struct Exposed(Arc<Mutex<Vec<Arc<Service>>>>);

impl Exposed {
    pub(super) fn named(&self, name: &str) -> Option<Arc<Service>> {
        lock(&self.0).iter().find(|it| it.expose.service == name).cloned()
    }

    /// Gives back those that there were.
    pub(super) fn replace(&self, services: Vec<Arc<Service>>) -> Vec<Arc<Service>> {
        std::mem::replace(&mut lock(&self.0), services)
    }
}
