//! One verification under way: its inputs, and what it has found so far.

use std::sync::Arc;
use std::time::Duration;

use careful_whisper_core::{Claim, Fingerprint, HardwareId, Platform, Profile, Timestamp};
use serde_json::Value;

use super::{Edition, Memory, Root};
use crate::claims::{IntoClaim, to_json};
use crate::{Anchors, Binding, Claims, Context, Fault, Verified, VerifyError};

const EXPIRY_WARNING: Duration = Duration::from_secs(3 * 86_400);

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

    /// Whether a report under `root` may add claims to this evidence. The profile names one root,
    /// so an anchor for another platform's emulator must not lend claims to real hardware.
    pub fn admits(&self, root: Root) -> bool {
        root.is_vendor || (self.emulated && root.fingerprint == self.root)
    }
}

pub(crate) struct Check<'a> {
    pub time: Timestamp,
    pub anchors: &'a Anchors,
    pub memory: &'a Memory,
    /// For [`Verified::shortfall`].
    pub shortfall: Option<String>,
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
            shortfall: None,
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

    pub fn has(&self, name: &str) -> bool {
        self.shown.contains_key(name)
    }

    pub fn show_hex(&mut self, name: &str, bytes: &[u8]) {
        self.show(name, const_hex::encode(bytes));
    }

    pub fn warn(&mut self, warning: impl Into<String>) {
        self.warnings.push(warning.into());
    }

    /// The authentic editions `offered` of one document, with the one in memory, the best first.
    /// If that is not the prover's, the result says so, so that the prover can come to the same one.
    pub fn newest<T: Edition>(
        &mut self,
        root: Root,
        name: &[u8],
        offered: Vec<Arc<T>>,
    ) -> Vec<Arc<T>> {
        let ranks = Vec::from_iter(offered.iter().map(|edition| edition.rank()));
        let editions = self.memory.editions.merge(root, name, offered, self.time);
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
                let mut verified = Verified::with_all_claims(profile, proof.binding, self.shown)
                    .with_hardware(proof.hardware)
                    .with_warnings(self.warnings)
                    .with_valid_until(self.valid_until)
                    .with_remembered(self.remembered);
                verified.shortfall = self.shortfall;
                Ok(proof.second_binding.into_iter().fold(verified, Verified::with_binding))
            }
        }
    }
}
