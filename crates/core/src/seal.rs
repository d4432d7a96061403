//! An operator's signature with the hash that it covers, which can be checked before the body.

use crate::id::PublicKey;

/// A signature on a policy or a revocation, apart from what it signs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Seal {
    pub(crate) digest: [u8; 64],
    pub(crate) signature: [u8; 64],
}

impl Seal {
    /// The hash, and then the signature.
    pub fn to_bytes(&self) -> [u8; 128] {
        let mut bytes = [0; 128];
        bytes[..64].copy_from_slice(&self.digest);
        bytes[64..].copy_from_slice(&self.signature);
        bytes
    }

    /// Reads what [`Self::to_bytes`] wrote.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (digest, signature) = bytes.split_first_chunk()?;
        Some(Self { digest: *digest, signature: signature.try_into().ok()? })
    }

    /// Whether `key` made it.
    pub fn is_by(&self, key: &PublicKey) -> bool {
        key.verifies(&self.digest, &self.signature)
    }

    /// How many distinct ones of `keys` made one of `seals`.
    pub fn count_signers(seals: &[Self], keys: &[PublicKey]) -> usize {
        let distinct = std::collections::BTreeSet::from_iter(keys);
        distinct.into_iter().filter(|key| seals.iter().any(|seal| seal.is_by(key))).count()
    }
}
