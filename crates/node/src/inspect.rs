//! Reading a network from outside any TEE.

use careful_whisper_core::{Address, MeetingError, NodeId, PeerInfo};

use crate::mesh::{self, Failure};
use crate::{Builder, Error, Node};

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
        (self.state, self.socket, self.mdns) = (None, None, false);
        (self.api, self.tunnels) = Default::default();
        self
    }
}

async fn observe(node: &Node, address: &Address) -> Result<Inspection, Error> {
    let (id, is_served) = match mesh::observe(&node.shared, address).await {
        Ok(met) => met,
        Err(Failure::Meeting(revoked @ MeetingError::Revoked(_))) => {
            return Ok(Inspection::Refused(vec![revoked.to_string()]));
        }
        Err(failure) => return Err(Error::Connection(format!("{address}: {failure}"))),
    };
    Ok(match node.peer(id) {
        None => return refusal(node, id, address),
        Some(peer) if !peer.vouches => Inspection::MayNotVouch(peer.into()),
        Some(peer) if !is_served => Inspection::NotServed(peer.into()),
        Some(_) => Inspection::Network(node.peers()),
    })
}

/// "Rejected" is an answer, and "could not be checked" is an error (trust rule 11).
fn refusal(node: &Node, id: NodeId, address: &Address) -> Result<Inspection, Error> {
    let reasons = node.check(id).reasons;
    match reasons.as_slice() {
        [why] if why.starts_with("could not be checked") => {
            Err(Error::Connection(format!("{address}: {why}")))
        }
        _ => Ok(Inspection::Refused(reasons)),
    }
}
