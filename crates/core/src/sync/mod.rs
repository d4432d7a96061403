//! The sketches with which two tables find their difference. All work on keyed 64-bit names.

pub(crate) mod bloom;
pub(crate) mod iblt;

use siphasher::sip::SipHasher13;

/// A key that only the two ends of one connection know, so that nobody can craft a collision and
/// no record stays hidden from one round to the next.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Salt(u64, u64);

impl Salt {
    pub(crate) fn new(key: [u8; 16]) -> Self {
        let key = u128::from_le_bytes(key);
        Self(key as u64, (key >> 64) as u64)
    }

    pub(crate) fn for_round(self, round: u64) -> Self {
        Self(self.0 ^ round, self.1)
    }

    /// The short name of a record, a revocation or a whole table.
    #[inline]
    pub(crate) fn name(self, key: u128) -> u64 {
        self.hash(&key.to_le_bytes())
    }

    /// Inlined, a hash of known length needs no buffering, and Sync hashes every record.
    #[inline(always)]
    pub(crate) fn hash(self, bytes: &[u8]) -> u64 {
        SipHasher13::new_with_keys(self.0, self.1).hash(bytes)
    }
}
