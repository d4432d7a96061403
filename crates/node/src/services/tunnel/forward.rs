//! The near end of a tunnel: a local port, and the search for a node that serves it.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use careful_whisper_core::text::printable;
use careful_whisper_core::{Address, NodeId, Role};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::relay::{Local, Relay, Remote};
use super::wire::{self, Greeting, Status, Version};
use super::{Forward, member};
use crate::mesh::{Mesh, Purpose};
use crate::tasks::{Tasks, lock};
use crate::tls::{self, Tls};
use crate::trust::{Need, RuleUser, Trust};

/// The tunnels that one forward opens at a time. Until they are granted the far side counts them
/// as a stranger's, so a connection pool that starts at once must stay under its limit.
const OPENING: usize = 16;
/// How many timeouts a meeting may take, and after how many a search tries no further node.
const SEARCH_TIMEOUTS: u32 = 3;
/// The failures that one log line names.
const SHOWN: usize = 4;
/// The meetings that one try at one address may take.
const MAX_MEETINGS: usize = 3;

/// What a meeting is to put right before a tunnel can open.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Obstacle {
    /// We do not trust the server yet, or it owes a spot check.
    Untrusted,
    /// Our rule needs an attestation of this node, made here.
    Unattested(NodeId),
    /// The server has sent us to a meeting.
    ServerAsks,
}

impl Obstacle {
    fn purpose(self) -> Purpose {
        match self {
            Self::Untrusted | Self::ServerAsks => Purpose::Meeting,
            Self::Unattested(peer) => Purpose::Reattest(peer),
        }
    }
}

/// Why one try at one address gave no tunnel.
enum Setback {
    Meet(Obstacle, String),
    Final(String),
}

impl From<io::Error> for Setback {
    fn from(error: io::Error) -> Self {
        Self::Final(printable(&error.to_string()))
    }
}

#[derive(Default)]
struct Memory {
    /// Where the last tunnel went. Staying there keeps an application with one server.
    current: Option<Address>,
    /// When each candidate was last tried in vain.
    failed: BTreeMap<Address, Instant>,
}

/// The latest meeting that a tunnel needed.
struct LastMeeting {
    address: Address,
    purpose: Purpose,
    ended: Instant,
}

pub(super) struct Forwarder {
    forward: Forward,
    mesh: Arc<Mesh>,
    trust: Trust,
    tls: Tls,
    opening: Semaphore,
    memory: Mutex<Memory>,
    /// Held through a meeting, so that connections that arrive together share one attestation.
    last_meeting: tokio::sync::Mutex<Option<LastMeeting>>,
    _rule_user: Arc<RuleUser>,
}

impl Forwarder {
    pub(super) fn new(forward: Forward, mesh: &Arc<Mesh>, trust: &Trust) -> Arc<Self> {
        Arc::new(Self {
            _rule_user: trust.watch_rules(forward.label(), &forward.admit),
            forward,
            mesh: mesh.clone(),
            trust: trust.clone(),
            tls: mesh.transport().tls.speaking(wire::NAMES),
            opening: Semaphore::new(OPENING),
            memory: Mutex::default(),
            last_meeting: tokio::sync::Mutex::default(),
        })
    }

    pub(super) async fn listen(self: Arc<Self>, listener: TcpListener, tasks: Tasks) {
        let places = Arc::new(Semaphore::new(self.forward.connections as usize));
        let service = &self.forward.service;
        loop {
            let local = match listener.accept().await {
                Ok((stream, _)) => Local::new(stream),
                Err(error) => {
                    tracing::warn!(%service, "cannot accept a connection: {error}");
                    // Most likely out of file descriptors, which takes a moment to pass.
                    sleep(Duration::from_millis(250)).await;
                    continue;
                }
            };
            let Ok(place) = places.clone().try_acquire_owned() else {
                tracing::warn!(%service, "no tunnel: the forward has as many as its `connections` allows");
                continue;
            };
            let forwarder = self.clone();
            tasks.spawn(async move {
                let _place = place;
                forwarder.serve(local).await;
            });
        }
    }

