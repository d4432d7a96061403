//! The records that have run out here, so that a clock stepping back does not revive them.

use std::collections::{BTreeMap, VecDeque};

use crate::record::RecordKey;
use crate::time::Timestamp;

const MIN_KEPT: usize = 4096;

#[derive(Debug, Clone, Default)]
pub(super) struct Tombstones {
    /// When each becomes final. That lies ahead for a record cut short by a jump of the clock,
    /// by as much as the record had left: if the jump is undone before then, it may return.
    final_at: BTreeMap<RecordKey, Timestamp>,
    order: VecDeque<RecordKey>,
}

impl Tombstones {
    pub(super) fn contains(&self, key: RecordKey) -> bool {
        self.final_at.contains_key(&key)
    }

    pub(super) fn add(&mut self, key: RecordKey, final_at: Timestamp) {
        self.final_at.entry(key).or_insert_with(|| {
            self.order.push_back(key);
            final_at
        });
    }

    pub(super) fn remove(&mut self, key: RecordKey) {
        self.final_at.remove(&key);
    }

    /// Keeps about two lifetimes' worth, for a table of this many records.
    pub(super) fn trim(&mut self, records: usize) {
        let most = MIN_KEPT.max(2 * records);
        for key in self.order.drain(..self.order.len().saturating_sub(most)) {
            self.final_at.remove(&key);
        }
    }

    /// The clock, which read `from`, has stepped back.
    pub(super) fn step_back(&mut self, from: Timestamp) {
        // Those that were not final yet may return. The others stay final, whatever the clock says.
        self.final_at.retain(|_, final_at| *final_at <= from);
        self.final_at.values_mut().for_each(|final_at| *final_at = Timestamp::default());
        self.order.retain(|key| self.final_at.contains_key(key));
    }
}
