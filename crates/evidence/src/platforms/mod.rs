//! One folder for each platform, with its verifier, attester and emulator.
//!
//! A folder describes its platform in a [`Definition`], which the registry lists.

pub(crate) mod azure;
pub(crate) mod cca;
pub(crate) mod gce;
pub(crate) mod intel;
pub(crate) mod nitro;
pub(crate) mod nitrotpm;
pub(crate) mod nvidia;
pub(crate) mod snp;
pub(crate) mod tpm;
pub(crate) mod vtpm;

use std::sync::Arc;

use careful_whisper_core::{Platform, Schema};

use crate::boot::Registers;
use crate::checks::{Check, Proof};
use crate::devices::{Machine, Options};
use crate::endorsements::Endorsements;
use crate::factory::{Authority, Factory, Secrets};
use crate::formats::event_log::Log;
use crate::formats::x509::Curve;
use crate::needs::{Need, Product};
use crate::{AttestError, Attester, Fault};

pub(crate) type Verify = fn(&mut Check<'_>, &[u8], Endorsements<'_>) -> Result<Proof, Fault>;
type ReadRegisters = fn(&[u8], &Endorsements<'_>, &[Log]) -> Result<Registers, Fault>;
type Needs = fn(&[u8], Endorsements<'_>, Option<Product>) -> Result<Vec<Need>, Fault>;
type Open = fn(Arc<dyn Machine>, &Options) -> Result<Arc<dyn Attester>, AttestError>;
type MakeFactory = fn(Authority, &Secrets) -> Result<Box<dyn Factory>, AttestError>;

/// All that the rest of the crate knows of a built-in platform.
pub(crate) struct Definition {
    pub platform: Platform,
    pub schema: fn() -> Schema,
    /// Whether a file looks like its evidence.
    pub recognises: fn(&[u8]) -> bool,
    pub verify: Verify,
    /// Reads the registers that an event log explains, if it has any, and checks no signature.
    pub registers: Option<ReadRegisters>,
    /// Which documents some evidence needs, if the vendor has a service for them.
    pub needs: Option<Needs>,
    /// Opens its device.
    pub open: Open,
    /// `None` if it has no root of its own, and is emulated on another platform's hardware.
    pub emulator: Option<Emulator>,
}

pub(crate) struct Emulator {
    /// The common name of the root certificate.
    pub root_name: &'static str,
    pub root_key: RootKey,
    pub factory: MakeFactory,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum RootKey {
    Rsa,
    Elliptic(Curve),
}
