//! The newest authentic edition seen of each document, such as a CRL. Any platform may add a kind.

use std::any::Any;
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use careful_whisper_core::{Fingerprint, Timestamp};
use serde::{Deserialize, Serialize};

use super::recent::{Root, Split};
use crate::formats::period::Period;

/// Intel has some dozens of platform families, each with one document. CRLs are fewer.
const DOCUMENTS: usize = 256;

/// A document that its issuer replaces from time to time.
pub(crate) trait Edition: Sized + Send + Sync + 'static {
    /// Tells this kind of document from the others in memory and in a store.
    const KIND: &str;

    fn period(&self) -> Period;

    /// Greater for a newer one.
    fn rank(&self) -> (u64, Timestamp);

    /// The document, with any certificate that its check needs, as a prover would bring them.
    fn to_endorsements(&self) -> Vec<Vec<u8>>;

    /// The way back, which checks no signature.
    fn from_endorsements(parts: &[Vec<u8>], period: Period) -> Option<Self>;
}

/// One remembered edition, of any kind.
#[derive(Serialize, Deserialize)]
struct Held {
    root: Root,
    /// Its kind, and in hex which document of that kind it is.
    name: String,
    period: Period,
    rank: (u64, Timestamp),
    /// What [`Edition::to_endorsements`] gave, in hex.
    parts: Vec<String>,
    /// Empty after a restart, until a verifier that knows the kind asks for it.
    #[serde(skip)]
    parsed: OnceLock<Option<Arc<dyn Any + Send + Sync>>>,
}

impl Held {
    fn new<T: Edition>(root: Root, name: String, edition: &Arc<T>) -> Self {
        Self {
            root,
            name,
            period: edition.period(),
            rank: edition.rank(),
            parts: edition.to_endorsements().iter().map(const_hex::encode).collect(),
            parsed: OnceLock::from(Some(edition.clone() as Arc<dyn Any + Send + Sync>)),
        }
    }

    fn edition<T: Edition>(&self) -> Option<Arc<T>> {
        let parse = || {
            let parts: Result<Vec<_>, _> = self.parts.iter().map(const_hex::decode).collect();
            let edition = T::from_endorsements(&parts.ok()?, self.period)?;
            Some(Arc::new(edition) as Arc<dyn Any + Send + Sync>)
        };
        self.parsed.get_or_init(parse).clone()?.downcast().ok()
    }
}

#[derive(Default)]
pub(super) struct Newest(Split<(Fingerprint, String), Arc<Held>, DOCUMENTS>);

impl Newest {
    /// The authentic editions `offered` and the one held: those valid at `now` first, and among
    /// them the newest. Keeps the best for next time.
    pub fn merge<T: Edition>(
        &self,
        root: Root,
        name: &[u8],
        offered: Vec<Arc<T>>,
        now: Timestamp,
    ) -> Vec<Arc<T>> {
        let name = [T::KIND, " ", &const_hex::encode(name)].concat();
        let key = (root.fingerprint, name);
        let mut known = self.0.under(root);
        let held = known.get(&key).and_then(|held| held.edition::<T>());
        let mut editions: Vec<_> = held.iter().cloned().chain(offered).collect();
        editions.sort_by_key(|it| Reverse((it.period().contains(now), it.rank())));
        if let Some(best) = editions.first().filter(|best| best.period().contains(now))
            && held.is_none_or(|held| best.rank() > held.rank() || held.period().until < now)
        {
            let held = Held::new(root, key.1.clone(), best);
            known.insert(key, Arc::new(held));
        }
        editions
    }

    /// JSON, in a fixed order, so that a store can tell when nothing has changed.
    pub fn export(&self) -> Vec<u8> {
        let vendors = self.0.vendors();
        let others = self.0.others();
        let latest = BTreeMap::from_iter(others.iter().chain(vendors.iter()));
        serde_json::to_vec(&Vec::from_iter(latest.into_values().map(Arc::as_ref)))
            .unwrap_or_default()
    }

    pub fn restore(&self, exported: &[u8]) -> Option<()> {
        for saved in serde_json::from_slice::<Vec<Held>>(exported).ok()? {
            let key = (saved.root.fingerprint, saved.name.clone());
            let mut known = self.0.under(saved.root);
            // Several nodes in one process may share a memory, and another may know better.
            if known.get(&key).is_none_or(|held| held.rank < saved.rank) {
                known.insert(key, Arc::new(saved));
            }
        }
        Some(())
    }
}
