//! What verifiers remember between calls: what they have parsed, good signatures, and the newest collateral.
//!
//! Nothing here stands in for a date or an anchor, which are checked at every use. What rests on a
//! vendor's root is kept apart from the rest, so that no other root can displace it.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::hash::Hash;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use careful_whisper_core::{Fingerprint, Timestamp};
use serde::{Deserialize, Serialize};

use crate::Fault;
use crate::check::Period;
use crate::endorsements::{Endorsements, Parsed};
use crate::intel::Endorsed;
use crate::pki::{Crl, Root, SignatureId};

/// Enough for the chains of a few thousand machines, in under a megabyte.
const SIGNATURES: usize = 4096;
/// Intel has some dozens of platform families, each with one document.
const DOCUMENTS: usize = 128;

/// Most endorsements are the same from every prover, and none of those is large.
const PARSED: usize = 32;
const PARSED_BYTES: usize = 32 * 1024;

#[derive(Default)]
pub(crate) struct Memory {
    signatures: Split<SignatureId, (), SIGNATURES>,
    /// The endorsements read last, the latest first.
    parsed: Mutex<VecDeque<(Vec<u8>, Parsed)>>,
    pub crls: Newest<Crl>,
    pub intel: Newest<Endorsed>,
}

impl Memory {
    /// [`Endorsements::parse`], which is skipped for what was read lately. It implies no trust.
    pub fn parse(&self, content: &[u8]) -> Result<Parsed, Fault> {
        let recent = || self.parsed.lock().unwrap_or_else(PoisonError::into_inner);
        {
            let mut recent = recent();
            let at = recent.iter().position(|(known, _)| known == content);
            if let Some(entry) = at.and_then(|at| recent.remove(at)) {
                return Ok(recent.push_front_mut(entry).1.clone());
            }
        }
        let parsed = Endorsements::parse(content)?;
        if content.len() <= PARSED_BYTES && parsed.count() > 0 {
            let mut recent = recent();
            recent.truncate(PARSED - 1);
            recent.push_front((content.into(), parsed.clone()));
        }
        Ok(parsed)
    }

    pub fn export(&self) -> Vec<u8> {
        let saved = SavedMemory { crls: self.crls.export(), intel: self.intel.export() };
        serde_json::to_vec(&saved).unwrap_or_default()
    }

    pub fn restore(&self, exported: &[u8]) -> Option<()> {
        let saved: SavedMemory = serde_json::from_slice(exported).ok()?;
        self.crls.restore(saved.crls)?;
        self.intel.restore(saved.intel)
    }

    pub fn knows(&self, signature: &SignatureId) -> bool {
        [true, false]
            .into_iter()
            .any(|vendor| self.signatures.side(vendor).get(signature).is_some())
    }

    /// Notes a good signature by a key that chains to `root`.
    pub fn remember(&self, root: Root, signature: SignatureId) {
        self.signatures.side(root.is_vendor).insert(signature, ());
    }
}

/// A document that its issuer replaces from time to time.
pub(crate) trait Edition: Sized {
    fn period(&self) -> Period;

    /// Greater for a newer one.
    fn rank(&self) -> (u64, Timestamp);

    /// The document, with any certificate that its check needs, as a prover would bring them.
    fn to_endorsements(&self) -> Vec<Vec<u8>>;

    /// The way back, which checks no signature.
    fn from_endorsements(parts: &[Vec<u8>], period: Period) -> Option<Self>;
}

/// One remembered edition, as a store keeps it. Bytes are in hex.
#[derive(Serialize, Deserialize)]
struct Saved {
    root: Fingerprint,
    is_vendor: bool,
    name: String,
    period: Period,
    parts: Vec<String>,
}

#[derive(Default, Serialize, Deserialize)]
struct SavedMemory {
    crls: Vec<Saved>,
    intel: Vec<Saved>,
}

/// The newest authentic edition seen of each document.
pub(crate) struct Newest<T>(Split<(Fingerprint, Vec<u8>), Arc<T>, DOCUMENTS>);

