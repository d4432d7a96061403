//! The table as people ask about it: who is trusted, and why or why not.

use std::collections::{BTreeMap, BTreeSet};

use super::Endpoint;
use crate::address::Address;
use crate::id::{HardwareId, MemberId, NodeId};
use crate::policy::Standing;
use crate::profile::{Platform, Profile, ProfileId};
use crate::table::Slot;
use crate::text::{format_duration, printable};
use crate::time::Timestamp;

/// A trusted node, and the record by which it is.
#[derive(Debug, Clone, serde::Serialize)]
#[non_exhaustive]
pub struct PeerInfo {
    /// Its ID.
    pub id: NodeId,
    /// Its platform.
    pub platform: Platform,
    /// Whether this node checked its evidence itself.
    pub direct: bool,
    /// Whether its evidence was emulated.
    pub emulated: bool,
    /// Whether its own evidence was emulated, or that of a node whose word the record rests on.
    pub rests_on_emulation: bool,
    /// When it stops being trusted, unless renewed.
    pub expires_at: Timestamp,
    /// When it was attested.
    pub attested_at: Timestamp,
    /// Whether records are taken on its word.
    pub vouches: bool,
    /// The allow rules that admit it.
    pub rules: Vec<String>,
    /// What its attestation showed.
    pub profile: Profile,
    /// The profiles of the nodes whose word the record rests on.
    pub custody: Vec<ProfileId>,
    /// The digest of its hardware ID.
    pub hardware: Option<HardwareId>,
    /// Where it may be reached.
    pub address: Option<Address>,
    /// Its member, in hardened mode.
    pub member: Option<MemberId>,
    /// The member that issued the record, in hardened mode.
    pub issued_by: Option<MemberId>,
}

/// Whether a node is trusted, and why or why not.
#[derive(Debug, Clone, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Explanation {
    /// The answer.
    pub trusted: bool,
    /// At least one sentence, safe to print.
    pub reasons: Vec<String>,
}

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
}

/// A profile whose word some trust rests on. Dropping it from the policy would end that trust.
#[derive(Debug, Clone, serde::Serialize)]
#[non_exhaustive]
pub struct Reliance {
    /// The profile.
    pub profile: Profile,
    /// How many trusted nodes have no record that does without it.
    pub nodes: usize,
    /// Whether no node in the table has it any more.
    pub retired: bool,
}

impl Endpoint {
    fn best(&self, id: NodeId, now: Timestamp) -> Option<&Slot> {
        self.table
            .counting(id, now)
            .max_by_key(|slot| (slot.standing, self.table.counts_until(slot), slot.is_direct()))
    }

    /// About one node; `None` unless it is trusted.
    pub fn peer(&self, id: NodeId, now: Timestamp) -> Option<PeerInfo> {
        let slot = self.best(id, now)?;
        let copy = slot.clean_copies().min_by_key(|copy| copy.custody.ids.len())?;
        let (profile, hardware) = (&slot.rated.profile, slot.facts.hardware);
        Some(PeerInfo {
            id,
            platform: profile.platform().clone(),
            direct: self.table.counting(id, now).any(Slot::is_direct),
            emulated: profile.is_emulated(),
            rests_on_emulation: copy
                .custody
                .profiles
                .iter()
                .chain([profile])
                .any(Profile::is_emulated),
            expires_at: self.table.counts_until(slot).min(self.table.fresh_until),
            attested_at: slot.facts.attested_at,
            vouches: slot.standing == Standing::Voucher,
            rules: self.rules_admitting(self.table.counting(id, now), Slot::is_direct),
            profile: profile.clone(),
            custody: copy.custody.ids.clone(),
            hardware,
            address: self.address_of(id).cloned(),
            member: copy.proof.as_ref().map(|proof| proof.by_subject.member),
            issued_by: copy.proof.as_ref().map(|proof| proof.by_issuer.member),
        })
    }

    /// The allow rules that would admit `id` if attesting it here bore out its records.
    pub fn rules_if_direct(&self, id: NodeId) -> Vec<String> {
        let slots = self.table.shelf.about(id).map(|(_, slot)| slot);
        let checkable =
            slots.filter(|slot| self.config.verifies.contains(slot.rated.profile.platform()));
        self.rules_admitting(checkable, |_| true)
    }

