//! The two ways into the table: a peer's word, and an attestation made here.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::memo::Memo;
use super::{Endpoint, Mode, Refusal};
use crate::id::{HardwareId, NodeId};
use crate::profile::{Profile, ProfileId};
use crate::record::{Facts, Proof, Record, RecordKey};
use crate::table::{Candidate, Copy, Custody, Declined, Rated, Slot, Source, Witnessed};
use crate::time::Timestamp;
use crate::wire::batch::Batch;

const KEPT_REFUSALS: usize = 128;
/// Facts about refused nodes are spread for the sake of other policies, but any TEE can ask to be
/// attested, so each node puts only a few about at a time.
const MAX_SPREAD_REFUSALS: usize = 16;
/// How many failed nodes are remembered beyond the table's size, so that strangers cannot fill
/// memory. Past it, only failures of subjects that the table knows override hearsay.
const MAX_FAILED_STRANGERS: usize = 1024;

/// What came of one batch.
#[derive(Debug, Default)]
pub(crate) struct Intake {
    pub(crate) gained: usize,
    pub(crate) declined: BTreeMap<Declined, Vec<RecordKey>>,
}

impl Intake {
    fn note(&mut self, result: Result<bool, Declined>, key: impl FnOnce() -> RecordKey) {
        match result {
            Ok(gained) => self.gained += usize::from(gained),
            Err(why) => self.declined.entry(why).or_default().push(key()),
        }
    }
}

impl Endpoint {
    /// What taking a record from `peer` adds to its custody: the peer's profile, and the custody
    /// by which the peer is trusted (trust rule 3). `None` if it may not vouch (trust rule 2).
    fn word_of(&self, peer: NodeId, now: Timestamp) -> Option<Vec<Profile>> {
        #[cfg(test)]
        if let Some(word) = crate::tests::flaw::word_of(self, peer, now) {
            return Some(word);
        }
        let (slot, custody) = self.table.basis(peer, now)?;
        Some(custody.profiles.iter().chain([&slot.rated.profile]).cloned().collect())
    }

    /// Takes records on `peer`'s word. `profiles` are the batch's, or `None` where the peer could
    /// not supply one.
    pub(crate) fn take(
        &mut self,
        batch: Batch,
        profiles: &[Option<Profile>],
        peer: NodeId,
        now: Timestamp,
    ) -> Intake {
        let mut intake = Intake::default();
        let Some(word) = self.word_of(peer, now) else { return intake };
        let (catalog, policy) = (&self.table.catalog, &*self.table.policy);
        let unbarred = |profile: &Profile| self.revocations.bars_profile(profile, policy).is_none();
        let rated: Vec<Option<(Arc<Rated>, bool)>> = profiles
            .iter()
            .map(|profile| {
                profile.as_ref().map(|profile| (catalog.rate(profile, policy), unbarred(profile)))
            })
            .collect();
        let custody = |places: &Vec<usize>| -> Option<(Arc<Custody>, bool)> {
            let before: Vec<&Profile> =
                places.iter().map(|&place| profiles[place].as_ref()).collect::<Option<_>>()?;
            Some((
                catalog.custody(before.iter().copied().chain(&word), policy),
                before.into_iter().all(unbarred),
            ))
        };
        let custodies: Vec<_> = batch.custodies.iter().map(custody).collect();

        let hardened = self.config.mode == Mode::Hardened;
        let mut unproven = Vec::new();
        for entry in batch.entries {
            let (Some(rated), Some(custody)) = (&rated[entry.profile], &custodies[entry.custody])
            else {
                continue;
            };
            let (facts, id) = (entry.facts, rated.0.profile.id());
            let copy = Copy { custody: custody.0.clone(), proof: entry.proof.filter(|_| hardened) };
            let is_revoked = !rated.1
                || !custody.1
                || self.revocations.bars_record(&facts, copy.proof.as_deref()).is_some();
            let candidate =
                Candidate { facts, rated: rated.0.clone(), copy, address: entry.address };
            let result = if is_revoked {
                Err(Declined::Revoked)
            } else if hardened {
                // Most pushed records are held already, and their signatures need no checking.
                let wanted = self.table.would_keep(&candidate, now);
                unproven.extend((wanted == Ok(true)).then_some(candidate));
                wanted.map(|_| false)
            } else {
                self.table.insert(candidate, Source::peer(peer), now)
            };
            intake.note(result, || facts.key(id));
        }
        for (candidate, is_proven) in self.prove(unproven) {
            let (facts, id) = (candidate.facts, candidate.rated.profile.id());
            let result = if is_proven {
                self.table.insert(candidate, Source::peer(peer), now)
            } else {
                Err(Declined::Signature)
            };
            intake.note(result, || facts.key(id));
        }
        if !intake.declined.is_empty() {
            self.memo(peer, now).decline(intake.declined.values().flatten().copied());
        }
        intake
    }

