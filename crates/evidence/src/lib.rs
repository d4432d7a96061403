//! Verifiers, attesters and emulators for confidential-computing platforms.
//!
//! An [`Attester`] makes [`Evidence`], and the [`Verifier`] that a [`Registry`] holds for its
//! platform turns that into a [`Verified`] profile for a policy to judge. Verifying does no I/O.
//!
//! ```
//! use careful_whisper_core::Platform;
//! use careful_whisper_evidence::emulate::{Guest, Vendor};
//! use careful_whisper_evidence::{Anchors, Context, Registry};
//!
//! let vendor = Vendor::generate(&Platform::TDX)?;
//! let evidence = vendor.attester(&Guest::new("api", "rack 1"))?.attest(&[7; 64], &[])?;
//!
//! let anchors = Anchors::from_iter([vendor.root()]);
//! let context = Context::new(std::time::SystemTime::now().into(), &anchors);
//! let verified = Registry::built_in().verify(&evidence, &context)?;
//! assert!(verified.is_bound_to(&[7; 64]) && verified.profile().is_emulated());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod anchors;
mod attester;
mod boot;
mod checks;
mod claims;
pub mod collateral;
mod devices;
pub mod emulate;
mod endorsements;
mod error;
mod factory;
mod formats;
pub mod hardware;
mod input;
mod logs;
mod needs;
mod platforms;
mod registry;
pub mod search;
#[cfg(test)]
mod tests;
mod verifier;

pub use anchors::Anchors;
pub use attester::{AttestError, Attester, Evidence};
pub use claims::Claims;
pub use error::{Fault, VerifyError};
pub use formats::period::CLOCK_SKEW;
pub use logs::Replay;
pub use registry::Registry;
pub use verifier::{Binding, Context, Verified, Verifier};
pub use zeroize::Zeroizing;

/// The X.509 reader, which the node crate uses for members' certificates. It is no part of the
/// public interface, and may change in any release.
#[doc(hidden)]
pub mod x509 {
    pub use crate::formats::x509::contents::Contents;
    pub use crate::formats::x509::name::{Attribute, attributes, describe};
    pub use crate::formats::x509::request::RequestedKey;
}
