//! Bounded maps for what verifiers remember.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Mutex, MutexGuard, PoisonError};

use careful_whisper_core::Fingerprint;

/// The root of trust on which something rests.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Root {
    pub fingerprint: Fingerprint,
    pub is_vendor: bool,
}

/// One map for what rests on a vendor's root, and one for the rest.
pub(super) struct Split<K, V, const N: usize> {
    vendors: Mutex<Recent<K, V, N>>,
    others: Mutex<Recent<K, V, N>>,
}

impl<K, V, const N: usize> Default for Split<K, V, N> {
    fn default() -> Self {
        let empty = || Mutex::new(Recent { young: HashMap::new(), old: HashMap::new() });
        Self { vendors: empty(), others: empty() }
    }
}

impl<K, V, const N: usize> Split<K, V, N> {
    pub fn vendors(&self) -> MutexGuard<'_, Recent<K, V, N>> {
        self.vendors.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn others(&self) -> MutexGuard<'_, Recent<K, V, N>> {
        self.others.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn under(&self, root: Root) -> MutexGuard<'_, Recent<K, V, N>> {
        if root.is_vendor { self.vendors() } else { self.others() }
    }
}

/// Keeps at least the `N` entries used last, and at most twice as many.
pub(super) struct Recent<K, V, const N: usize> {
    young: HashMap<K, V>,
    old: HashMap<K, V>,
}

impl<K: Hash + Eq, V: Clone, const N: usize> Recent<K, V, N> {
    pub fn get(&mut self, key: &K) -> Option<V> {
        if let Some(value) = self.young.get(key) {
            return Some(value.clone());
        }
        let (key, value) = self.old.remove_entry(key)?;
        self.insert(key, value.clone());
        Some(value)
    }

    /// An entry that has been replaced may come too, before its replacement.
    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.old.iter().chain(&self.young)
    }

    pub fn insert(&mut self, key: K, value: V) {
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
        split.vendors().insert(0, ());
        let mut other = split.others();
        other.insert(1, ());
        for key in 2..1000 {
            other.insert(key, ());
            assert!(other.get(&1).is_some());
            assert!(other.young.len() + other.old.len() <= 16);
        }
        assert!(other.get(&2).is_none());
        assert!(split.vendors().get(&0).is_some());
    }
}
