//! The near end of a tunnel: a local port, and the search for a node that serves it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use careful_whisper_core::Address;
use careful_whisper_core::text::printable;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::Forward;
use super::choice::{Choice, Plan};
use super::opener::{Opener, SILENT};
use super::relay::{Local, Relay, Remote};
use super::service::{Exposed, Service};
use crate::mesh::Mesh;
use crate::net::within;
use crate::report::Meter;
use crate::tasks::Tasks;
use crate::tls::TlsStream;
use crate::trust::{RuleUser, Trust};

/// The tunnels that one forward opens at a time. Until they are granted the far side counts them
/// as a stranger's, so a connection pool that starts at once must stay under its limit.
const OPENING: usize = 16;
/// After how many timeouts a search tries no further node.
const SEARCH_TIMEOUTS: u32 = 3;
/// The failures that one log line names.
const SHOWN: usize = 4;
/// How long a node has to answer before the next is tried beside it.
const HEAD_START: Duration = Duration::from_millis(150);
/// The same for the node that an application has been using, which is worth waiting longer for.
const STICKY_HEAD_START: Duration = Duration::from_millis(600);
const MAX_RACING: usize = 16;

pub(super) struct Forwarder {
    pub(super) forward: Forward,
    /// A changed setting takes it over, so that the port never closes.
    pub(super) listener: Arc<TcpListener>,
    /// Stopped when its setting is changed or removed, which cuts its tunnels.
    pub(super) life: Tasks,
    meter: Meter,
    opener: Opener,
    choice: Choice,
    opening: Semaphore,
    exposed: Exposed,
    mesh: Arc<Mesh>,
    trust: Trust,
    _rule_user: Arc<RuleUser>,
}

impl Forwarder {
    pub(super) fn new(
        forward: Forward,
        listener: Arc<TcpListener>,
        meter: Meter,
        exposed: &Exposed,
        mesh: &Arc<Mesh>,
        trust: &Trust,
    ) -> Arc<Self> {
        Arc::new(Self {
            _rule_user: trust.watch_rules(forward.label(), &forward.admit),
            opener: Opener::new(forward.clone(), mesh, trust),
            forward,
            listener,
            life: Tasks::default(),
            meter,
            choice: Choice::default(),
            opening: Semaphore::new(OPENING),
            exposed: exposed.clone(),
            mesh: mesh.clone(),
            trust: trust.clone(),
        })
    }

