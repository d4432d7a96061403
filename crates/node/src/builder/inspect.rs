//! Reading a network from outside any TEE.

use careful_whisper_core::{Address, MeetingError, NodeId, PeerInfo};

use super::{Builder, Services};
use crate::mesh::{Failure, Purpose};
use crate::{Error, Node};

/// What an auditor learnt from one node.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Inspection {
    /// The node passed, may vouch, and gave its records. These are all the nodes that the
    /// auditor's policy trusts, that one included, by ID.
    Network(Vec<PeerInfo>),
    /// The node passed, and the policy does not let it vouch, so its records were not asked for.
    MayNotVouch(Box<PeerInfo>),
    /// The node passed, and does not serve observers.
    NotServed(Box<PeerInfo>),
    /// The node is not trusted, for these reasons, which are safe to print.
    Refused(Vec<String>),
}

impl Builder {
    /// Attests the node at `address` as an auditor, who needs no TEE, and reads its records.
    ///
    /// This makes one connection, under a throwaway key. Of the builder's settings only those that
    /// bear on judging and on membership count: nothing is listened on, stored or attested to.
    pub async fn inspect(self, address: &Address) -> Result<Inspection, Error> {
        let node = self.into_observer().start().await?;
        let inspection = observe(&node, address).await;
        node.shutdown().await?;
        inspection
    }

    fn into_observer(mut self) -> Self {
        self.core.observer = true;
        self.core.address = None;
        self.core.omit.clear();
        self.attesters.clear();
        self.listen.clear();
        self.seeds.clear();
        self.state = None;
        self.services = Services::default();
        self
    }
}

async fn observe(node: &Node, address: &Address) -> Result<Inspection, Error> {
    let met = match node.0.mesh.dial(address, Purpose::Meeting, 0).await {
        Ok(met) => met,
        Err(Failure::Meeting(revoked @ MeetingError::Revoked(_))) => {
            return Ok(Inspection::Refused(vec![revoked.to_string()]));
        }
        Err(failure) => return Err(Error::Connection(format!("{address}: {failure}"))),
    };
    Ok(match node.peer(met.peer) {
        None => return refusal(node, met.peer, address),
        Some(peer) if !peer.vouches => Inspection::MayNotVouch(peer.into()),
        Some(peer) if !met.was_served => Inspection::NotServed(peer.into()),
        Some(_) => Inspection::Network(node.peers()),
    })
}

/// "Rejected" is an answer, and "could not be checked" is an error (trust rule 11).
fn refusal(node: &Node, id: NodeId, address: &Address) -> Result<Inspection, Error> {
    let reasons = node.check(id).reasons;
    if node.refusals().iter().any(|refusal| refusal.id == id && !refusal.rejected) {
        return Err(Error::Connection(format!("{address}: {}", reasons.join("; "))));
    }
    Ok(Inspection::Refused(reasons))
}
