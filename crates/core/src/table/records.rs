//! Where the records lie: stable places, an index by subject, and a digest kept up to date.

use hashbrown::HashTable;

use super::held::HeldRecord;
use crate::id::NodeId;
use crate::record::RecordKey;

/// A record's place in the table. It stays the same while the record is held, and is used again afterwards.
pub(crate) type Place = u32;

#[derive(Debug, Clone)]
pub(crate) struct Records {
    places: Vec<Option<HeldRecord>>,
    /// Beside the records and not in them, as Sync scans the keys alone. Zero where vacant.
    keys: Vec<RecordKey>,
    vacant: Vec<Place>,
    by_subject: HashTable<Place>,
    hash_key: [u64; 2],
    digest: u128,
}

/// IDs are hashes already; the secret key stops anyone from grinding some that collide.
fn hash(key: [u64; 2], subject: &NodeId) -> u64 {
    let words = subject.0.as_chunks::<8>().0;
    let word = |index: usize| u64::from_le_bytes(words[index]);
    let fold = |a: u64, b: u64| {
        let product = u128::from(a) * u128::from(b);
        product as u64 ^ (product >> 64) as u64
    };
    fold(word(0) ^ key[0], word(1) ^ key[1]) ^ fold(word(2) ^ key[1], word(3) ^ !key[0])
}

impl Records {
    pub(super) fn new(hash_key: [u64; 2]) -> Self {
        Self {
            places: Vec::new(),
            keys: Vec::new(),
            vacant: Vec::new(),
            by_subject: HashTable::new(),
            hash_key,
            digest: 0,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.by_subject.len()
    }

    /// One past the highest place ever used.
    pub(crate) fn end(&self) -> Place {
        self.places.len() as Place
    }

    pub(crate) fn digest(&self) -> u128 {
        self.digest
    }

    pub(crate) fn get(&self, place: Place) -> Option<&HeldRecord> {
        self.places.get(place as usize)?.as_ref()
    }

    pub(super) fn get_mut(&mut self, place: Place) -> Option<&mut HeldRecord> {
        self.places.get_mut(place as usize)?.as_mut()
    }

    pub(crate) fn key(&self, place: Place) -> RecordKey {
        self.keys.get(place as usize).copied().unwrap_or(0)
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = (Place, RecordKey)> {
        (0..).zip(self.keys.iter().copied()).filter(|&(_, key)| key != 0)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Place, &HeldRecord)> {
        (0..).zip(&self.places).filter_map(|(place, held)| Some((place, held.as_ref()?)))
    }

    pub(crate) fn about(&self, subject: NodeId) -> impl Iterator<Item = (Place, &HeldRecord)> {
        let candidates = self.by_subject.iter_hash(hash(self.hash_key, &subject));
        candidates.filter_map(move |&place| {
            Some((place, self.get(place).filter(|held| held.facts.subject == subject)?))
        })
    }

    pub(crate) fn knows(&self, subject: NodeId) -> bool {
        self.about(subject).next().is_some()
    }

    pub(super) fn insert(&mut self, key: RecordKey, held: HeldRecord) -> Place {
        let place = self.vacant.pop().unwrap_or_else(|| {
            if self.places.len() == self.places.capacity() {
                // Doubling would leave up to half of a large table's memory unused.
                let more = self.places.len() / 8 + 16;
                self.places.reserve_exact(more);
                self.keys.reserve_exact(more);
            }
            self.places.push(None);
            self.keys.push(0);
            self.end() - 1
        });
        let subject = held.facts.subject;
        self.places[place as usize] = Some(held);
        self.keys[place as usize] = key;
        self.digest = self.digest.wrapping_add(key);
        let rehash = |&place: &Place| {
            self.places[place as usize]
                .as_ref()
                .map_or(0, |held| hash(self.hash_key, &held.facts.subject))
        };
        self.by_subject.insert_unique(hash(self.hash_key, &subject), place, rehash);
        place
    }

    pub(super) fn remove(&mut self, place: Place) -> Option<HeldRecord> {
        let held = self.places.get_mut(place as usize)?.take()?;
        self.digest = self.digest.wrapping_sub(std::mem::take(&mut self.keys[place as usize]));
        self.vacant.push(place);
        if let Ok(entry) = self
            .by_subject
            .find_entry(hash(self.hash_key, &held.facts.subject), |&indexed| indexed == place)
        {
            entry.remove();
        }
        Some(held)
    }
}
