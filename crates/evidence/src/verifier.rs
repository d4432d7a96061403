//! The verifier's side: the trait, what goes in and what comes out.

use careful_whisper_core::{HardwareId, Profile, Schema, Timestamp};

use crate::claims::to_json;
use crate::formats::digest::sha256;
use crate::{Anchors, Claims, Evidence, VerifyError};

/// Checks one platform's evidence. Calls may block, though the built-in ones do no I/O.
pub trait Verifier: Send + Sync {
    /// The platform, its roots and the claims of its profiles.
    fn schema(&self) -> Schema;

    /// A fresh challenge for the prover's attester, if the platform is interactive.
    fn challenge(&self) -> Result<Vec<u8>, VerifyError> {
        Ok(Vec::new())
    }

    /// Checks that `evidence` is genuine. Whether it is acceptable is for a policy to say, and
    /// whether it is fresh for [`Verified::is_bound_to`].
    fn verify(&self, evidence: &Evidence, context: &Context<'_>) -> Result<Verified, VerifyError>;
}

/// What a verification depends on besides the evidence.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Context<'a> {
    /// The time at which certificates and collateral must be valid.
    pub time: Timestamp,
    /// Roots of trust besides the vendors'.
    pub anchors: &'a Anchors,
    /// What [`Verifier::challenge`] gave for this exchange.
    pub challenge: &'a [u8],
    /// Whether to go by the evidence's own endorsements alone, and by no newer edition of them
    /// that earlier evidence brought.
    pub ignores_memory: bool,
}

impl<'a> Context<'a> {
    /// A context with no challenge.
    pub fn new(time: Timestamp, anchors: &'a Anchors) -> Self {
        Self { time, anchors, challenge: &[], ignores_memory: false }
    }

    /// Sets the challenge.
    pub fn with_challenge(self, challenge: &'a [u8]) -> Self {
        Self { challenge, ..self }
    }

    /// Sets [`Self::ignores_memory`].
    pub fn without_memory(self) -> Self {
        Self { ignores_memory: true, ..self }
    }
}

/// How evidence carries the prover's user data, inside what is signed.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Binding {
    /// As it stands.
    Exact(Vec<u8>),
    /// As its SHA-256, where the field is too short for it.
    Sha256(Vec<u8>),
}

impl Binding {
    /// The SHA-256 of the user data, by which bindings of either kind can be compared.
    pub(crate) fn digest(&self) -> Vec<u8> {
        match self {
            Self::Exact(user_data) => sha256(user_data).into(),
            Self::Sha256(digest) => digest.clone(),
        }
    }
}

/// Evidence that a verifier found genuine.
#[derive(Debug, Clone)]
pub struct Verified {
    profile: Profile,
    /// Never empty.
    bindings: Vec<Binding>,
    hardware: Option<HardwareId>,
    claims: Claims,
    warnings: Vec<String>,
    valid_until: Option<Timestamp>,
    remembered: Vec<Vec<u8>>,
    pub(crate) shortfall: Option<String>,
}

impl Verified {
    /// For a [`Verifier`] to call, once it has checked that the platform signed both arguments.
    pub fn new(profile: Profile, binding: Binding) -> Self {
        let claims =
            profile.claims().map(|(name, value)| (name.to_owned(), to_json(value))).collect();
        Self::with_all_claims(profile, binding, claims)
    }

    /// As [`new`](Self::new), for evidence that says more than its profile does.
    pub fn with_all_claims(profile: Profile, binding: Binding, claims: Claims) -> Self {
        Self {
            profile,
            bindings: vec![binding],
            hardware: None,
            claims,
            warnings: Vec::new(),
            valid_until: None,
            remembered: Vec::new(),
            shortfall: None,
        }
    }

    /// Adds a second place that must carry the same user data.
    pub fn with_binding(mut self, binding: Binding) -> Self {
        self.bindings.push(binding);
        self
    }

    /// Names the machine.
    pub fn with_hardware(self, hardware: Option<HardwareId>) -> Self {
        Self { hardware, ..self }
    }

    /// Sets the warnings.
    pub fn with_warnings(self, warnings: Vec<String>) -> Self {
        Self { warnings, ..self }
    }

    /// Sets when the endorsements expire.
    pub fn with_valid_until(self, valid_until: Option<Timestamp>) -> Self {
        Self { valid_until, ..self }
    }

    /// Sets the endorsements that came from the verifier's memory. In hardened mode, a verifier
    /// whose claims depend on such memory has to name them, or the subject cannot agree.
    pub fn with_remembered(self, remembered: Vec<Vec<u8>>) -> Self {
        Self { remembered, ..self }
    }

    /// The endorsements that were used although the evidence did not bring them, being newer.
    pub fn remembered(&self) -> &[Vec<u8>] {
        &self.remembered
    }

    /// The facts for a policy to judge.
    pub fn profile(&self) -> &Profile {
        &self.profile
    }

    /// The machine, where a VCEK or PCK certificate names one.
    pub fn hardware(&self) -> Option<HardwareId> {
        self.hardware
    }

    /// Whether the evidence was made for exactly this user data.
    #[must_use]
    pub fn is_bound_to(&self, user_data: &[u8; 64]) -> bool {
        self.bindings.iter().all(|binding| match binding {
            Binding::Exact(found) => found == user_data,
            Binding::Sha256(found) => *found == sha256(user_data),
        })
    }

    /// All claims, with those that differ for each instance or quote.
    pub fn claims(&self) -> &Claims {
        &self.claims
    }

    /// What an operator should know, such as that no CRL was checked.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// If the TCB is out of date: which components are behind, by how much, and what cures it.
    pub fn shortfall(&self) -> Option<&str> {
        self.shortfall.as_deref()
    }

    /// The earliest expiry of the certificates and collateral used, if any expires.
    pub fn valid_until(&self) -> Option<Timestamp> {
        self.valid_until
    }
}
