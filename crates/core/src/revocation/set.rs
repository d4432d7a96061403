//! The revocations that a node holds, and what those of its own operators bar.

use std::collections::{BTreeMap, BTreeSet};

use super::{Revocation, RevocationError, Target};
use crate::id::{HardwareId, MemberId, NodeId};
use crate::limits::{MAX_FOREIGN_REVOCATION_BYTES, MAX_REVOCATIONS};
use crate::policy::{Policy, machines};
use crate::profile::{Claim, Profile};
use crate::record::{Facts, Proof};
use crate::time::Timestamp;

#[derive(Debug, Clone, Default)]
pub(crate) struct Revocations {
    /// By order of arrival, so that a connection can keep its place.
    held: BTreeMap<u64, Revocation>,
    keys: BTreeSet<u128>,
    lists: Vec<Revocation>,
    arrivals: u64,
    digest: u128,
    foreign_count: usize,
    foreign_bytes: usize,
    nodes: BTreeSet<NodeId>,
    members: BTreeSet<MemberId>,
    hardware: BTreeSet<HardwareId>,
    measurements: BTreeSet<Vec<u8>>,
}

impl Revocations {
    /// Returns whether it was news. `bounded` is false only for what this node had stored.
    ///
    /// A list dated after `latest` bars its targets but replaces nothing, or one slip of an
    /// operator's clock would shut out every list signed afterwards.
    pub(crate) fn add(
        &mut self,
        revocation: Revocation,
        policy: &Policy,
        latest: Timestamp,
        bounded: bool,
    ) -> Result<bool, RevocationError> {
        let covers = |list: &Revocation, other: &Revocation| {
            list.issued_at() <= latest && list.covers(other)
        };
        if self.keys.contains(&revocation.key())
            || self.lists.iter().any(|list| covers(list, &revocation))
        {
            return Ok(false);
        }
        if !revocation.is_signed_for(policy.network()) {
            return Err(RevocationError::Signature);
        }
        let covered: Vec<u64> = match revocation.is_list() {
            true => self
                .held
                .iter()
                .filter(|(_, held)| covers(&revocation, held))
                .map(|(&at, _)| at)
                .collect(),
            false => Vec::new(),
        };
        let fits = if policy.operators().contains(&revocation.signer()) {
            self.held.len() - self.foreign_count - covered.len() < MAX_REVOCATIONS
        } else {
            let freed: usize = covered.iter().map(|at| self.held[at].as_bytes().len()).sum();
            self.foreign_bytes - freed + revocation.as_bytes().len() <= MAX_FOREIGN_REVOCATION_BYTES
        };
        if bounded && !fits {
            return Err(RevocationError::Full);
        }
        self.held.insert(self.arrivals, revocation.clone());
        self.arrivals += 1;
        if covered.is_empty() {
            self.index(&revocation, policy);
        } else {
            self.held.retain(|at, _| covered.binary_search(at).is_err());
            self.reindex(policy);
        }
        Ok(true)
    }

    /// Works out again what is barred, as the policy's operators may have changed.
    pub(crate) fn reindex(&mut self, policy: &Policy) {
        let held = std::mem::take(&mut self.held);
        *self = Self { arrivals: self.arrivals, ..Self::default() };
        held.values().for_each(|revocation| self.index(revocation, policy));
        self.held = held;
    }

    fn index(&mut self, revocation: &Revocation, policy: &Policy) {
        self.keys.insert(revocation.key());
        self.digest = self.digest.wrapping_add(revocation.key());
        if revocation.is_list() {
            self.lists.push(revocation.clone());
        }
        if !policy.operators().contains(&revocation.signer()) {
            self.foreign_count += 1;
            self.foreign_bytes += revocation.as_bytes().len();
            return;
        }
        for target in revocation.targets() {
            match target {
                Target::Node(id) => self.nodes.extend([id]),
                Target::Member(id) => self.members.extend([id]),
                Target::Measurement(value) => self.measurements.extend([value.clone()]),
                Target::Hardware(id) => self.hardware.extend(machines(id)),
                Target::Unknown { .. } => {}
            }
        }
    }

    pub(crate) fn since(&self, arrival: u64) -> impl Iterator<Item = (u64, &Revocation)> {
        self.held.range(arrival..).map(|(&at, revocation)| (at, revocation))
    }

    pub(crate) fn arrivals(&self) -> u64 {
        self.arrivals
    }

    pub(crate) fn digest(&self) -> Option<u128> {
        (!self.held.is_empty()).then_some(self.digest)
    }

    /// Until when the newest list satisfies the policy. One dated after `latest` does not count.
    pub(crate) fn fresh_until(&self, policy: &Policy, latest: Timestamp) -> Timestamp {
        let Some(max_age) = policy.revocation_list_max_age() else { return Timestamp::NEVER };
        let newest = self.list_dates(policy).filter(|&issued| issued <= latest).max();
        newest.map_or(Timestamp::default(), |issued| issued + max_age)
    }

    /// When the lists of the policy's operators were signed.
    pub(crate) fn list_dates(&self, policy: &Policy) -> impl Iterator<Item = Timestamp> {
        let lists = self.lists.iter().filter(|list| policy.operators().contains(&list.signer()));
        lists.map(Revocation::issued_at)
    }

    pub(crate) fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.nodes.iter().copied()
    }

    pub(crate) fn bars_node(&self, node: NodeId, member: Option<MemberId>) -> Option<Target> {
        let member = member.filter(|member| self.members.contains(member));
        self.nodes.contains(&node).then_some(Target::Node(node)).or(member.map(Target::Member))
    }

    pub(crate) fn bars_machine(&self, hardware: Option<HardwareId>) -> Option<Target> {
        hardware.filter(|id| self.hardware.contains(id)).map(|id| Target::Hardware(id.0.to_vec()))
    }

    pub(crate) fn bars_record(&self, facts: &Facts, proof: Option<&Proof>) -> Option<Target> {
        self.bars_node(facts.subject, proof.map(|proof| proof.by_subject.member))
            .or_else(|| self.bars_machine(facts.hardware))
            .or_else(|| {
                proof.and_then(|proof| self.bars_node(proof.issuer, Some(proof.by_issuer.member)))
            })
    }

    pub(crate) fn bars_profile(&self, profile: &Profile, policy: &Policy) -> Option<Target> {
        self.measurements.first()?;
        let spec = |name| policy.schema(profile.platform()).and_then(|schema| schema.claim(name));
        profile.claims().find_map(|(name, claim)| match claim {
            Claim::Bytes(value)
                if self.measurements.contains(value)
                    && spec(name).is_none_or(|spec| spec.is_code) =>
            {
                Some(Target::Measurement(value.clone()))
            }
            _ => None,
        })
    }
}
