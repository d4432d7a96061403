//! The table: the records that a node knows, and the policy's view of them.

mod catalog;
mod news;
mod shelf;
mod slot;
mod tombstones;
mod upkeep;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use smallvec::{SmallVec, smallvec};

pub(crate) use catalog::{Concern, Custody, Rated};
pub(crate) use news::Source;
pub(crate) use shelf::Place;
pub(crate) use slot::{Copy, Slot};

use crate::address::Address;
use crate::endpoint::{Change, Config};
use crate::id::{HardwareId, NodeId};
use crate::limits::MAX_CUSTODY;
use crate::policy::{Policy, Standing};
use crate::profile::{Profile, ProfileId};
use crate::record::{Facts, RecordKey};
use crate::time::Timestamp;
use catalog::Catalog;
use slot::Worth;

/// A subject has two at a time. This leaves room for restarts, and keeps look-ups short.
const MAX_RECORDS_OF_SUBJECT: usize = 128;
/// Past this many profiles and custodies, only records that count may bring new ones.
const MAX_FOREIGN_CATALOG: usize = 4096;

/// A copy of a record, on its way into the table.
pub(crate) struct Candidate {
    pub(crate) facts: Facts,
    pub(crate) rated: Arc<Rated>,
    pub(crate) copy: Copy,
    pub(crate) address: Option<Address>,
}

/// Why a record was not taken.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Declined {
    #[error("expired")]
    Expired,
    #[error("dated in the future")]
    Future,
    #[error("revoked")]
    Revoked,
    #[error("passed through too many profiles")]
    CustodyTooLarge,
    #[error("no room in the table")]
    Full,
    #[error("signatures missing or wrong")]
    Signature,
}

enum Fate {
    Held,
    New(RecordKey),
    Better(Place, Worth),
}

/// What this node saw for itself, which overrides hearsay until it runs out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Witnessed {
    /// The only profile and machine that count; `None` if the subject failed, and none do.
    pub(crate) shown: Option<(ProfileId, Option<HardwareId>)>,
    pub(crate) until: Timestamp,
}

impl Witnessed {
    pub(crate) fn of(profile: &Profile, facts: &Facts, until: Timestamp) -> Self {
        Self { shown: Some((profile.id(), facts.hardware)), until }
    }

