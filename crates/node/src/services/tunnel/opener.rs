//! Opens a tunnel to the node at one address, with whatever meetings that takes.

use std::io;
use std::sync::Arc;

use careful_whisper_core::text::printable;
use careful_whisper_core::{Address, NodeId, Role};
use tokio::time::{Instant, timeout};

use super::relay::Remote;
use super::wire::{self, Greeting, Status, Version};
use super::{Forward, member};
use crate::mesh::{Mesh, Purpose};
use crate::tls::{self, Tls, TlsStream};
use crate::trust::{Need, Trust};

/// How many timeouts a meeting may take.
const MEETING_TIMEOUTS: u32 = 3;
/// The meetings that one try at one address may take.
const MAX_MEETINGS: usize = 3;
pub(super) const SILENT: &str = "it was silent for too long";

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

/// The latest meeting that a tunnel needed.
struct LastMeeting {
    address: Address,
    purpose: Purpose,
    ended: Instant,
}

pub(super) struct Opener {
    forward: Forward,
    mesh: Arc<Mesh>,
    trust: Trust,
    tls: Tls,
    /// Held through a meeting, so that connections that arrive together share one attestation.
    last_meeting: tokio::sync::Mutex<Option<LastMeeting>>,
}

impl Opener {
    pub(super) fn new(forward: Forward, mesh: &Arc<Mesh>, trust: &Trust) -> Self {
        let tls = mesh.transport().tls.speaking(wire::NAMES);
        Self {
            forward,
            mesh: mesh.clone(),
            trust: trust.clone(),
            tls,
            last_meeting: tokio::sync::Mutex::default(),
        }
    }

    /// Connects and shakes hands, which touches no service yet.
    pub(super) async fn reach(&self, address: &Address) -> io::Result<TlsStream> {
        let (stream, _) = self.mesh.connect(address, 0).await?;
        self.tls.handshake(stream, Role::Dialler).await
    }

    /// Opens a tunnel to the node at `address`, with at most one meeting for each obstacle.
    pub(super) async fn open(
        &self,
        address: &Address,
        reached: TlsStream,
    ) -> Result<Remote, String> {
        let mut reached = Some(reached);
        let mut met_for = Vec::new();
        loop {
            let began = Instant::now();
            let tried = timeout(self.mesh.timeout(), self.try_open(address, reached.take())).await;
            match tried.map_err(|_| SILENT)? {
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
        let result = timeout(self.mesh.timeout() * MEETING_TIMEOUTS, meeting).await;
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

    async fn try_open(
        &self,
        address: &Address,
        reached: Option<TlsStream>,
    ) -> Result<Remote, Setback> {
        let mut stream = match reached {
            Some(stream) => stream,
            None => self.reach(address).await?,
        };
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
