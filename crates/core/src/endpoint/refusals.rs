//! The nodes that have lately failed an attestation here.

use std::collections::VecDeque;

use crate::id::NodeId;
use crate::record::Facts;
use crate::time::Timestamp;

const KEPT: usize = 128;
/// The records of refused nodes are spread for the sake of other policies. But any TEE can ask to
/// be attested, so each node puts only a few about at a time.
const MAX_SPREAD: usize = 16;

/// A node that failed an attestation here.
#[derive(Debug, Clone, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Refusal {
    /// The node.
    pub id: NodeId,
    /// When.
    pub at: Timestamp,
    /// Why, safe to print.
    pub reasons: Vec<String>,
    /// Whether it was checked and found wanting. If not, the attestation could not be made.
    #[serde(default)]
    pub rejected: bool,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Refusals {
    /// Newest first, one for each node.
    latest: VecDeque<Refusal>,
    /// The records that this node has put about for nodes that it refused.
    spread: Vec<Facts>,
}

impl Refusals {
    pub(super) fn iter(&self) -> impl Iterator<Item = &Refusal> {
        self.latest.iter()
    }

    pub(crate) fn add(&mut self, refusal: Refusal) {
        self.remove(refusal.id);
        self.latest.truncate(KEPT - 1);
        self.latest.push_front(refusal);
    }

    pub(crate) fn remove(&mut self, id: NodeId) {
        self.latest.retain(|refusal| refusal.id != id);
    }

    /// Whether a refused node's record may be put about. A node that keeps dialling gets a new one
    /// only when its last ends before `renew_by`, or it would take every place by itself.
    pub(super) fn may_spread(&mut self, id: NodeId, now: Timestamp, renew_by: Timestamp) -> bool {
        self.spread.retain(|facts| now < facts.expires_at);
        let has_one = self.spread.iter().any(|it| it.subject == id && renew_by < it.expires_at);
        !has_one && self.spread.len() < MAX_SPREAD
    }

    pub(super) fn note_spread(&mut self, facts: Facts) {
        self.spread.push(facts);
    }

    pub(super) fn forget_spread(&mut self) {
        self.spread.clear();
    }
}
