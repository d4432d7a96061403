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

use super::admit::Need;
use super::relay::{self, Local, Remote};
use super::wire::{self, Status};
use super::{Forward, member};
use crate::mesh::{self, Purpose};
use crate::shared::{Shared, lock};
use crate::tls::{self, Tls};

/// The tunnels that one forward opens at a time. Until they are granted the far side counts them
/// as a stranger's, so a connection pool that starts at once must stay under its limit.
const OPENING: usize = 16;
/// How many timeouts a meeting may take, and after how many a search tries no further node.
const SEARCH_TIMEOUTS: u32 = 3;
/// The failures that one log line names.
const SHOWN: usize = 4;

/// Why one try at one address gave no tunnel.
enum Setback {
    /// A meeting for this purpose may help. The flag says whether the far side asked for it.
    Meet(Purpose, bool, String),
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

struct Forwarder {
    shared: Arc<Shared>,
    forward: Forward,
    tls: Tls,
    opening: Semaphore,
    memory: Mutex<Memory>,
    /// Held through a meeting, and then says when which one ended, so that connections that arrive
    /// together share one attestation.
    met: tokio::sync::Mutex<Option<(Address, Purpose, Instant)>>,
}

pub(super) async fn listen(shared: Arc<Shared>, forward: Forward, listener: TcpListener) {
    let places = Arc::new(Semaphore::new(forward.connections as usize));
    let forwarder = Arc::new(Forwarder {
        tls: shared.tls.for_tunnels(),
        shared: shared.clone(),
        forward,
        opening: Semaphore::new(OPENING),
        memory: Mutex::default(),
        met: tokio::sync::Mutex::default(),
    });
    let service = &forwarder.forward.service;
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
        let forwarder = forwarder.clone();
        shared.spawn(async move {
            let _place = place;
            forwarder.serve(local).await;
        });
    }
}

impl Forwarder {
    async fn serve(&self, local: Local) {
        let (Forward { service, admit, .. }, mut faults) = (&self.forward, Vec::new());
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
                return relay::run(&self.shared, service, admit, local, remote).await;
            }
            None if faults.is_empty() => faults.push(match admit.node {
                Some(id) if !admit.holds(&self.shared, id) => admit.why_not(&self.shared, id),
                _ => "no node that matches has a known address".into(),
            }),
            None => {}
        }
        tracing::warn!(%service, "no tunnel: {}", faults.join("; "));
    }

    async fn search(&self, faults: &mut Vec<String>) -> Option<Remote> {
        let deadline = Instant::now() + self.shared.limits.timeout * SEARCH_TIMEOUTS;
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
        let (admit, state) = (&self.forward.admit, self.shared.lock());
        let (endpoint, me) = (&state.endpoint, self.shared.id);
        let ids = admit.node.map_or_else(|| endpoint.known_ids(), |id| [id].into());
        let mut known = Vec::new();
        for id in ids.into_iter().filter(|&id| id != me) {
            let need = admit.need(endpoint, id, state.now);
            let is_worth_it = match need {
                Need::Nothing | Need::Attestation => true,
                Need::Meeting => admit.is_within_reach(endpoint, id),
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
        drop(state);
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

    /// Opens a tunnel to the node at `address`, with at most one meeting for each cause.
    async fn open(&self, address: &Address) -> Result<Remote, String> {
        let mut causes = Vec::new();
        loop {
            let began = Instant::now();
            let tried = timeout(self.shared.limits.timeout, self.try_open(address)).await;
            match tried.map_err(|_| "it was silent for too long")? {
                Ok(remote) => return Ok(remote),
                Err(Setback::Meet(purpose, is_theirs, why))
                    if !causes.contains(&(purpose, is_theirs)) && causes.len() < 3 =>
                {
                    causes.push((purpose, is_theirs));
                    self.meet(address, purpose, began)
                        .await
                        .map_err(|failure| format!("{why}; meeting it failed: {failure}"))?;
                }
                Err(Setback::Meet(.., why) | Setback::Final(why)) => return Err(why),
            }
        }
    }

    async fn meet(
        &self,
        address: &Address,
        purpose: Purpose,
        since: Instant,
    ) -> Result<(), String> {
        let mut met = self.met.lock().await;
        if met
            .as_ref()
            .is_some_and(|(at, aim, ended)| (at, *aim) == (address, purpose) && *ended > since)
        {
            return Ok(());
        }
        let meeting = mesh::dial(&self.shared, address, purpose, 0);
        let result = timeout(self.shared.limits.timeout * SEARCH_TIMEOUTS, meeting).await;
        *met = Some((address.clone(), purpose, Instant::now()));
        result.map_err(|_| "it took too long")?.map(drop).map_err(|failure| failure.to_string())
    }

    fn check_peer(&self, peer: NodeId) -> Result<(), Setback> {
        let admit = &self.forward.admit;
        if admit.is_reflection(&self.shared, peer) {
            return Err(Setback::Final("it is this node itself".into()));
        }
        let need = {
            let state = self.shared.lock();
            admit.need(&state.endpoint, peer, state.now)
        };
        let why = || admit.why_not(&self.shared, peer);
        match need {
            Need::Nothing => Ok(()),
            Need::Meeting => Err(Setback::Meet(Purpose::Meeting, false, why())),
            Need::Attestation => Err(Setback::Meet(Purpose::Reattest(peer), false, why())),
            Need::Impossible => Err(Setback::Final(why())),
        }
    }

    async fn try_open(&self, address: &Address) -> Result<Remote, Setback> {
        let shared = &self.shared;
        let (stream, _) = mesh::connect(shared, address, 0).await?;
        let mut stream = self.tls.handshake(stream, Role::Dialler).await?;
        let channel = tls::channel(&stream, &shared.network_name)?;
        let peer = channel.peer.id();
        self.check_peer(peer)?;
        let credential = member::prove(shared, &channel).await.map_err(Setback::Final)?;
        wire::ask(&mut stream, &self.forward.service, &credential).await?;
        match wire::read_answer(&mut stream).await? {
            (Status::Open, credential) => {
                let member = member::check(shared, &channel, credential).await;
                Ok(Remote { stream, peer, member: member.map_err(Setback::Final)? })
            }
            (status @ Status::MeetFirst, _) => {
                Err(Setback::Meet(Purpose::Meeting, true, status.to_string()))
            }
            (status, _) => Err(Setback::Final(status.to_string())),
        }
    }
}
