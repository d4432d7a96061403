//! The hashes that evidence names.

use aws_lc_rs::digest::{self, Algorithm};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Hash {
    /// Only ever a TPM's PCR bank: no signature over it is accepted.
    Sha1,
    Sha256,
    Sha384,
    Sha512,
}

impl Hash {
    pub const ALL: [Self; 4] = [Self::Sha1, Self::Sha256, Self::Sha384, Self::Sha512];

    /// From `sha256`, `SHA-256` and the like.
    pub fn named(name: &str) -> Option<Self> {
        let name = name.replace('-', "");
        Self::ALL.into_iter().find(|hash| name.eq_ignore_ascii_case(hash.name()))
    }

    pub fn name(self) -> &'static str {
        ["sha1", "sha256", "sha384", "sha512"][self as usize]
    }

    pub fn size(self) -> usize {
        self.algorithm().output_len()
    }

    fn algorithm(self) -> &'static Algorithm {
        match self {
            Self::Sha1 => &digest::SHA1_FOR_LEGACY_USE_ONLY,
            Self::Sha256 => &digest::SHA256,
            Self::Sha384 => &digest::SHA384,
            Self::Sha512 => &digest::SHA512,
        }
    }

    pub fn of(self, bytes: &[u8]) -> Vec<u8> {
        digest::digest(self.algorithm(), bytes).as_ref().to_vec()
    }

    /// A register's value once `digest` has been measured into it.
    pub fn extend(self, value: &[u8], digest: &[u8]) -> Vec<u8> {
        self.of(&[value, digest].concat())
    }

    pub fn of_size(size: usize) -> Option<Self> {
        Self::ALL.into_iter().find(|hash| hash.size() == size)
    }
}

pub(crate) fn sha256(bytes: &[u8]) -> [u8; 32] {
    crate::formats::reader::padded(digest::digest(&digest::SHA256, bytes).as_ref())
}

/// A SHA-512 of several parts in which no byte can move from one part to the next.
pub(crate) fn of_parts(parts: &[&[u8]]) -> [u8; 64] {
    let mut context = digest::Context::new(&digest::SHA512);
    for part in parts {
        context.update(&(part.len() as u64).to_be_bytes());
        context.update(part);
    }
    crate::formats::reader::padded(context.finish().as_ref())
}
