//! Where slots lie: stable places, an index by subject, and a digest kept up to date.

use hashbrown::HashTable;

use super::slot::Slot;
use crate::id::NodeId;
use crate::record::RecordKey;

/// A slot's place. It stays the same while the record is held, and is used again afterwards.
pub(crate) type Place = u32;

#[derive(Debug, Clone)]
pub(crate) struct Shelf {
    slots: Vec<Option<Slot>>,
    /// Beside the slots and not in them, as Sync scans the keys alone. Zero where vacant.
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

impl Shelf {
    pub(super) fn new(hash_key: [u64; 2]) -> Self {
        Self {
            slots: Vec::new(),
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
        self.slots.len() as Place
    }

    pub(crate) fn digest(&self) -> u128 {
        self.digest
    }

    pub(crate) fn get(&self, place: Place) -> Option<&Slot> {
        self.slots.get(place as usize)?.as_ref()
    }

    pub(super) fn get_mut(&mut self, place: Place) -> Option<&mut Slot> {
        self.slots.get_mut(place as usize)?.as_mut()
    }

    pub(crate) fn key(&self, place: Place) -> RecordKey {
        self.keys.get(place as usize).copied().unwrap_or(0)
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = (Place, RecordKey)> {
        (0..).zip(self.keys.iter().copied()).filter(|&(_, key)| key != 0)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Place, &Slot)> {
        (0..).zip(&self.slots).filter_map(|(place, slot)| Some((place, slot.as_ref()?)))
    }

    pub(crate) fn about(&self, subject: NodeId) -> impl Iterator<Item = (Place, &Slot)> {
        let places = self.by_subject.iter_hash(hash(self.hash_key, &subject));
        places.filter_map(move |&place| {
            Some((place, self.get(place).filter(|slot| slot.facts.subject == subject)?))
        })
    }

    pub(super) fn insert(&mut self, key: RecordKey, slot: Slot) -> Place {
        let place = self.vacant.pop().unwrap_or_else(|| {
            if self.slots.len() == self.slots.capacity() {
                // Doubling would leave up to half of a large table's memory unused.
                let more = self.slots.len() / 8 + 16;
                self.slots.reserve_exact(more);
                self.keys.reserve_exact(more);
            }
            self.slots.push(None);
            self.keys.push(0);
            self.end() - 1
        });
        let subject = slot.facts.subject;
        self.slots[place as usize] = Some(slot);
        self.keys[place as usize] = key;
        self.digest = self.digest.wrapping_add(key);
        let rehash = |&place: &Place| {
            self.slots[place as usize]
                .as_ref()
                .map_or(0, |slot| hash(self.hash_key, &slot.facts.subject))
        };
        self.by_subject.insert_unique(hash(self.hash_key, &subject), place, rehash);
        place
    }

    pub(super) fn remove(&mut self, place: Place) -> Option<Slot> {
        let slot = self.slots.get_mut(place as usize)?.take()?;
        self.digest = self.digest.wrapping_sub(std::mem::take(&mut self.keys[place as usize]));
        self.vacant.push(place);
        if let Ok(entry) = self
            .by_subject
            .find_entry(hash(self.hash_key, &slot.facts.subject), |&held| held == place)
        {
            entry.remove();
        }
        Some(slot)
    }
}
