//! The prover's side: evidence, and what makes it.

use careful_whisper_core::{Platform, Timestamp};
use zeroize::Zeroizing;

/// A report, quote, document or token, with all that is needed to check it offline.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Evidence {
    /// Which verifier reads it.
    pub platform: Platform,
    /// The evidence in its vendor's format.
    pub bytes: Vec<u8>,
    /// Certificates (the root too), CRLs, collateral, keys and so on, in any order. The kind of
    /// each is found from its content, and none is trusted for being here.
    pub endorsements: Vec<Vec<u8>>,
}

impl Evidence {
    /// The largest [`size`](Self::size) that nodes send each other.
    pub const MAX_BYTES: usize = 256 * 1024;
    /// The most endorsements that a built-in verifier reads.
    pub const MAX_ENDORSEMENTS: usize = 64;

    /// Evidence with its endorsements.
    pub fn new(platform: Platform, bytes: Vec<u8>, endorsements: Vec<Vec<u8>>) -> Self {
        Self { platform, bytes, endorsements }
    }

    /// The bytes in the evidence and its endorsements together.
    pub fn size(&self) -> usize {
        self.bytes.len() + self.endorsements.iter().map(Vec::len).sum::<usize>()
    }
}

/// Why evidence or a sealing key could not be had.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum AttestError {
    /// The machine has no such TEE.
    #[error("{0}")]
    NoDevice(String),
    /// A device or file could not be used.
    #[error("cannot {action}: {error}")]
    Io {
        /// What was tried.
        action: String,
        /// What the system said.
        error: std::io::Error,
    },
    /// A device or service refused, or answered outside its specification.
    #[error("{0}")]
    Device(String),
    /// A setting is wrong.
    #[error("{0}")]
    Config(String),
    /// A document that verifiers need is neither cached nor within reach.
    #[error("{0}")]
    Collateral(String),
    /// Making a key or a signature failed.
    #[error("the cryptographic library failed to make a key or a signature")]
    Crypto,
}

/// Makes evidence about the TEE that it runs in. Calls may block.
pub trait Attester: Send + Sync {
    /// The kind of evidence.
    fn platform(&self) -> Platform;

    /// Whether there is no hardware behind it.
    fn is_emulated(&self) -> bool;

    /// Makes evidence bound to all of `user_data`.
    ///
    /// `challenge` is the verifier's [`challenge`](crate::Verifier::challenge), which is empty
    /// unless the platform is interactive.
    fn attest(&self, user_data: &[u8; 64], challenge: &[u8]) -> Result<Evidence, AttestError>;

    /// A key that only the same code, with the same debug setting, privilege level and TCB, can
    /// get on this machine; `None` if the platform has none.
    fn sealing_key(&self) -> Result<Option<Zeroizing<[u8; 32]>>, AttestError> {
        Ok(None)
    }

    /// Whether a node may keep its key in a plain file when there is no sealing key. By default
    /// only an emulator may. The built-in ones may not, as they seal or fail to as hardware does.
    fn allows_plain_key(&self) -> bool {
        self.is_emulated()
    }

    /// When the fetched documents without which its evidence cannot be checked expire, if it has
    /// any. A time in the past means that one is lacking.
    fn collateral_expires_at(&self) -> Option<Timestamp> {
        None
    }
}
