//! The local policy: which profiles this node trusts, and which of them may vouch for others.

mod parse;
mod rule;
pub mod signed;
mod source;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

pub use rule::{ExternalCondition, Reason};
pub use source::PolicyError;

use crate::id::{HardwareId, PublicKey};
use crate::profile::{Fingerprint, Platform, Profile};
use crate::schema::Schema;
use rule::Rule;

/// Turns a rule's `rego` path and its `rego_sha256`, if given, into a condition.
pub type ConditionLoader<'a> =
    &'a dyn Fn(&str, Option<[u8; 32]>) -> Result<Arc<dyn ExternalCondition>, String>;

/// A parsed and validated policy file.
#[derive(Debug, Clone)]
pub struct Policy {
    digest: [u8; 32],
    network: String,
    version: u64,
    lifetime: Duration,
    operators: Vec<PublicKey>,
    revocation_list_max_age: Option<Duration>,
    reattest_share: f64,
    allow: Vec<Rule>,
    deny: Vec<Rule>,
    schemas: Vec<Schema>,
}

/// How far a node is trusted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Standing {
    /// Not at all.
    Untrusted,
    /// For itself, but its word on others counts for nothing.
    Trusted,
    /// For itself and for the records that it passes on.
    Voucher,
}

/// What a policy makes of one directly attested node.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Judgement {
    /// The result.
    pub standing: Standing,
    /// The names of the allow rules that admit it; empty if it is refused.
    pub rules: Vec<String>,
    /// Why it is refused; empty if it is not.
    pub reasons: Vec<Reason>,
}

impl Judgement {
    /// Whether the node is trusted.
    pub fn is_accepted(&self) -> bool {
        self.standing != Standing::Untrusted
    }
}

/// One allow rule, for listing.
#[derive(Debug, Clone, serde::Serialize)]
#[non_exhaustive]
pub struct RuleSummary {
    /// Its name, or `allow #N` if it has none.
    pub name: String,
    /// Its platform.
    pub platform: Option<Platform>,
    /// Whether it lets nodes vouch.
    pub vouch: bool,
    /// What an operator may not have meant.
    pub warnings: Vec<String>,
}

/// The rules that one profile's claims match, worked out once for all the nodes that share it.
#[derive(Debug, Clone)]
pub(crate) struct Matches {
    allow: Vec<usize>,
    deny: Vec<usize>,
    /// Whether the profile may stand in a record's custody.
    pub(crate) may_relay: bool,
}

/// The machines that an operator may mean by `value`: a raw hardware ID, or the digest of one.
pub(crate) fn machines(value: &[u8]) -> impl Iterator<Item = HardwareId> + use<> {
    HardwareId::of(value).into_iter().chain(value.try_into().ok().map(HardwareId))
}

impl Policy {
    /// Parses a policy that names no Rego file. `schemas` are the platforms that it may speak of.
    pub fn parse(text: &str, schemas: &[Schema]) -> Result<Self, PolicyError> {
        Self::parse_with(text, schemas, &|_, _| Err("Rego files cannot be used here".into()))
    }

    /// Parses a policy, with `load` to supply each Rego file that it names.
    pub fn parse_with(
        text: &str,
        schemas: &[Schema],
        load: ConditionLoader<'_>,
    ) -> Result<Self, PolicyError> {
        parse::policy(text, schemas, load)
    }

    /// A hash of the text, to tell whether a file has changed.
    pub fn digest(&self) -> [u8; 32] {
        self.digest
    }

    /// The network's name.
    pub fn network(&self) -> &str {
        &self.network
    }

    /// The version, which must rise from one signed policy to the next; 0 if there is none.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// How long after an attestation its subject stays trusted, at most.
    pub fn lifetime(&self) -> Duration {
        self.lifetime
    }

    /// The keys whose revocations count.
    pub fn operators(&self) -> &[PublicKey] {
        &self.operators
    }

    /// How recent an operator's list of revocations must be, if one is required.
    pub fn revocation_list_max_age(&self) -> Option<Duration> {
        self.revocation_list_max_age
    }

    pub(crate) fn reattest_share(&self) -> f64 {
        self.reattest_share
    }

    /// The roots that allow rules name, beyond the vendors' own.
    pub fn roots(&self) -> Vec<Fingerprint> {
        let mut roots: Vec<_> =
            self.allow.iter().flat_map(|rule| rule.roots.iter().copied()).collect();
        roots.sort();
        roots.dedup();
        roots
    }