    async fn serve(&self, local: Local) {
        let Forward { service, admit, .. } = &self.forward;
        let mut faults = Vec::new();
        let found = self.search(&mut faults).await;
        if faults.len() > SHOWN {
            let more = faults.split_off(SHOWN).len();
            faults.push(format!("{more} more failed"));
        }
        match found {
            Some(remote) => {
                if !faults.is_empty() {
                    tracing::info!(%service, peer = %remote.peer.short(), "failed over: {}", faults.join("; "));
                }
                let relay =
                    Relay { service, admit, trust: &self.trust, timeout: self.mesh.timeout() };
                return relay.run(local, remote).await;
            }
            None if faults.is_empty() => faults.push(match admit.only_node() {
                Some(id) if !admit.holds(&self.trust, id) => admit.why_not(&self.trust, id),
                _ => "no node that matches has a known address".into(),
            }),
            None => {}
        }
        tracing::warn!(%service, "no tunnel: {}", faults.join("; "));
    }

    async fn search(&self, faults: &mut Vec<String>) -> Option<Remote> {
        let deadline = Instant::now() + self.mesh.timeout() * SEARCH_TIMEOUTS;
        let Ok(_turn) = timeout_at(deadline, self.opening.acquire()).await else {
            faults.push("the connections before it took too long".into());
            return None;
        };
        let current = lock(&self.memory).current.clone();
        if let Some(address) = &current
            && let Some(remote) = self.visit(address, faults).await
        {
            return Some(remote);
        }
        for address in self.candidates().iter().filter(|&address| Some(address) != current.as_ref())
        {
            // A try is never cut short here, or a node that stalls would not be noted as failed.
            if Instant::now() >= deadline {
                faults.push("there was no time to try the rest".into());
                break;
            } else if let Some(remote) = self.visit(address, faults).await {
                return Some(remote);
            }
        }
        None
    }

    /// Every address worth a try. Those that have failed come last, the latest at the very end.
    fn candidates(&self) -> Vec<Address> {
        let admit = &self.forward.admit;
        let me = self.trust.id();
        let endpoint = self.trust.lock();
        let ids = admit.only_node().map_or_else(|| endpoint.known_ids(), |id| [id].into());
        let mut known = Vec::new();
        for id in ids.into_iter().filter(|&id| id != me) {
            let need = admit.need(&endpoint, id, endpoint.now);
            let is_worth_it = match need {
                Need::Nothing | Need::Attestation => true,
                Need::Meeting => admit.is_within_reach(&endpoint, id),
                Need::Impossible => false,
            };
            // Each node has an order of its own, which spreads a fleet over the servers.
            let distance: [u8; 8] = std::array::from_fn(|at| id.as_bytes()[at] ^ me.as_bytes()[at]);
            known.extend(
                endpoint
                    .address_of(id)
                    .filter(|_| is_worth_it)
                    .map(|address| (need, distance, address.clone())),
            );
        }
        drop(endpoint);
        known.sort();
        let given = self.forward.address.as_ref();
        let known =
            known.into_iter().map(|(.., address)| address).filter(|address| Some(address) != given);
        let mut addresses: Vec<Address> = given.cloned().into_iter().chain(known).collect();
        let failed = &mut lock(&self.memory).failed;
        *failed = addresses
            .iter()
            .filter_map(|address| Some((address.clone(), *failed.get(address)?)))
            .collect();
        addresses.sort_by_key(|address| failed.get(address).copied());
        addresses
    }

    async fn visit(&self, address: &Address, faults: &mut Vec<String>) -> Option<Remote> {
        let opened = self.open(address).await;
        let mut memory = lock(&self.memory);
        match opened {
            Ok(remote) => {
                memory.failed.remove(address);
                memory.current = Some(address.clone());
                Some(remote)
            }
            Err(why) => {
                memory.failed.insert(address.clone(), Instant::now());
                memory.current.take_if(|current| current == address);
                faults.push(format!("{address}: {why}"));
                None
            }
        }
    }

