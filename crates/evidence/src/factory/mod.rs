//! What emulated vendors make their hardware with: keys, certificates, and a description of the guest.

mod authority;
mod boot;
mod cose;
mod guest;
mod key;

use std::panic::RefUnwindSafe;

pub(crate) use authority::{Authority, Subject};
pub(crate) use cose::sign1;
pub use guest::{Edition, Guest};
pub(crate) use key::{Key, Secrets};

use crate::AttestError;
use crate::needs::Document;

/// Makes the evidence for some user data, with any endorsements that the device itself gives.
pub(crate) type Mint =
    Box<dyn Fn(&[u8; 64]) -> Result<(Vec<u8>, Vec<Vec<u8>>), AttestError> + Send + Sync>;

/// One platform's emulated hardware, under a throwaway root.
pub(crate) trait Factory: Send + Sync + RefUnwindSafe {
    /// The device that `guest` runs on, and any document that is for that machine alone.
    fn machine(
        &self,
        secrets: &Secrets,
        guest: &Guest,
    ) -> Result<(Mint, Option<Document>), AttestError>;

    /// The documents that are the same for all machines.
    fn documents(&self, _edition: &Edition) -> Result<Vec<Document>, AttestError> {
        Ok(Vec::new())
    }
}
