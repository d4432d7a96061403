//! All of a node's tunnels, which can be changed while it runs.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use careful_whisper_core::{Identity, Policy};
use tokio::net::TcpListener;
use tokio::time::{Instant, sleep};

use super::expose::Server;
use super::forward::Forwarder;
use super::service::{Exposed, Service};
use super::{Expose, Forward};
use crate::mesh::{Mesh, Protocol};
use crate::report::Ledger;
use crate::tasks::{Tasks, lock};
use crate::trust::{PACE, Trust};
use crate::{Error, net};

/// How long a node that stops lets its open tunnels finish.
const DRAIN: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Options {
    pub(crate) exposes: Vec<Expose>,
    pub(crate) forwards: Vec<Forward>,
}

/// What to do about a setting that names a rule which the policy lacks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum UnknownRules {
    Refuse,
    /// A published policy can put it right, while a node that does not start is out of all reach.
    Warn,
}

pub(crate) struct Tunnels {
    exposed: Exposed,
    /// Held through a change.
    forwarders: Mutex<Vec<Arc<Forwarder>>>,
    ledger: Ledger,
    /// To announce the services; `None` on a node that does not gossip.
    identity: Option<Arc<Identity>>,
    mesh: Arc<Mesh>,
    trust: Trust,
    tasks: Tasks,
}

impl Tunnels {
    pub(crate) fn new(
        identity: Option<Arc<Identity>>,
        ledger: &Ledger,
        mesh: &Arc<Mesh>,
        trust: &Trust,
        tasks: &Tasks,
    ) -> Self {
        Self {
            exposed: Exposed::default(),
            forwarders: Mutex::default(),
            ledger: ledger.clone(),
            identity,
            mesh: mesh.clone(),
            trust: trust.clone(),
            tasks: tasks.clone(),
        }
    }

    /// The far end of other nodes' tunnels, for the mesh to hand connections to.
    pub(crate) fn protocol(&self) -> Arc<dyn Protocol> {
        Arc::new(Server {
            exposed: self.exposed.clone(),
            mesh: self.mesh.clone(),
            trust: self.trust.clone(),
        })
    }

    /// Makes these the node's tunnels, and gives where the forwards listen. A setting that is as it
    /// was keeps its connections. On an error nothing has changed.
    pub(crate) fn apply(
        &self,
        options: Options,
        unknown_rules: UnknownRules,
    ) -> Result<Vec<SocketAddr>, Error> {
        let mut forwarders = lock(&self.forwarders);
        let policy = self.trust.policy();
        self.check(
            &options,
            Some(&*policy).filter(|it| unknown_rules == UnknownRules::Refuse && !it.is_none()),
        )?;

        // All are bound before any is served, so that a start that fails has carried no traffic.
        let mut old = forwarders.clone();
        let mut take_old = |fits: &dyn Fn(&Forward) -> bool| {
            Some(old.remove(old.iter().position(|it| fits(&it.forward))?))
        };
        let unchanged =
            Vec::from_iter(options.forwards.iter().map(|new| take_old(&|old| old == new)));
        let mut bound = Vec::new();
        for (forward, kept) in options.forwards.into_iter().zip(unchanged) {
            let fault = |error| Error::Listen { address: forward.listen.into(), error };
            let listener =
                match kept.clone().or_else(|| take_old(&|old| old.listen == forward.listen)) {
                    Some(earlier) => earlier.listener.clone(),
                    None => Arc::new(net::listen_tcp(forward.listen).map_err(fault)?),
                };
            bound.push((listener.local_addr().map_err(fault)?, listener, kept, forward));
        }

        self.expose(options.exposes);
        let addresses = bound.iter().map(|(address, ..)| *address).collect();
        let start = |(address, listener, kept, forward): (_, _, Option<_>, _)| {
            kept.unwrap_or_else(|| self.forward(forward, address, listener))
        };
        let before = std::mem::replace(&mut *forwarders, bound.into_iter().map(start).collect());
        for gone in before.iter().filter(|old| forwarders.iter().all(|new| !Arc::ptr_eq(old, new)))
        {
            gone.life.stop();
        }
        Ok(addresses)
    }

    fn check(&self, options: &Options, policy: Option<&Policy>) -> Result<(), Error> {
        for (at, expose) in options.exposes.iter().enumerate() {
            expose.check(policy)?;
            if options.exposes[..at].iter().any(|other| other.service == expose.service) {
                return Err(expose.blame("two services have this name"));
            } else if self.mesh.transport().addresses.is_empty() {
                return Err(expose.blame("the node needs `listen` to be reached"));
            }
        }
        options.forwards.iter().try_for_each(|forward| forward.check(policy))
    }

    fn expose(&self, exposes: Vec<Expose>) {
        let names = exposes.iter().map(|expose| expose.service.clone()).collect();
        let service = |expose: Expose| {
            let kept = self.exposed.named(&expose.service).filter(|old| old.expose == expose);
            kept.unwrap_or_else(|| Service::new(expose, &self.trust, &self.ledger))
        };
        let services = Vec::from_iter(exposes.into_iter().map(service));
        let before = self.exposed.replace(services.clone());
        for gone in before.iter().filter(|old| services.iter().all(|new| !Arc::ptr_eq(old, new))) {
            gone.life.stop();
        }
        if let Some(identity) = &self.identity {
            self.trust.with(|endpoint, now| endpoint.announce(identity, names, now));
        }
    }

    fn forward(
        &self,
        forward: Forward,
        listen: SocketAddr,
        listener: Arc<TcpListener>,
    ) -> Arc<Forwarder> {
        let service = &forward.service;
        if !listen.ip().is_loopback() {
            tracing::warn!(%service, %listen, "this forward is not on loopback: whoever reaches it acts as this node");
        }
        tracing::info!(%service, %listen, "forwarding a port");
        let meter = self.ledger.meter("forward", service, listen.into());
        let forwarder =
            Forwarder::new(forward, listener, meter, &self.exposed, &self.mesh, &self.trust);
        self.tasks.spawn(forwarder.clone().listen(self.tasks.clone()));
        forwarder
    }

    /// Says goodbye, takes no more tunnels from other nodes, and gives the open ones a moment to end.
    pub(crate) async fn drain(&self) {
        self.trust.with(|endpoint, now| endpoint.say_goodbye(now));
        // Kept until the end, so that their connections are still counted.
        let _services = self.exposed.replace(Vec::new());
        let deadline = Instant::now() + DRAIN;
        if !self.mesh.neighbours().is_empty() {
            sleep(3 * PACE).await;
        }
        while Instant::now() < deadline && self.ledger.statuses().iter().any(|it| it.open > 0) {
            sleep(PACE).await;
        }
    }

    /// Frees the forwards' ports, once the node's tasks have ended.
    pub(crate) fn close(&self) {
        lock(&self.forwarders).clear();
    }
}