    /// Over all of a subject's records, as a relayed renewal does not end a direct record's rules.
    fn rules_admitting<'a>(
        &self,
        slots: impl Iterator<Item = &'a Slot>,
        is_direct: impl Fn(&Slot) -> bool,
    ) -> Vec<String> {
        let rules = |slot: &Slot| {
            self.policy()
                .judge_matches(
                    &slot.rated.profile,
                    &slot.rated.matches,
                    slot.facts.hardware,
                    is_direct(slot),
                )
                .rules
        };
        slots.flat_map(rules).collect::<BTreeSet<_>>().into_iter().collect()
    }

    fn subjects(&self) -> BTreeSet<NodeId> {
        self.table
            .shelf
            .iter()
            .map(|(_, slot)| slot.facts.subject)
            .filter(|&id| id != self.id())
            .collect()
    }

    /// The other nodes that are trusted, by ID.
    pub fn peers(&self, now: Timestamp) -> Vec<PeerInfo> {
        self.subjects().into_iter().filter_map(|id| self.peer(id, now)).collect()
    }

    /// Every ID of which something is known: in a record, a refusal or a revocation.
    pub fn known_ids(&self) -> BTreeSet<NodeId> {
        let mut ids = self.subjects();
        ids.extend(
            self.refusals()
                .map(|refusal| refusal.id)
                .chain(self.revocations.nodes())
                .chain([self.id()]),
        );
        ids
    }

    /// The hint in the newest record about `id`. One on the word of nodes that may vouch comes
    /// first, so that junk cannot send this node to the wrong place.
    pub fn address_of(&self, id: NodeId) -> Option<&Address> {
        let hints = self.table.shelf.about(id).filter_map(|(_, slot)| {
            let is_clean = slot.clean_copies().next().is_some();
            Some(((is_clean, slot.facts.attested_at), slot.address.as_ref()?))
        });
        hints.max().map(|(_, address)| address)
    }

    /// A random node worth meeting, other than those that `skip` names: a voucher if one is
    /// found, else a trusted node, else one that the policy would accept if attested directly.
    pub fn pick_peer(
        &mut self,
        skip: impl Fn(NodeId) -> bool,
        now: Timestamp,
    ) -> Option<(NodeId, Address)> {
        const LOOKS: u64 = 256;
        let end = u64::from(self.table.shelf.end());
        let start = self.entropy.draw_u64().checked_rem(end)?;
        let mut best: Option<(Standing, NodeId)> = None;
        for slot in (0..end.min(LOOKS))
            .filter_map(|step| self.table.shelf.get(((start + step) % end) as u32))
        {
            let (id, acceptable) = (slot.facts.subject, self.is_acceptable(slot));
            let standing = self.standing(id, now);
            if id != self.id()
                && acceptable
                && slot.address.is_some()
                && !skip(id)
                && best.is_none_or(|best| best.0 < standing)
            {
                best = Some((standing, id));
                if standing == Standing::Voucher {
                    break;
                }
            }
        }
        best.and_then(|(_, id)| Some((id, self.address_of(id)?.clone())))
    }

    /// Whether the policy would accept the record if it had been made here.
    pub(crate) fn is_acceptable(&self, slot: &Slot) -> bool {
        self.policy().standing(&slot.rated.matches, slot.facts.hardware, true)
            != Standing::Untrusted
    }

    /// The latest refusals, newest first, one for each node.
    pub fn refusals(&self) -> impl Iterator<Item = &Refusal> {
        self.refusals.iter()
    }

    /// The profiles that the trust in other nodes rests on.
    pub fn reliance(&self, now: Timestamp) -> Vec<Reliance> {
        let mut found = BTreeMap::<ProfileId, Reliance>::new();
        for id in self.subjects() {
            let copies = || self.table.counting(id, now).flat_map(Slot::clean_copies);
            let candidates = copies().take(1).flat_map(|copy| &copy.custody.profiles);
            for profile in candidates
                .filter(|profile| copies().all(|copy| copy.custody.ids.contains(&profile.id())))
            {
                let retired = !self.table.catalog.is_live(&profile.id());
                found
                    .entry(profile.id())
                    .or_insert_with(|| Reliance { profile: profile.clone(), nodes: 0, retired })
                    .nodes += 1;
            }
        }
        found.into_values().collect()
    }

    /// Until when the operators' list of revocations is recent enough, if the policy needs one.
    pub fn revocation_list_expires_at(&self) -> Option<Timestamp> {
        self.policy().revocation_list_max_age().map(|_| self.table.fresh_until)
    }

    /// Says whether `id` is trusted, and why or why not.
    pub fn explain(&self, id: NodeId, now: Timestamp) -> Explanation {
        match self.peer(id, now) {
            Some(peer) => Explanation { trusted: true, reasons: why_trusted(&peer) },
            None => Explanation { trusted: false, reasons: self.why_not(id, now) },
        }
    }

    fn why_not(&self, id: NodeId, now: Timestamp) -> Vec<String> {
        if self.revocations.bars_node(id, None).is_some() {
            return vec!["an operator has revoked it".into()];
        }
        let mut reasons = Vec::new();
        if let Some(max_age) =
            self.policy().revocation_list_max_age().filter(|_| now >= self.table.fresh_until)
        {
            let max_age = format_duration(max_age);
            reasons.push(format!(
                "nobody is trusted without an operator's list of revocations from the last {max_age}; \
                 sign one with `careful-whisper revoke --list`"
            ));
        }
        reasons.extend(self.table.shelf.about(id).flat_map(|(_, slot)| self.faults(slot, now)));
        reasons.extend(
            self.refusals()
                .filter(|refusal| refusal.id == id)
                .flat_map(|refusal| refusal.reasons.clone()),
        );
        let mut seen = BTreeSet::new();
        reasons.retain(|reason| seen.insert(reason.clone()));
        if reasons.is_empty() {
            reasons.push("no record of it is in force here: it was never attested, or its record has expired or been revoked".into());
        }
        reasons
    }

    fn faults(&self, slot: &Slot, now: Timestamp) -> Vec<String> {
        let (policy, until) = (self.policy(), self.table.counts_until(slot));
        let judgement = policy.judge_matches(
            &slot.rated.profile,
            &slot.rated.matches,
            slot.facts.hardware,
            slot.is_direct(),
        );
        let mut faults: Vec<String> = judgement.reasons.iter().map(ToString::to_string).collect();
        if slot.rated.profile.is_emulated() {
            faults.push("its evidence was emulated".into());
        }
        if now >= until {
            faults.push(format!("its record stopped counting at {until}"));
        }
        if self.table.is_overridden(slot, now) {
            faults.push(format!(
                "a record gives it profile {}, which attesting it here did not bear out",
                slot.rated.profile.id().short()
            ));
        }
        for profile in slot
            .copies
            .iter()
            .filter(|_| slot.clean_copies().next().is_none())
            .flat_map(|copy| &copy.custody.profiles)
        {
            let rated = self.table.catalog.rate(profile, policy);
            if !rated.matches.may_relay {
                let judgement = policy.judge_matches(profile, &rated.matches, None, true);
                let why = judgement.reasons.first().map_or_else(
                    || "no rule that admits it has vouch = true".into(),
                    ToString::to_string,
                );
                faults.push(format!(
                    "its record rests on a {} node with profile {}, which may not vouch: {why}",
                    profile.platform(),
                    profile.id().short()
                ));
            }
        }
        faults
    }
}

fn why_trusted(peer: &PeerInfo) -> Vec<String> {
    let emulated = if peer.emulated { " (emulated)" } else { "" };
    let custody: Vec<String> = peer.custody.iter().map(ProfileId::short).collect();
    let how = match custody.as_slice() {
        [] => "checked by this node".into(),
        _ => format!("relayed by nodes that may vouch, with profile {}", custody.join(", ")),
    };
    let mut reasons =
        vec![format!("attested on {}{emulated} at {}, {how}", peer.platform, peer.attested_at)];
    reasons.extend(peer.rules.iter().map(|rule| format!("rule \"{}\" admits it", printable(rule))));
    reasons.push(format!(
        "trusted until {}, and {} vouch for others",
        peer.expires_at,
        if peer.vouches { "may" } else { "may not" }
    ));
    reasons
}
