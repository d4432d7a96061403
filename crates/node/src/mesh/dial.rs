//! Outgoing connections: joining through seeds, keeping links, and meeting others to repair.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use careful_whisper_core::{Address, NodeId, Role};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until, timeout};

use super::connection::{self, Connection, Failure};
use crate::net::Stream;
use crate::shared::Shared;

/// The first pause before a node with no link tries its seeds again. It doubles from there.
const FIRST_RETRY: Duration = Duration::from_millis(100);
/// The least time between two dials for one place among the links.
const DIAL_PAUSE: Duration = Duration::from_millis(20);

/// What a connection is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// To stay open for news, if both sides will.
    Link,
    /// One meeting.
    Meeting,
    /// One meeting, in which the node with this ID is attested whatever the table says.
    Reattest(NodeId),
}

/// Connects to the first of a name's addresses that answers, from a random one on.
pub(crate) async fn connect(
    shared: &Shared,
    address: &Address,
    turn: usize,
) -> io::Result<(Stream, Address)> {
    let limit = shared.limits.timeout;
    let mut candidates = timeout(limit, shared.network.resolve(address)).await??;
    let mut failure = io::Error::new(io::ErrorKind::NotFound, "the name has no address");
    let start = turn.checked_rem(candidates.len()).unwrap_or(0);
    candidates.rotate_left(start);
    candidates.sort_by_key(|candidate| shared.addresses.contains(candidate));
    for candidate in candidates.into_iter().take(4) {
        match timeout(limit, shared.network.connect(&candidate))
            .await
            .unwrap_or_else(|elapsed| Err(elapsed.into()))
        {
            Ok(stream) => return Ok((stream, candidate)),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

/// Meets the node at `address`, and returns its ID when the connection has ended.
pub(crate) async fn dial(
    shared: &Arc<Shared>,
    address: &Address,
    purpose: Purpose,
    turn: usize,
) -> Result<NodeId, Failure> {
    meet(shared, address, purpose, turn).await.map(|connection| connection.meeting.peer())
}

/// One meeting. Returns the peer's ID, and whether it gave its records.
pub(crate) async fn observe(
    shared: &Arc<Shared>,
    address: &Address,
) -> Result<(NodeId, bool), Failure> {
    let connection = meet(shared, address, Purpose::Meeting, 0).await?;
    Ok((connection.meeting.peer(), connection.meeting.is_served_by_peer()))
}

async fn meet(
    shared: &Arc<Shared>,
    address: &Address,
    purpose: Purpose,
    turn: usize,
) -> Result<Connection, Failure> {
    let (stream, resolved) = connect(shared, address, turn).await.map_err(Failure::Connect)?;
    let (stream, mut channel) = connection::secure(shared, stream, Role::Dialler).await?;
    let peer = channel.peer.id();
    channel.keep = purpose == Purpose::Link && !shared.lock().links.contains(peer);
    let mut connection = Connection::new(shared, channel, resolved);
    if purpose == Purpose::Reattest(peer) {
        connection.meeting.reattest();
    }
    connection.run(stream).await.map(|()| connection)
}

/// A dial under way, or one of the links that this node opened.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Errand {
    Peer(NodeId, Address),
    Seed(Address),
    Repair(Address),
}

struct Dialler {
    shared: Arc<Shared>,
    rng: StdRng,
    errands: BTreeSet<Errand>,
    ended: mpsc::UnboundedSender<Errand>,
    /// Peers that were dialled lately, and are left alone until then.
    resting: BTreeMap<NodeId, Instant>,
    next_dial: Instant,
    next_seed: Instant,
    seed_pause: Duration,
    seed_turn: usize,
    next_repair: Instant,
}

pub(crate) async fn stay_connected(shared: Arc<Shared>, seed: [u8; 32]) {
    let (ended, mut endings) = mpsc::unbounded_channel();
    let (mut news, now) = (shared.news.subscribe(), Instant::now());
    let mut rng = StdRng::from_seed(seed);
    let mut dialler = Dialler {
        next_repair: now + shared.repair_interval().mul_f64(rng.random_range(0.5..1.5)),
        seed_turn: rng.random_range(0..shared.seeds.len().max(1)),
        shared,
        rng,
        errands: BTreeSet::new(),
        ended,
        resting: BTreeMap::new(),
        next_dial: now,
        next_seed: now,
        seed_pause: FIRST_RETRY,
    };
    loop {
        let (wake, wants_news) = dialler.plan();
        tokio::select! {
            biased;
            Some(errand) = endings.recv() => dialler.note_end(&errand),
            _ = news.changed(), if wants_news => {}
            () = sleep_until(wake) => {}
        }
    }
}

impl Dialler {
    fn start(&mut self, errand: Errand) {
        if !self.errands.insert(errand.clone()) {
            return;
        }
        let (shared, ended, turn) =
            (self.shared.clone(), self.ended.clone(), self.rng.random::<u32>() as usize);
        self.shared.spawn(async move {
            let (address, purpose) = match &errand {
                Errand::Peer(_, address) | Errand::Seed(address) => (address, Purpose::Link),
                Errand::Repair(address) => (address, Purpose::Meeting),
            };
            if let Err(failure) = dial(&shared, address, purpose, turn).await {
                failure.log(&shared, address);
            }
            let _ = ended.send(errand);
        });
    }

    fn note_end(&mut self, errand: &Errand) {
        self.errands.remove(errand);
        let now = Instant::now();
        if let Errand::Peer(id, _) = errand {
            self.resting.insert(
                *id,
                now + self.shared.repair_interval().mul_f64(self.rng.random_range(0.5..1.5)),
            );
            self.next_dial = now + DIAL_PAUSE;
        }
    }

    /// A peer from the table that this node has no connection to, and has not just tried.
    fn pick_peer(&self) -> Option<(NodeId, Address)> {
        let mut state = self.shared.lock();
        let (now, linked): (_, BTreeSet<NodeId>) = (state.now, state.links.peers().collect());
        let is_dialled = |id| {
            self.errands.iter().any(|errand| matches!(errand, Errand::Peer(peer, _) if *peer == id))
        };
        state.endpoint.pick_peer(
            |id| linked.contains(&id) || self.resting.contains_key(&id) || is_dialled(id),
            now,
        )
    }

    /// The seeds, then the addresses of past neighbours, leaving out those of present ones.
    fn fallbacks(&self) -> Vec<Address> {
        let state = self.shared.lock();
        let linked: Vec<&Address> =
            state.links.peers().filter_map(|peer| state.endpoint.address_of(peer)).collect();
        let past =
            state.acquaintances.iter().filter(|address| !self.shared.seeds.contains(address));
        let all = self.shared.seeds.iter().chain(past);
        all.filter(|address| !linked.contains(address) && !self.shared.addresses.contains(address))
            .cloned()
            .collect()
    }

    /// Starts whatever is due. Returns when to look again, and whether news should prompt that.
    fn plan(&mut self) -> (Instant, bool) {
        let (now, interval, wanted) =
            (Instant::now(), self.shared.repair_interval(), self.shared.limits.links);
        self.resting.retain(|_, until| now < *until);
        let outbound = |errands: &BTreeSet<Errand>| {
            errands.iter().filter(|errand| !matches!(errand, Errand::Repair(_))).count()
        };
        while now >= self.next_dial
            && outbound(&self.errands) < wanted
            && let Some((id, address)) = self.pick_peer()
        {
            self.start(Errand::Peer(id, address));
        }

        let is_alone = self.shared.lock().links.len() == 0;
        if !is_alone {
            self.seed_pause = FIRST_RETRY;
        } else if now >= self.next_seed {
            // A dial under way gets a start of a second or two. Else a joiner would be attested by
            // every seed, and after a mass restart all nodes would descend on the seeds.
            let is_waiting = self.seed_pause < 16 * FIRST_RETRY && outbound(&self.errands) > 0;
            let fallbacks = self.fallbacks();
            if !is_waiting && let Some(turn) = self.seed_turn.checked_rem(fallbacks.len()) {
                self.seed_turn = turn + 1;
                self.start(Errand::Seed(fallbacks[turn].clone()));
            }
            self.next_seed =
                now + self.seed_pause.min(interval).mul_f64(self.rng.random_range(0.75..1.25));
            self.seed_pause = (self.seed_pause * 2).min(Duration::from_secs(60));
        }

        if now >= self.next_repair {
            self.next_repair = now + interval.mul_f64(self.rng.random_range(0.5..1.5));
            // Seeds are met too, since after a long partition no record leads to the other side.
            let peer = self
                .pick_peer()
                .filter(|_| self.rng.random_ratio(2, 3))
                .map(|(_, address)| address);
            if let Some(address) = peer
                .or_else(|| self.fallbacks().choose(&mut self.rng).cloned())
                .filter(|_| !is_alone || wanted == 0)
            {
                self.start(Errand::Repair(address));
            }
        }

        let is_short = outbound(&self.errands) < wanted;
        let dials = self
            .resting
            .values()
            .copied()
            .chain([self.next_dial])
            .filter(|&at| is_short && at > now);
        (
            dials.chain(is_alone.then_some(self.next_seed)).fold(self.next_repair, Instant::min),
            is_short,
        )
    }
}
