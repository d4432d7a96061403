//! What a node remembers of peers whose tables will not come to equal its own, so that they do not
//! go through the same difference at every meeting.

use std::collections::{BTreeMap, BTreeSet};

use crate::id::NodeId;
use crate::record::RecordKey;
use crate::time::Timestamp;
use crate::wire::Summary;

const MAX_PEERS: usize = 256;
const MAX_DECLINED: usize = 16_384;

#[derive(Debug, Clone, Default)]
pub(crate) struct Memo {
    /// Our revision, and the peer's count and revision, when a Sync last had nothing left to do.
    settled: Option<(u64, u64, u64)>,
    declined: BTreeSet<RecordKey>,
    /// A memo does not last, since a record dated in the future, say, becomes acceptable.
    until: Timestamp,
}

impl Memo {
    pub(crate) fn settle(&mut self, revision: u64, theirs: &Summary) {
        self.settled = Some((revision, theirs.count, theirs.revision));
    }

    pub(crate) fn decline(&mut self, keys: impl Iterator<Item = RecordKey>) {
        self.declined.extend(keys.take(MAX_DECLINED - self.declined.len()));
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Memos(BTreeMap<NodeId, Memo>);

impl Memos {
    fn get(&self, peer: NodeId, now: Timestamp) -> Option<&Memo> {
        self.0.get(&peer).filter(|memo| now < memo.until)
    }

    pub(crate) fn is_settled(
        &self,
        peer: NodeId,
        revision: u64,
        theirs: &Summary,
        now: Timestamp,
    ) -> bool {
        self.get(peer, now)
            .is_some_and(|memo| memo.settled == Some((revision, theirs.count, theirs.revision)))
    }

    pub(crate) fn declined(&self, peer: NodeId, now: Timestamp) -> impl Iterator<Item = RecordKey> {
        self.get(peer, now).into_iter().flat_map(|memo| memo.declined.iter().copied())
    }

    /// The peer's memo, or a new one that lasts `until`.
    pub(crate) fn open(&mut self, peer: NodeId, now: Timestamp, until: Timestamp) -> &mut Memo {
        if self.get(peer, now).is_none() {
            self.0.retain(|_, memo| now < memo.until);
            let oldest = self.0.iter().min_by_key(|(_, memo)| memo.until).map(|(&id, _)| id);
            if let Some(oldest) = oldest.filter(|_| self.0.len() >= MAX_PEERS) {
                self.0.remove(&oldest);
            }
        }
        self.0.entry(peer).or_insert_with(|| Memo { until, ..Memo::default() })
    }

    pub(crate) fn clear(&mut self) {
        self.0.clear();
    }
}
