//! Passes over the whole table: for expiry, revocation, a new policy and a stepped clock.

use std::sync::Arc;
use std::time::Duration;

use super::{Copy, Rated, Table};
use crate::policy::Policy;
use crate::record::Facts;
use crate::time::Timestamp;

/// Tombstones are kept for about two lifetimes' worth of records, and this many at least.
const MIN_TOMBSTONES: usize = 4096;

impl Table {
    pub(crate) fn expire(&mut self, now: Timestamp) {
        if now >= self.next_due {
            self.sweep(now, Duration::ZERO, |_, _, _| true);
        }
    }

    /// Drops the copies for which `keep` fails, and judges the rest again.
    pub(crate) fn retain(
        &mut self,
        now: Timestamp,
        keep: impl FnMut(&Facts, &Rated, &Copy) -> bool,
    ) {
        self.sweep(now, Duration::ZERO, keep);
    }

    /// The caller judges the table again, once it has applied the new policy's revocations.
    pub(crate) fn set_policy(&mut self, policy: Arc<Policy>, now: Timestamp) {
        self.policy = policy;
        self.catalog = self.catalog.emptied(now);
        for place in 0..self.shelf.end() {
            let Some(slot) = self.shelf.get_mut(place) else { continue };
            slot.rated = self.catalog.rate(&slot.rated.profile, &self.policy);
            for copy in &mut slot.copies {
                copy.custody = self.catalog.custody(&copy.custody.profiles, &self.policy);
                self.catalog.note(&slot.rated, &copy.custody, &self.policy);
            }
        }
    }

    pub(crate) fn step_clock(&mut self, from: Timestamp, to: Timestamp) {
        if to >= from {
            return self.sweep(to, to.since(from), |_, _, _| true);
        }
        self.tombstones.step_back(from);
        self.catalog = self.catalog.emptied(Timestamp::NEVER);
        // What was dated by the clock while it ran ahead would otherwise live far too long.
        let latest = to + self.skew;
        self.witnessed.retain(|_, seen| seen.until <= latest + self.policy.lifetime());
        self.retain(to, |facts, _, _| facts.attested_at <= latest);
    }

    /// `jump` is how far the clock has just leapt ahead.
    fn sweep(
        &mut self,
        now: Timestamp,
        jump: Duration,
        mut keep: impl FnMut(&Facts, &Rated, &Copy) -> bool,
    ) {
        self.tombstones.trim(MIN_TOMBSTONES.max(2 * self.shelf.len()));
        self.witnessed.retain(|_, seen| now < seen.until);
        self.catalog = self.catalog.emptied(now);
        let ends = self.witnessed.values().map(|seen| seen.until).chain([self.fresh_until]);
        let ends = ends.chain(self.catalog.concerns().filter_map(|concern| concern.until));
        self.next_due = ends.filter(|&end| end > now).min().unwrap_or(Timestamp::NEVER);
        for place in 0..self.shelf.end() {
            let key = self.shelf.key(place);
            let Some(slot) = self.shelf.get_mut(place) else { continue };
            let counts_until = slot.facts.counts_until(self.policy.lifetime());
            if counts_until <= now {
                self.tombstones.add(key, counts_until + jump);
            }
            slot.copies
                .retain(|copy| now < slot.facts.expires_at && keep(&slot.facts, &slot.rated, copy));
            for copy in &slot.copies {
                self.catalog.note(&slot.rated, &copy.custody, &self.policy);
                self.next_due = self.next_due.min(if counts_until > now {
                    counts_until
                } else {
                    slot.facts.expires_at
                });
            }
        }
        for place in 0..self.shelf.end() {
            let slot = self.shelf.get(place);
            if let Some(slot) = slot.filter(|slot| {
                slot.copies.is_empty() || slot.standing != self.judge(place, slot, now)
            }) {
                self.rejudge(slot.facts.subject, now);
            }
        }
        self.revision += 1;
    }
}