    fn prove(&mut self, candidates: Vec<Candidate>) -> Vec<(Candidate, bool)> {
        let Some(master) = self.config.master_key.filter(|_| !candidates.is_empty()) else {
            return candidates.into_iter().map(|candidate| (candidate, false)).collect();
        };
        let equations = |candidate: &Candidate| {
            let Candidate { facts, rated, copy, .. } = candidate;
            copy.proof.as_ref()?.equations(
                &master,
                self.policy().network(),
                facts,
                rated.profile.id(),
            )
        };
        let equations: Vec<_> = candidates.iter().map(equations).collect();
        candidates.into_iter().zip(Proof::sift(&master, &equations, &mut self.entropy)).collect()
    }

    pub(crate) fn memo(&mut self, peer: NodeId, now: Timestamp) -> &mut Memo {
        let life = (self.policy().lifetime() / 4).min(Duration::from_secs(600));
        self.memos.open(peer, now, now + life)
    }

    /// Puts a record into the table on no one's word but the caller's, checking only time, room
    /// and revocations. It is for what this node itself had stored, and for simulations.
    pub fn restore(&mut self, record: Record, now: Timestamp) -> Result<(), Declined> {
        let Record { facts, profile, custody, address, proof } = record;
        let (catalog, policy) = (&self.table.catalog, &*self.table.policy);
        if self.revocations.bars_record(&facts, proof.as_ref()).is_some()
            || custody
                .iter()
                .chain([&profile])
                .any(|profile| self.revocations.bars_profile(profile, policy).is_some())
        {
            return Err(Declined::Revoked);
        }
        let copy = Copy { custody: catalog.custody(&custody, policy), proof: proof.map(Box::new) };
        let seen = Witnessed::of(&profile, &facts, facts.counts_until(policy.lifetime()));
        let candidate = Candidate { facts, rated: catalog.rate(&profile, policy), copy, address };
        self.table.insert(candidate, Source::HERE, now)?;
        if custody.is_empty()
            && self.table.witnessed.get(&facts.subject).is_none_or(|held| held.until < seen.until)
        {
            self.table.witness(facts.subject, seen, now);
        }
        Ok(())
    }

    /// Keeps the record of an attestation made here, which from now on overrides hearsay.
    pub(crate) fn keep_direct(&mut self, record: Record, now: Timestamp) -> Result<(), Declined> {
        let (facts, address) = (record.facts, record.address.clone());
        let seen = Witnessed::of(&record.profile, &facts, facts.expires_at);
        self.restore(record, now)?;
        self.table.witness(facts.subject, seen, now);
        address.inspect(|address| self.table.set_address(facts.subject, address));
        Ok(())
    }