    /// Opens a tunnel to the node at `address`, with at most one meeting for each obstacle.
    async fn open(&self, address: &Address) -> Result<Remote, String> {
        let mut met_for = Vec::new();
        loop {
            let began = Instant::now();
            let tried = timeout(self.mesh.timeout(), self.try_open(address)).await;
            match tried.map_err(|_| "it was silent for too long")? {
                Ok(remote) => return Ok(remote),
                Err(Setback::Meet(obstacle, why))
                    if !met_for.contains(&obstacle) && met_for.len() < MAX_MEETINGS =>
                {
                    met_for.push(obstacle);
                    let met = self.meet(address, obstacle.purpose(), began).await;
                    met.map_err(|failure| format!("{why}; meeting it failed: {failure}"))?;
                }
                Err(Setback::Meet(_, why) | Setback::Final(why)) => return Err(why),
            }
        }
    }

    /// Has a meeting, unless another connection has had the same one `since`.
    async fn meet(
        &self,
        address: &Address,
        purpose: Purpose,
        since: Instant,
    ) -> Result<(), String> {
        let mut last = self.last_meeting.lock().await;
        let serves =
            |it: &LastMeeting| it.address == *address && it.purpose == purpose && it.ended > since;
        if last.as_ref().is_some_and(serves) {
            return Ok(());
        }
        let meeting = self.mesh.dial(address, purpose, 0);
        let result = timeout(self.mesh.timeout() * SEARCH_TIMEOUTS, meeting).await;
        *last = Some(LastMeeting { address: address.clone(), purpose, ended: Instant::now() });
        result.map_err(|_| "it took too long")?.map(drop).map_err(|failure| failure.to_string())
    }

    fn check_peer(&self, peer: NodeId) -> Result<(), Setback> {
        let admit = &self.forward.admit;
        if admit.is_reflection(&self.trust, peer) {
            return Err(Setback::Final("it is this node itself".into()));
        }
        let why = || admit.why_not(&self.trust, peer);
        match self.trust.with(|endpoint, now| admit.need(endpoint, peer, now)) {
            Need::Nothing => Ok(()),
            Need::Meeting => Err(Setback::Meet(Obstacle::Untrusted, why())),
            Need::Attestation => Err(Setback::Meet(Obstacle::Unattested(peer), why())),
            Need::Impossible => Err(Setback::Final(why())),
        }
    }

    async fn try_open(&self, address: &Address) -> Result<Remote, Setback> {
        let (stream, _) = self.mesh.connect(address, 0).await?;
        let mut stream = self.tls.handshake(stream, Role::Dialler).await?;
        let version = Version::named(tls::protocol(&stream));
        let channel = tls::channel(&stream, self.trust.network())?;
        let peer = channel.peer.id();
        self.check_peer(peer)?;
        let workers = self.mesh.workers();
        let credential =
            member::prove(workers, &self.trust, &channel).await.map_err(Setback::Final)?;
        let greeting = Greeting::new(version, credential, self.mesh.timeout());
        wire::ask(&mut stream, &self.forward.service, &greeting).await?;
        match wire::read_answer(&mut stream, version).await? {
            (Status::Open, Greeting { credential, heartbeat }) => {
                let membership = member::check(workers, &self.trust, &channel, credential).await;
                Ok(Remote {
                    stream,
                    peer,
                    membership: membership.map_err(Setback::Final)?,
                    heartbeat,
                })
            }
            (status @ Status::MeetFirst, _) => {
                Err(Setback::Meet(Obstacle::ServerAsks, status.to_string()))
            }
            (status, _) => Err(Setback::Final(status.to_string())),
        }
    }
}