    pub(crate) fn bears_out(&self, slot: &Slot) -> bool {
        self.shown == Some((slot.rated.profile.id(), slot.facts.hardware))
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Table {
    pub(crate) policy: Arc<Policy>,
    pub(crate) shelf: shelf::Shelf,
    pub(crate) catalog: Catalog,
    pub(crate) news: news::News,
    pub(crate) witnessed: BTreeMap<NodeId, Witnessed>,
    /// Nobody is trusted from then on, for want of a recent list of revocations.
    pub(crate) fresh_until: Timestamp,
    pub(crate) revision: u64,
    pub(crate) changes: Option<VecDeque<Change>>,
    /// How many other nodes are trusted.
    pub(crate) trusted: usize,
    /// When a record next expires or stops counting.
    pub(crate) next_due: Timestamp,
    tombstones: tombstones::Tombstones,
    /// How many records count. The others are under a bound of their own.
    counting: usize,
    owner: NodeId,
    skew: Duration,
    max_records: usize,
    max_foreign_records: usize,
}

impl Table {
    pub(crate) fn new(
        owner: NodeId,
        policy: Arc<Policy>,
        config: &Config,
        hash_key: [u64; 2],
    ) -> Self {
        Self {
            policy,
            shelf: shelf::Shelf::new(hash_key),
            catalog: Catalog::default(),
            news: news::News::default(),
            witnessed: BTreeMap::new(),
            fresh_until: Timestamp::NEVER,
            revision: 0,
            changes: config.report_changes.then(VecDeque::new),
            trusted: 0,
            next_due: Timestamp::NEVER,
            tombstones: tombstones::Tombstones::default(),
            counting: 0,
            owner,
            skew: config.skew,
            max_records: config.max_records.min(1 << 30),
            max_foreign_records: config.max_foreign_records.min(1 << 30),
        }
    }

    pub(crate) fn counts_until(&self, slot: &Slot) -> Timestamp {
        slot.facts.counts_until(self.policy.lifetime())
    }

    /// The records by which `subject` is trusted. Time is checked here as well as in upkeep, so
    /// that an answer is never stale.
    pub(crate) fn counting(&self, subject: NodeId, now: Timestamp) -> impl Iterator<Item = &Slot> {
        let slots = self.shelf.about(subject).map(|(_, slot)| slot);
        slots.filter(move |slot| {
            slot.standing != Standing::Untrusted
                && now < self.counts_until(slot).min(self.fresh_until)
        })
    }

    pub(crate) fn standing(&self, subject: NodeId, now: Timestamp) -> Standing {
        self.counting(subject, now).map(|slot| slot.standing).max().unwrap_or(Standing::Untrusted)
    }

    /// The record and custody on which to take `peer`'s word; `None` if it may not vouch.
    pub(crate) fn basis(&self, peer: NodeId, now: Timestamp) -> Option<(&Slot, &Custody)> {
        let slots = self.counting(peer, now).filter(|slot| slot.standing == Standing::Voucher);
        let copies =
            slots.flat_map(|slot| slot.clean_copies().map(move |copy| (slot, &*copy.custody)));
        copies.min_by_key(|(slot, custody)| {
            (
                self.catalog.merits(custody).count_zeros(),
                custody.ids.len(),
                std::cmp::Reverse(slot.facts.attested_at),
            )
        })
    }

    pub(crate) fn is_overridden(&self, slot: &Slot, now: Timestamp) -> bool {
        let seen = self.witnessed.get(&slot.facts.subject);
        seen.is_some_and(|seen| now < seen.until && !seen.bears_out(slot))
    }

    /// The one place that decides whether a record makes its subject trusted.
    fn judge(&self, place: Place, slot: &Slot, now: Timestamp) -> Standing {
        let counts = now < self.counts_until(slot).min(self.fresh_until)
            && slot.clean_copies().next().is_some()
            && !self.is_overridden(slot, now)
            && !self.tombstones.contains(self.shelf.key(place));
        let standing =
            self.policy.standing(&slot.rated.matches, slot.facts.hardware, slot.is_direct());
        #[cfg(test)]
        let standing = crate::tests::flaw::standing(standing);
        if counts { standing } else { Standing::Untrusted }
    }

    fn fate(&self, candidate: &Candidate, now: Timestamp) -> Result<Fate, Declined> {
        let Candidate { facts, rated, copy: Copy { custody, .. }, .. } = candidate;
        if facts.expires_at <= now {
            return Err(Declined::Expired);
        } else if facts.attested_at > now + self.skew {
            return Err(Declined::Future);
        }
        // Those that do not count, and those that do: junk about a subject must not block its renewal.
        let mut others = [0, 0];
        for (place, slot) in self.shelf.about(facts.subject) {
            if slot.facts == *facts && slot.rated.profile == rated.profile {
                return Ok(match slot.worth(custody, &self.catalog) {
                    worth if worth != Worth::Nothing && custody.ids.len() <= MAX_CUSTODY => {
                        Fate::Better(place, worth)
                    }
                    _ => Fate::Held,
                });
            }
            others[usize::from(slot.standing != Standing::Untrusted)] += 1;
        }
        let (key, direct) = (facts.key(rated.profile.id()), custody.ids.is_empty());
        let counts = custody.is_clean
            && self.policy.standing(&rated.matches, facts.hardware, direct) != Standing::Untrusted;
        // Nothing is ever evicted, and the two bounds are apart, so junk cannot crowd out trust.
        let has_room = match counts {
            true => {
                self.counting < self.max_records
                    && self.shelf.len() < self.max_records + self.max_foreign_records
            }
            false => {
                self.shelf.len() - self.counting < self.max_foreign_records
                    && (self.catalog.size() < MAX_FOREIGN_CATALOG
                        || self.catalog.has(rated, custody))
            }
        };
        // A record that should count may not, as when it is overridden, so the total is bounded too.
        let is_crowded = others[usize::from(counts)]
            >= MAX_RECORDS_OF_SUBJECT + usize::from(direct)
            || (others[0] + others[1] >= 4 * MAX_RECORDS_OF_SUBJECT && !direct);
        if custody.ids.len() > MAX_CUSTODY {
            Err(Declined::CustodyTooLarge)
        } else if !direct && self.tombstones.contains(key) {
            Err(Declined::Expired)
        } else if is_crowded || !(has_room || facts.subject == self.owner) {
            Err(Declined::Full)
        } else {
            Ok(Fate::New(key))
        }
    }

    /// Whether [`Self::insert`] would change anything, to be asked before costly checks.
    pub(crate) fn would_keep(
        &self,
        candidate: &Candidate,
        now: Timestamp,
    ) -> Result<bool, Declined> {
        self.fate(candidate, now).map(|fate| !matches!(fate, Fate::Held))
    }

    /// Returns whether the table changed.
    pub(crate) fn insert(
        &mut self,
        candidate: Candidate,
        source: Source,
        now: Timestamp,
    ) -> Result<bool, Declined> {
        let fate = self.fate(&candidate, now)?;
        let Candidate { facts, rated, copy, address } = candidate;
        if matches!(fate, Fate::Held) {
            return Ok(false);
        }
        self.catalog.note(&rated, &copy.custody, &self.policy);
        match fate {
            Fate::New(key) => {
                self.tombstones.remove(key);
                let slot = Slot {
                    facts,
                    rated,
                    copies: smallvec![copy],
                    address,
                    standing: Standing::Untrusted,
                };
                self.next_due = self.next_due.min(self.counts_until(&slot));
                let place = self.shelf.insert(key, slot);
                self.news.push(place, source);
            }
            Fate::Better(place, worth) => {
                if let Some(slot) = self.shelf.get_mut(place) {
                    slot.add(copy);
                }
                if worth == Worth::News {
                    self.news.push(place, source);
                }
            }
            Fate::Held => {}
        }
        self.revision += 1;
        self.rejudge(facts.subject, now);
        Ok(true)
    }

    pub(crate) fn witness(&mut self, subject: NodeId, seen: Witnessed, now: Timestamp) {
        if self.witnessed.insert(subject, seen) == Some(seen) {
            return;
        }
        self.next_due = self.next_due.min(seen.until);
        self.revision += 1;
        self.rejudge(subject, now);
    }

    pub(crate) fn set_address(&mut self, subject: NodeId, address: &Address) {
        for place in self.places_of(subject) {
            if let Some(slot) =
                self.shelf.get_mut(place).filter(|slot| slot.address.as_ref() != Some(address))
            {
                slot.address = Some(address.clone());
                self.revision += 1;
            }
        }
    }

    fn places_of(&self, subject: NodeId) -> SmallVec<[Place; 4]> {
        self.shelf.about(subject).map(|(place, _)| place).collect()
    }

    /// Brings one subject's standings up to date, dropping its records that have no copy left.
    /// It does so in one step, so that a change of record shows no gap in trust.
    fn rejudge(&mut self, subject: NodeId, now: Timestamp) {
        let (mut before, mut after) = (0, 0);
        for place in self.places_of(subject) {
            let Some(slot) = self.shelf.get(place) else { continue };
            let standing = self.judge(place, slot, now);
            before += usize::from(slot.standing != Standing::Untrusted);
            after += usize::from(standing != Standing::Untrusted);
            if slot.copies.is_empty() {
                self.shelf.remove(place);
            } else if let Some(slot) = self.shelf.get_mut(place) {
                slot.standing = standing;
            }
        }
        self.counting = self.counting + after - before;
        let trusted = after > 0;
        if subject != self.owner && trusted != (before > 0) {
            self.trusted = if trusted { self.trusted + 1 } else { self.trusted - 1 };
            if let Some(changes) = &mut self.changes {
                changes.push_back(Change { id: subject, trusted });
            }
        }
    }
}
