//! One verification under way: its inputs, and what it has found so far.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use careful_whisper_core::{
    Claim, ClaimKind, ClaimSpec, Fingerprint, HardwareId, Platform, Profile, Timestamp,
};
use serde_json::Value;

use crate::memory::{Edition, Memory, Newest};
use crate::pki::Root;
use crate::{Anchors, Binding, Claims, Context, Fault, Verified, VerifyError};

/// How far ahead of the verifier's clock a certificate or document may start. Expiry has no grace.
pub const CLOCK_SKEW: Duration = Duration::from_secs(300);

const EXPIRY_WARNING: Duration = Duration::from_secs(3 * 86_400);

/// The time in which something is valid, with both ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Period {
    pub from: Timestamp,
    pub until: Timestamp,
}

impl Period {
    pub fn contains(self, time: Timestamp) -> bool {
        self.from <= time + CLOCK_SKEW && time <= self.until
    }

    pub fn require(self, now: Timestamp, what: impl Display) -> Result<(), Fault> {
        if self.contains(now) {
            Ok(())
        } else if now > self.until {
            Err(Fault::Expired { what: what.to_string(), until: self.until, now })
        } else {
            Err(Fault::NotYetValid { what: what.to_string(), from: self.from, now })
        }
    }

    pub fn within(self, other: Self) -> Self {
        Self { from: self.from.max(other.from), until: self.until.min(other.until) }
    }
}

/// What a platform's checks end in.
pub(crate) struct Proof {
    pub root: Fingerprint,
    pub emulated: bool,
    pub hardware: Option<HardwareId>,
    pub binding: Binding,
    pub second_binding: Option<Binding>,
}

impl Proof {
    pub fn new(root: Fingerprint, emulated: bool, binding: Binding) -> Self {
        Self { root, emulated, hardware: None, binding, second_binding: None }
    }
}

pub(crate) struct Check<'a> {
    pub time: Timestamp,
    pub anchors: &'a Anchors,
    pub memory: &'a Memory,
    shown: Claims,
    facts: Vec<(String, Claim)>,
    warnings: Vec<String>,
    valid_until: Option<Timestamp>,
    remembered: Vec<Vec<u8>>,
}

impl<'a> Check<'a> {
    pub fn new(context: &Context<'a>, memory: &'a Memory) -> Self {
        Self {
            time: context.time,
            anchors: context.anchors,
            memory,
            shown: Claims::with_capacity(32),
            facts: Vec::with_capacity(32),
            warnings: Vec::new(),
            valid_until: None,
            remembered: Vec::new(),
        }
    }

    /// Notes a claim that is printed and goes into the profile.
    pub fn claim(&mut self, name: &str, value: impl IntoClaim) {
        let value = value.into_claim();
        self.show(name, to_json(&value));
        self.fact(name, value);
    }

    /// Notes a claim for the profile alone, where it is printed in another shape.
    pub fn fact(&mut self, name: impl Into<String>, value: impl IntoClaim) {
        self.facts.push((name.into(), value.into_claim()));
    }

    /// Notes a claim that is only printed.
    pub fn show(&mut self, name: &str, value: impl Into<Value>) {
        self.shown.insert(name.into(), value.into());
    }

    pub fn show_hex(&mut self, name: &str, bytes: &[u8]) {
        self.show(name, const_hex::encode(bytes));
    }

    pub fn warn(&mut self, warning: impl Into<String>) {
        self.warnings.push(warning.into());
    }

    /// The authentic editions `offered` of one document, with the one in `memory`, the best first.
    /// If that is not the prover's, the result says so, so that the prover can come to the same one.
    pub fn newest<T: Edition>(
        &mut self,
        memory: &Newest<T>,
        root: Root,
        name: &[u8],
        offered: Vec<Arc<T>>,
    ) -> Vec<Arc<T>> {
        let ranks = Vec::from_iter(offered.iter().map(|edition| edition.rank()));
        let editions = memory.merge(root, name, offered, self.time);
        if let Some(best) = editions.first().filter(|best| !ranks.contains(&best.rank())) {
            self.remembered.extend(best.to_endorsements());
        }
        editions
    }

    /// Notes that the result rests on something that expires.
    pub fn rely_until(&mut self, until: Timestamp) {
        self.valid_until = Some(self.valid_until.map_or(until, |held| held.min(until)));
    }

    /// Warns if an endorsement that has to be fetched anew is about to expire.
    pub fn warn_of_expiry(&mut self) {
        if let Some(until) = self.valid_until.filter(|&until| until < self.time + EXPIRY_WARNING) {
            self.warn(format!("the endorsements expire soon, at {until}"));
        }
    }

    pub fn conclude(
        self,
        platform: Platform,
        outcome: Result<Proof, Fault>,
    ) -> Result<Verified, VerifyError> {
        let outcome = outcome.and_then(|proof| {
            let profile = Profile::new(platform, proof.root, proof.emulated, self.facts);
            Ok((profile.map_err(|error| Fault::Malformed(error.to_string()))?, proof))
        });
        match outcome {
            Err(fault) => Err(VerifyError::from(fault).with_claims(self.shown)),
            Ok((profile, proof)) => {
                let verified = Verified::with_all_claims(profile, proof.binding, self.shown)
                    .with_hardware(proof.hardware)
                    .with_warnings(self.warnings)
                    .with_valid_until(self.valid_until)
                    .with_remembered(self.remembered);
                Ok(proof.second_binding.into_iter().fold(verified, Verified::with_binding))
            }
        }
    }
}

pub(crate) fn to_json(claim: &Claim) -> Value {
    match claim {
        Claim::Bool(value) => (*value).into(),
        Claim::Number(value) => (*value).into(),
        Claim::Text(text) => text.as_str().into(),
        Claim::Bytes(bytes) => const_hex::encode(bytes).into(),
        other => other.to_string().into(),
    }
}

pub(crate) trait IntoClaim {
    fn into_claim(self) -> Claim;
}

macro_rules! into_claim {
    ($($type:ty => $make:expr),* $(,)?) => {$(
        impl IntoClaim for $type {
            fn into_claim(self) -> Claim {
                $make(self.into())
            }
        }
    )*};
}

into_claim! {
    Claim => std::convert::identity,
    bool => Claim::Bool,
    u8 => Claim::Number,
    u16 => Claim::Number,
    u32 => Claim::Number,
    u64 => Claim::Number,
    &[u8] => Claim::Bytes,
    &str => Claim::Text,
}

/// Short ways to declare a schema's claims.
pub(crate) mod spec {
    use super::{Claim, ClaimKind, ClaimSpec};

    pub fn flag(name: &str) -> ClaimSpec {
        ClaimSpec::new(name, ClaimKind::Bool)
    }

    /// A flag that must be `safe` unless a rule says otherwise.
    pub fn guarded(name: &str, safe: bool) -> ClaimSpec {
        flag(name).defaults([Claim::Bool(safe)])
    }

    pub fn number(name: &str) -> ClaimSpec {
        ClaimSpec::new(name, ClaimKind::Number)
    }

    pub fn bytes(name: &str, lengths: &[usize]) -> ClaimSpec {
        ClaimSpec::new(name, ClaimKind::Bytes(lengths.to_vec()))
    }

    pub fn word(name: &str, words: &[&str]) -> ClaimSpec {
        ClaimSpec::new(name, ClaimKind::Text(set(words)))
    }

    pub fn set(names: &[&str]) -> Vec<String> {
        names.iter().map(|&name| name.into()).collect()
    }
}