    pub(super) async fn listen(self: Arc<Self>, tasks: Tasks) {
        let places = Arc::new(Semaphore::new(self.forward.connections as usize));
        let service = &self.forward.service;
        loop {
            let accepted = tokio::select! {
                biased;
                () = self.life.running().until_stopped() => return,
                accepted = self.listener.accept() => accepted,
            };
            let (stream, source) = match accepted {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!(%service, "cannot accept a connection: {error}");
                    // Most likely out of file descriptors, which takes a moment to pass.
                    sleep(Duration::from_millis(250)).await;
                    continue;
                }
            };
            let local = Local::new(stream);
            let Ok(place) = places.clone().try_acquire_owned() else {
                self.give_up("the forward has as many as its `connections` allows");
                continue;
            };
            let forwarder = self.clone();
            tasks.spawn(async move {
                let _place = place;
                forwarder.serve(local, source.into()).await;
            });
        }
    }

    fn give_up(&self, why: &str) {
        self.meter.fail(why);
        tracing::warn!(service = %self.forward.service, "no tunnel: {why}");
    }

    async fn serve(&self, mut local: Local, source: Address) {
        let Forward { service, admit, .. } = &self.forward;
        let own = self.exposed.named(service).filter(|_| self.forward.local);
        let plan = self.choice.plan(&self.forward, &self.trust, own.is_some());
        let (first, last) = if plan.is_own_turn { (own, None) } else { (None, own) };
        let mut faults = Vec::new();
        if let Some(own) = first {
            let Err(unserved) = self.serve_here(&own, local, &source, &mut faults).await else {
                return;
            };
            local = unserved;
        }
        if let Some(remote) = self.search(plan, &mut faults).await {
            if !faults.is_empty() {
                tracing::info!(%service, peer = %remote.peer.short(), "failed over: {}", summary(faults));
            }
            let _open = self.meter.open();
            let relay =
                Relay { service, admit, life: &self.life, mesh: &self.mesh, trust: &self.trust };
            return relay.run(local, remote).await;
        }
        if let Some(own) = last
            && self.serve_here(&own, local, &source, &mut faults).await.is_ok()
        {
            return;
        }
        self.give_up(&match admit.only_node() {
            _ if !faults.is_empty() => summary(faults),
            Some(id) if !admit.holds(&self.trust, id) => admit.why_not(&self.trust, id),
            _ => "no node that matches runs, offers the service and has a known address".into(),
        });
    }

    /// Leads a connection to this node's own service, or gives it back.
    async fn serve_here(
        &self,
        own: &Service,
        local: Local,
        source: &Address,
        faults: &mut Vec<String>,
    ) -> Result<(), Local> {
        let connect = async {
            let place =
                own.places.try_acquire().map_err(|_| std::io::Error::other("it is full"))?;
            Ok((place, own.connect(self.trust.id(), source.clone()).await?))
        };
        let (_place, (service, _call)) = match within(self.mesh.timeout() / 2, connect).await {
            Ok(connected) => connected,
            Err(error) => {
                faults.push(format!("this node's own service: {error}"));
                return Err(local);
            }
        };
        let _open = [self.meter.open(), own.meter.open()];
        tokio::select! {
            () = self.life.running().until_stopped() => {}
            () = own.life.running().until_stopped() => {}
            () = local.join(service) => {}
        }
        Ok(())
    }

    async fn search(&self, plan: Plan, faults: &mut Vec<String>) -> Option<Remote> {
        let deadline = Instant::now() + self.mesh.timeout() * SEARCH_TIMEOUTS;
        let Ok(_turn) = timeout_at(deadline, self.opening.acquire()).await else {
            faults.push("the connections before it took too long".into());
            return None;
        };
        let Plan { mut addresses, stays, .. } = plan;
        let mut head_start = if stays { STICKY_HEAD_START } else { HEAD_START };
        loop {
            let (address, stream) = self.race(&mut addresses, head_start, deadline, faults).await?;
            head_start = HEAD_START;
            match self.opener.open(&address, stream).await {
                Ok(remote) => {
                    self.choice.note_success(&address);
                    return Some(remote);
                }
                Err(why) => self.note_failure(&address, &why, faults),
            }
        }
    }

    /// The first of `waiting` to shake hands. Only that one is asked for the service, so the losers'
    /// services see nothing. Those that were still on their way go back to the queue.
    async fn race(
        &self,
        waiting: &mut VecDeque<Address>,
        mut head_start: Duration,
        deadline: Instant,
        faults: &mut Vec<String>,
    ) -> Option<(Address, TlsStream)> {
        let reach = async |address: Address| {
            (timeout(self.mesh.timeout(), self.opener.reach(&address)).await, address)
        };
        let mut racing = FuturesUnordered::new();
        let mut started = Vec::new();
        loop {
            // A try is never cut short here, or a node that stalls would not be noted as failed.
            if Instant::now() >= deadline && !std::mem::take(waiting).is_empty() {
                faults.push("there was no time to try the rest".into());
            }
            if racing.len() < MAX_RACING
                && let Some(next) = waiting.pop_front()
            {
                started.push(next.clone());
                racing.push(reach(next));
            }
            let wait = std::mem::replace(&mut head_start, HEAD_START);
            let Ok(finished) = timeout(wait, racing.next()).await else { continue };
            let (reached, address) = finished?;
            let place = started.iter().position(|it| *it == address)?;
            started.remove(place);
            match reached {
                Ok(Ok(stream)) => {
                    for overtaken in &started[..place] {
                        self.note_failure(overtaken, "it was slow to answer", faults);
                    }
                    waiting.extend(started);
                    return Some((address, stream));
                }
                Ok(Err(error)) => {
                    self.note_failure(&address, &printable(&error.to_string()), faults)
                }
                Err(_) => self.note_failure(&address, SILENT, faults),
            }
        }
    }

    fn note_failure(&self, address: &Address, why: &str, faults: &mut Vec<String>) {
        self.choice.note_failure(address);
        faults.push(format!("{address}: {why}"));
    }
}

fn summary(mut faults: Vec<String>) -> String {
    if faults.len() > SHOWN {
        let more = faults.split_off(SHOWN).len();
        faults.push(format!("{more} more failed"));
    }
    faults.join("; ")
}
