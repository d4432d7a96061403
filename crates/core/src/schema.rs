//! What a platform tells policies about itself: its claims, its roots, and what a voucher must pin.

use crate::profile::{Claim, Fingerprint, Platform, Profile};

/// The type of a claim, which decides how a policy may write it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum ClaimKind {
    /// `name = true`.
    Bool,
    /// `name = 3`, `name = [3, 4]` or `min_name = 3`. A claim called `tcb.snp` is written
    /// `min_tcb = { snp = 3 }`.
    Number,
    /// Hex of one of these lengths in bytes, or of any length if there are none.
    Bytes(Vec<usize>),
    /// One of these words, or any text if there are none.
    Text(Vec<String>),
    /// A time, as text. `min_name = 2025-05-14` asks for that day or a later one.
    Date,
}

/// One claim that a platform's profiles carry.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ClaimSpec {
    /// Its name in profiles and policies.
    pub name: String,
    /// Its type.
    pub kind: ClaimKind,
    /// Whether it measures code, so that `revoke --measurement` applies to it.
    pub is_code: bool,
    /// Whether it may differ for every instance, so that a subject may ask to leave it out.
    pub is_omittable: bool,
    /// Whether it describes the verifier's collateral and not the subject, as `crl_checked` does.
    /// Two verifiers may differ on such a claim, and neither is wrong.
    pub describes_collateral: bool,
    /// What an allow rule accepts when it is silent on this claim; empty for anything.
    pub defaults: Vec<Claim>,
    /// The claim exists only where another has this value, as `mrtd` does on Azure with TDX.
    pub only_if: Option<(String, Claim)>,
    /// Whether a profile has it only if the subject sends more than its evidence, such as a log.
    pub is_opt_in: bool,
    /// Sets of claims of which a rule has to pin one, or root in a guest can choose this claim.
    pub rests_on: Vec<Vec<String>>,
    /// Whether zeros say something about the workload, such as that no command line was added.
    pub may_be_zero: bool,
    /// Whether a deny rule that names no platform spares a profile which lacks this claim. That
    /// is for a claim which the platform gained after such rules were written for another.
    pub is_latecomer: bool,
}

impl ClaimSpec {
    /// A claim on which a silent rule accepts anything. `debug` is the exception: it must be false.
    pub fn new(name: impl Into<String>, kind: ClaimKind) -> Self {
        let name = name.into();
        let defaults = if name == "debug" { vec![Claim::Bool(false)] } else { Vec::new() };
        Self {
            describes_collateral: name == "crl_checked",
            name,
            kind,
            is_code: false,
            is_omittable: false,
            defaults,
            only_if: None,
            is_opt_in: false,
            rests_on: Vec::new(),
            may_be_zero: false,
            is_latecomer: false,
        }
    }

    /// Marks it as a measurement of code.
    pub fn code(mut self) -> Self {
        self.is_code = true;
        self
    }

    /// Lets a subject ask to leave it out.
    pub fn omittable(mut self) -> Self {
        self.is_omittable = true;
        self
    }

    /// Marks it as one that a subject has to opt in to.
    pub fn opt_in(mut self) -> Self {
        self.is_opt_in = true;
        self
    }

    /// Marks it as describing the verifier's collateral. `crl_checked` needs no mark.
    pub fn about_collateral(mut self) -> Self {
        self.describes_collateral = true;
        self
    }

    /// Sets what a silent allow rule accepts.
    pub fn defaults(mut self, values: impl IntoIterator<Item = Claim>) -> Self {
        self.defaults = values.into_iter().collect();
        self
    }

    /// Limits it to profiles in which `claim` is `value`.
    pub fn only_if(mut self, claim: impl Into<String>, value: Claim) -> Self {
        self.only_if = Some((claim.into(), value));
        self
    }

    /// Whether `profile` is of a kind that has this claim. In doubt it is, which fails closed.
    pub fn applies_to(&self, profile: &Profile) -> bool {
        self.only_if
            .as_ref()
            .is_none_or(|(name, value)| profile.claim(name).is_none_or(|found| found == value))
    }
}

/// A system that boots the same for everybody, and then starts whichever app it is given.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Launcher {
    /// Its name, for the warning about a vouching rule that stops at it.
    pub name: String,
    /// Measurements of its known builds, by claim.
    pub builds: Vec<(String, Claim)>,
    /// Claims that only it gives.
    pub own_claims: Vec<String>,
    /// Claims of which any one pins the app.
    pub app_claims: Vec<String>,
}

/// A platform, as policies see it.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Schema {
    /// Its name.
    pub platform: Platform,
    /// The vendor's roots, which a rule with no `root` accepts.
    pub vendor_roots: Vec<Fingerprint>,
    /// Its claims. `crl_checked`, if there, is what `require_crl` reads.
    pub claims: Vec<ClaimSpec>,
    /// Sets of claims that reach the workload. A vouching rule pins all of one set, none to zeros.
    pub workload: Vec<Vec<String>>,
    /// Whether the platform shields a workload from its host's software. If not, a vouching rule
    /// has to say `accept_no_isolation = true`.
    pub isolates: bool,
    /// Whether it is the cloud's hypervisor that says what booted. If so, a vouching rule has to
    /// say `trust_hypervisor = true`.
    pub rests_on_hypervisor: bool,
    /// Systems at which a workload set stops short of the app.
    pub launchers: Vec<Launcher>,
}

impl Schema {
    /// An isolating platform with no roots and no claims yet, which no rule can let vouch.
    pub fn new(platform: Platform) -> Self {
        Self {
            platform,
            vendor_roots: Vec::new(),
            claims: Vec::new(),
            workload: Vec::new(),
            isolates: true,
            rests_on_hypervisor: false,
            launchers: Vec::new(),
        }
    }

    /// The claim of this name.
    pub fn claim(&self, name: &str) -> Option<&ClaimSpec> {
        self.claims.iter().find(|spec| spec.name == name)
    }
}
