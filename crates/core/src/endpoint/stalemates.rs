//! Stalemates: peers whose tables will not come to equal ours, since one of us declines some of the
//! other's records. Remembering them saves going through the same difference at every meeting.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::Endpoint;
use crate::id::NodeId;
use crate::record::RecordKey;
use crate::time::Timestamp;
use crate::wire::Summary;

const MAX_PEERS: usize = 256;
const MAX_DECLINED: usize = 16_384;
const MAX_LIFE: Duration = Duration::from_secs(600);

/// The two tables at one moment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Revisions {
    ours: u64,
    theirs: u64,
    /// A peer that restarts counts its revisions from zero again.
    their_count: u64,
}

impl Revisions {
    pub(crate) fn new(ours: u64, theirs: &Summary) -> Self {
        Self { ours, theirs: theirs.revision, their_count: theirs.count }
    }

    pub(crate) fn ours(self) -> u64 {
        self.ours
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Stalemate {
    /// When a pull last found nothing to take.
    settled_at: Option<Revisions>,
    declined: BTreeSet<RecordKey>,
    /// It does not last, since a record dated in the future, say, becomes acceptable.
    until: Timestamp,
}

impl Stalemate {
    pub(crate) fn settle(&mut self, revisions: Revisions) {
        self.settled_at = Some(revisions);
    }

    pub(super) fn decline(&mut self, keys: impl Iterator<Item = RecordKey>) {
        self.declined.extend(keys.take(MAX_DECLINED - self.declined.len()));
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Stalemates(BTreeMap<NodeId, Stalemate>);

impl Stalemates {
    fn get(&self, peer: NodeId, now: Timestamp) -> Option<&Stalemate> {
        self.0.get(&peer).filter(|stalemate| now < stalemate.until)
    }

    /// Whether neither table has changed since a pull found nothing to take.
    pub(crate) fn is_settled(&self, peer: NodeId, revisions: Revisions, now: Timestamp) -> bool {
        self.get(peer, now).is_some_and(|stalemate| stalemate.settled_at == Some(revisions))
    }

    /// The records lately declined from `peer`.
    pub(crate) fn declined(&self, peer: NodeId, now: Timestamp) -> impl Iterator<Item = RecordKey> {
        self.get(peer, now).into_iter().flat_map(|stalemate| stalemate.declined.iter().copied())
    }

    fn open(&mut self, peer: NodeId, now: Timestamp, life: Duration) -> &mut Stalemate {
        if self.get(peer, now).is_none() {
            self.0.retain(|_, stalemate| now < stalemate.until);
            let oldest = self.0.iter().min_by_key(|(_, it)| it.until).map(|(&id, _)| id);
            if let Some(oldest) = oldest.filter(|_| self.0.len() >= MAX_PEERS) {
                self.0.remove(&oldest);
            }
        }
        self.0
            .entry(peer)
            .or_insert_with(|| Stalemate { until: now + life, ..Stalemate::default() })
    }

    pub(super) fn clear(&mut self) {
        self.0.clear();
    }
}

impl Endpoint {
    /// The stalemate with `peer`, which begins now if there is none.
    pub(crate) fn stalemate(&mut self, peer: NodeId, now: Timestamp) -> &mut Stalemate {
        let life = (self.policy().lifetime() / 4).min(MAX_LIFE);
        self.stalemates.open(peer, now, life)
    }
}
