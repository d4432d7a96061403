//! Evidence that is properly signed and yet wrong, which takes an emulated vendor's own keys.

mod chains;
mod intel;
mod logs;
mod snp;
mod tpm;

use std::sync::Mutex;
use std::time::{Duration, SystemTime};

use careful_whisper_core::policy::Policy;
use careful_whisper_core::{Fingerprint, Platform, Timestamp};

use crate::emulate::Vendor;
use crate::factory::{Authority, Guest, Key, Secrets};
use crate::formats::digest::sha256;
use crate::formats::period::Period;
use crate::formats::x509::Curve;
use crate::{Anchors, Context, Evidence, Registry, Verified, VerifyError};

pub(crate) const USER_DATA: [u8; 64] = [0x5a; 64];
pub(crate) const SECRETS: Secrets = Secrets([1; 32]);

pub(crate) fn now() -> Timestamp {
    SystemTime::now().into()
}

/// The same one for each platform, as RSA keys are slow to make.
pub(crate) fn vendor(platform: &Platform) -> Vendor {
    static MADE: Mutex<Vec<Vendor>> = Mutex::new(Vec::new());
    let mut made = MADE.lock().unwrap();
    let known = made.iter().find(|vendor| vendor.platform() == platform).cloned();
    known.unwrap_or_else(|| made.push_mut(Vendor::generate(platform).unwrap()).clone())
}

pub(crate) fn verify(evidence: &Evidence, root: Fingerprint) -> Result<Verified, VerifyError> {
    Registry::built_in().verify(evidence, &Context::new(now(), &Anchors::from_iter([root])))
}

fn guest() -> Guest {
    Guest::new("api", "one")
}

fn key(curve: Curve, name: &str) -> Key {
    SECRETS.key(curve, &[name.as_bytes()]).unwrap()
}

pub(crate) fn root(name: &str, curve: Curve) -> (Authority, Fingerprint) {
    let period = Period { from: now(), until: now() + Duration::from_secs(30 * 86_400) };
    let root = Authority::root(name, key(curve, name), period, None).unwrap();
    let fingerprint = Fingerprint::from_bytes(sha256(&root.certificate));
    (root, fingerprint)
}

#[track_caller]
fn assert_rejected(outcome: Result<Verified, VerifyError>, words: &str) {
    let error = outcome.unwrap_err();
    assert!(error.is_rejection() && error.to_string().contains(words), "{error}");
}

/// The claims on which a rule that names only the platform and root refuses it.
fn refused_by_default(verified: &Verified) -> Vec<String> {
    let (platform, root) = (verified.profile().platform(), verified.profile().root());
    let text = format!("network = \"n\"\n[[allow]]\nplatform = \"{platform}\"\nroot = \"{root}\"");
    let policy = Policy::parse(&text, &Registry::built_in().schemas()).unwrap();
    policy.judge(verified.profile(), None).reasons.into_iter().map(|reason| reason.claim).collect()
}