impl<T> Default for Newest<T> {
    fn default() -> Self {
        Self(Split::default())
    }
}

impl<T: Edition> Newest<T> {
    /// The authentic editions `offered` and the one held: those valid at `now` first, and among
    /// them the newest. Keeps the best for next time.
    pub fn merge(
        &self,
        root: Root,
        name: &[u8],
        offered: Vec<Arc<T>>,
        now: Timestamp,
    ) -> Vec<Arc<T>> {
        let key = (root.fingerprint, name.to_vec());
        let mut side = self.0.side(root.is_vendor);
        let held = side.get(&key);
        let mut editions: Vec<_> = held.iter().cloned().chain(offered).collect();
        editions.sort_by_key(|it| std::cmp::Reverse((it.period().contains(now), it.rank())));
        if let Some(best) = editions.first().filter(|best| best.period().contains(now))
            && held.is_none_or(|held| best.rank() > held.rank() || held.period().until < now)
        {
            side.insert(key, best.clone());
        }
        editions
    }

    /// In a fixed order, so that a store can tell when nothing has changed.
    fn export(&self) -> Vec<Saved> {
        let mut saved = Vec::new();
        for is_vendor in [true, false] {
            let side = self.0.side(is_vendor);
            let latest = BTreeMap::from_iter(side.old.iter().chain(&side.young));
            saved.extend(latest.into_iter().map(|((root, name), edition)| Saved {
                root: *root,
                is_vendor,
                name: const_hex::encode(name),
                period: edition.period(),
                parts: edition.to_endorsements().iter().map(const_hex::encode).collect(),
            }));
        }
        saved
    }

    fn restore(&self, saved: Vec<Saved>) -> Option<()> {
        for Saved { root, is_vendor, name, period, parts } in saved {
            let parts: Result<Vec<_>, _> = parts.iter().map(const_hex::decode).collect();
            let edition = T::from_endorsements(&parts.ok()?, period)?;
            let key = (root, const_hex::decode(name).ok()?);
            let mut side = self.0.side(is_vendor);
            // Several nodes in one process may share a memory, and another may know better.
            if side.get(&key).is_none_or(|held| held.rank() < edition.rank()) {
                side.insert(key, Arc::new(edition));
            }
        }
        Some(())
    }
}

/// One map for what rests on a vendor's root, and one for the rest.
struct Split<K, V, const N: usize>([Mutex<Recent<K, V, N>>; 2]);

impl<K, V, const N: usize> Default for Split<K, V, N> {
    fn default() -> Self {
        Self([(); 2].map(|()| Mutex::new(Recent { young: HashMap::new(), old: HashMap::new() })))
    }
}

impl<K, V, const N: usize> Split<K, V, N> {
    fn side(&self, is_vendor: bool) -> MutexGuard<'_, Recent<K, V, N>> {
        self.0[usize::from(is_vendor)].lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Keeps at least the `N` entries used last, and at most twice as many.
struct Recent<K, V, const N: usize> {
    young: HashMap<K, V>,
    old: HashMap<K, V>,
}

impl<K: Hash + Eq, V: Clone, const N: usize> Recent<K, V, N> {
    fn get(&mut self, key: &K) -> Option<V> {
        if let Some(value) = self.young.get(key) {
            return Some(value.clone());
        }
        let (key, value) = self.old.remove_entry(key)?;
        self.insert(key, value.clone());
        Some(value)
    }

    fn insert(&mut self, key: K, value: V) {
        if self.young.len() >= N {
            self.old = std::mem::take(&mut self.young);
        }
        self.young.insert(key, value);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_stays_bounded_and_spares_what_is_in_use_or_the_vendors() {
        let split = Split::<u32, (), 8>::default();
        split.side(true).insert(0, ());
        let mut other = split.side(false);
        other.insert(1, ());
        for key in 2..1000 {
            other.insert(key, ());
            assert!(other.get(&1).is_some());
            assert!(other.young.len() + other.old.len() <= 16);
        }
        assert!(other.get(&2).is_none());
        assert!(split.side(true).get(&0).is_some());
    }
}