    /// Spreads the facts about a node that the policy refused, if few such are about.
    pub(crate) fn keep_refused(&mut self, record: Record, now: Timestamp) {
        self.spread_refusals.retain(|&(_, until)| now < until);
        let (subject, until) = (record.facts.subject, record.facts.expires_at);
        let halfway = now + self.policy().lifetime() / 2;
        let spreads = self.config.mode != Mode::Hardened
            && self.spread_refusals.len() < MAX_SPREAD_REFUSALS
            && !self.spread_refusals.iter().any(|&(id, until)| id == subject && halfway < until);
        // For our own lifetime, since the record's may be as short as the subject chose. Hearsay
        // that agrees with what was seen stays free to count under a later policy.
        let seen = Witnessed::of(&record.profile, &record.facts, now + self.policy().lifetime());
        if spreads && self.keep_direct(record, now).is_ok() {
            self.spread_refusals.push((subject, until));
        }
        self.note_failure(subject, seen, now);
    }

    /// Settles a spot check that showed `profile` and could make no record. What it bears out
    /// goes on counting, and the rest does not.
    pub(crate) fn settle_check(&mut self, profile: &Profile, facts: &Facts, now: Timestamp) {
        let table = &self.table;
        let borne_out = table
            .counting(facts.subject, now)
            .filter(|slot| agrees(slot, profile, facts.hardware))
            .max_by_key(|slot| table.counts_until(slot));
        match borne_out {
            Some(slot) => {
                let seen = Witnessed::of(&slot.rated.profile, facts, table.counts_until(slot));
                self.table.witness(facts.subject, seen, now);
            }
            None => self.distrust(facts.subject, now),
        }
    }

    /// Stops hearsay about `subject` from counting for a lifetime, or until it passes directly.
    pub(crate) fn distrust(&mut self, subject: NodeId, now: Timestamp) {
        let until = now + self.policy().lifetime();
        self.note_failure(subject, Witnessed { shown: None, until }, now);
    }

    fn note_failure(&mut self, subject: NodeId, seen: Witnessed, now: Timestamp) {
        let table = &mut self.table;
        if table.shelf.about(subject).next().is_some()
            || table.witnessed.contains_key(&subject)
            || table.witnessed.len() < table.shelf.len() + MAX_FAILED_STRANGERS
        {
            table.witness(subject, seen, now);
        }
    }

    /// Under a shorter lifetime, what was seen here must not go on overriding newer records after
    /// its own has stopped counting.
    pub(super) fn shorten_witnessed(&mut self) {
        let mut witnessed = std::mem::take(&mut self.table.witnessed);
        for (&subject, seen) in &mut witnessed {
            let slots = self.table.shelf.about(subject).map(|(_, slot)| slot);
            let own = slots.filter(|slot| slot.is_direct() && seen.bears_out(slot));
            let end = own.map(|slot| self.table.counts_until(slot)).max();
            seen.until = seen.until.min(end.unwrap_or(Timestamp::NEVER));
        }
        self.table.witnessed = witnessed;
    }

    /// The profile by which `subject` is trusted on hearsay, if `seen` does not bear that out.
    pub(crate) fn contradicted(
        &self,
        subject: NodeId,
        seen: Option<(&Profile, Option<HardwareId>)>,
        now: Timestamp,
    ) -> Option<ProfileId> {
        let mut hearsay = self.table.counting(subject, now).filter(|slot| !slot.is_direct());
        let wrong = hearsay
            .find(|slot| seen.is_none_or(|(profile, hardware)| !agrees(slot, profile, hardware)));
        wrong.map(|slot| slot.rated.profile.id())
    }

    pub(crate) fn count_attestation(&mut self) {
        self.attestations_verified += 1;
    }

    pub(crate) fn note_refusal(&mut self, id: NodeId, reasons: Vec<String>, now: Timestamp) {
        self.forget_refusal(id);
        self.refusals.truncate(KEPT_REFUSALS - 1);
        self.refusals.push_front(Refusal { id, at: now, reasons });
    }

    pub(crate) fn forget_refusal(&mut self, id: NodeId) {
        self.refusals.retain(|refusal| refusal.id != id);
    }
}

/// Whether a record says what an attestation showed. A claim that it leaves out contradicts nothing.
fn agrees(slot: &Slot, profile: &Profile, hardware: Option<HardwareId>) -> bool {
    let said = &slot.rated.profile;
    hardware == slot.facts.hardware && profile.without(|name| said.claim(name).is_none()) == *said
}
