//! One outgoing connection.

use std::io;
use std::sync::Arc;

use careful_whisper_core::{Address, Explanation, NodeId, Role};

use super::connection::Connection;
use super::{Failure, Mesh};
use crate::Error;
use crate::net::{Stream, within};
use crate::tasks::lock;

/// How many of a name's addresses are tried.
const MAX_TRIES: usize = 4;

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

/// How a meeting ended well.
pub(crate) struct Met {
    /// Meeting a node is no sign of trust in it.
    pub(crate) peer: NodeId,
    /// Whether the peer gave its records.
    pub(crate) was_served: bool,
}

impl Mesh {
    /// Connects to the first of a name's addresses that answers. `turn` says where to begin.
    pub(crate) async fn connect(
        &self,
        address: &Address,
        turn: usize,
    ) -> io::Result<(Stream, Address)> {
        let network = &self.transport.network;
        let mut candidates = within(self.timeout(), network.resolve(address)).await?;
        let start = turn.checked_rem(candidates.len()).unwrap_or(0);
        candidates.rotate_left(start);
        // A name for all the nodes stands for this one too, which comes last.
        candidates.sort_by_key(|candidate| self.transport.addresses.contains(candidate));
        let mut failure = io::Error::new(io::ErrorKind::NotFound, "the name has no address");
        for candidate in candidates.into_iter().take(MAX_TRIES) {
            match within(self.timeout(), network.connect(&candidate)).await {
                Ok(stream) => return Ok((stream, candidate)),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    /// Meets the node at `address`, and returns when the connection has ended.
    pub(crate) async fn dial(
        self: &Arc<Self>,
        address: &Address,
        purpose: Purpose,
        turn: usize,
    ) -> Result<Met, Failure> {
        let (stream, resolved) = self.connect(address, turn).await.map_err(Failure::Connect)?;
        let (stream, mut channel) = self.secure(&self.transport.tls, stream, Role::Dialler).await?;
        let peer = channel.peer.id();
        channel.keep = purpose == Purpose::Link && !lock(&self.links).contains(peer);
        let mut connection = Connection::new(self, channel, resolved);
        if purpose == Purpose::Reattest(peer) {
            connection.meeting.reattest();
        }
        connection.run(stream).await?;
        Ok(Met { peer, was_served: connection.meeting.is_served_by_peer() })
    }

    /// One meeting on a caller's behalf. Returns the peer's ID.
    pub(crate) async fn meet(
        self: &Arc<Self>,
        address: &Address,
        purpose: Purpose,
    ) -> Result<NodeId, Error> {
        let met = self.dial(address, purpose, 0).await;
        met.map(|met| met.peer)
            .map_err(|failure| Error::Connection(format!("{address}: {failure}")))
    }

    /// Meets `id` in the background, once for all who ask meanwhile.
    pub(crate) fn meet_again(self: &Arc<Self>, id: NodeId) {
        let address = self.trust.lock().address_of(id).cloned();
        let Some(address) = address.filter(|_| lock(&self.meeting_again).insert(id)) else {
            return;
        };
        let mesh = self.clone();
        self.tasks.spawn(async move {
            if let Err(failure) = mesh.dial(&address, Purpose::Meeting, 0).await {
                failure.log(&mesh.counters, &address);
            }
            lock(&mesh.meeting_again).remove(&id);
        });
    }

    /// Attests `id` now. If that could not be done, it is an error and no verdict.
    pub(crate) async fn reattest(self: &Arc<Self>, id: NodeId) -> Result<Explanation, Error> {
        let short = id.short();
        let address = self.trust.lock().address_of(id).cloned();
        let address =
            address.ok_or_else(|| Error::Connection(format!("no address is known for {short}")))?;
        let met = self.meet(&address, Purpose::Reattest(id)).await?;
        if met != id {
            let why = format!("{address} is now node {}, and not {short}", met.short());
            return Err(Error::Connection(why));
        }
        let explanation = self.trust.explain(id);
        // Refused and yet trusted: the attestation could not be made, through no fault of its.
        match self.trust.lock().refusals().find(|it| it.id == id && explanation.trusted) {
            Some(refusal) => {
                Err(Error::Connection(format!("{address}: {}", refusal.reasons.join("; "))))
            }
            None => Ok(explanation),
        }
    }
}