    /// The allow rules, in order.
    pub fn rules(&self) -> Vec<RuleSummary> {
        let summarise = |rule: &Rule| RuleSummary {
            name: rule.name.clone(),
            platform: rule.platform.clone(),
            vouch: rule.vouch,
            warnings: rule.warnings(rule.platform.as_ref().and_then(|name| self.schema(name))),
        };
        self.allow.iter().map(summarise).collect()
    }

    pub(crate) fn schema(&self, platform: &Platform) -> Option<&Schema> {
        self.schemas.iter().find(|schema| schema.platform == *platform)
    }

    pub(crate) fn has_rule_for(&self, platform: &Platform) -> bool {
        self.allow.iter().any(|rule| rule.platform.as_ref() == Some(platform))
    }

    /// Judges a node whose evidence was checked here.
    pub fn judge(&self, profile: &Profile, hardware: Option<HardwareId>) -> Judgement {
        self.judge_matches(profile, &self.matches(profile), hardware, true)
    }

    pub(crate) fn matches(&self, profile: &Profile) -> Matches {
        let schema = self.schema(profile.platform());
        let matching = |rules: &[Rule], test: &dyn Fn(&Rule) -> bool| -> Vec<usize> {
            rules
                .iter()
                .enumerate()
                .filter(|(_, rule)| test(rule))
                .map(|(index, _)| index)
                .collect()
        };
        let allow = matching(&self.allow, &|rule| {
            rule.unmet(profile, schema).is_some_and(|unmet| unmet.is_empty())
        });
        let deny = matching(&self.deny, &|rule| rule.denial(profile, schema).is_some());
        // Custody shows profiles and no machines, so hardware lists cannot apply to it.
        let may_relay = allow.iter().any(|&index| self.allow[index].vouch)
            && deny.iter().all(|&index| !self.deny[index].hardware.is_empty());
        Matches { allow, deny, may_relay }
    }

    fn admitting<'a>(
        &'a self,
        matches: &'a Matches,
        hardware: Option<HardwareId>,
        direct: bool,
    ) -> impl Iterator<Item = &'a Rule> {
        let denied = matches.deny.iter().any(|&index| self.deny[index].denies_machine(hardware));
        let rules = matches.allow.iter().map(|&index| &self.allow[index]);
        rules.filter(move |rule| {
            !denied && rule.admits_machine(hardware) && (direct || !rule.direct)
        })
    }

    pub(crate) fn standing(
        &self,
        matches: &Matches,
        hardware: Option<HardwareId>,
        direct: bool,
    ) -> Standing {
        let standing = |rule: &Rule| if rule.vouch { Standing::Voucher } else { Standing::Trusted };
        self.admitting(matches, hardware, direct).map(standing).max().unwrap_or(Standing::Untrusted)
    }

    pub(crate) fn judge_matches(
        &self,
        profile: &Profile,
        matches: &Matches,
        hardware: Option<HardwareId>,
        direct: bool,
    ) -> Judgement {
        let standing = self.standing(matches, hardware, direct);
        let rules =
            self.admitting(matches, hardware, direct).map(|rule| rule.name.clone()).collect();
        let reasons = match standing {
            Standing::Untrusted => self.refusal(profile, matches, hardware, direct),
            _ => Vec::new(),
        };
        Judgement { standing, rules, reasons }
    }

    fn refusal(
        &self,
        profile: &Profile,
        matches: &Matches,
        hardware: Option<HardwareId>,
        direct: bool,
    ) -> Vec<Reason> {
        let schema = self.schema(profile.platform());
        let mut reasons = Vec::new();
        for rule in matches
            .deny
            .iter()
            .map(|&index| &self.deny[index])
            .filter(|rule| rule.denies_machine(hardware))
        {
            reasons.extend(rule.denial(profile, schema).into_iter().flatten());
            reasons.extend(rule.machine_reason(hardware, true));
        }
        if !reasons.is_empty() {
            return reasons;
        }
        for rule in &self.allow {
            let Some(unmet) = rule.unmet(profile, schema) else { continue };
            reasons.extend(unmet);
            if !rule.admits_machine(hardware) {
                reasons.extend(rule.machine_reason(hardware, false));
            }
            if rule.direct && !direct {
                reasons.push(rule.reason("attestation", "direct", "relayed"));
            }
        }
        if reasons.is_empty() {
            reasons.extend(self.allow.iter().filter_map(|rule| {
                Some(rule.reason("platform", rule.platform.as_ref()?, profile.platform()))
            }));
        }
        reasons
    }
}
