//! One record in the table, with the copies of it that are kept.

use std::sync::Arc;

use smallvec::SmallVec;

use super::catalog::{Catalog, Concern, Custody, Rated};
use crate::address::Address;
use crate::policy::Standing;
use crate::record::{Facts, Proof};

/// Nearly every record has one copy. More arise only where policies differ on who may vouch.
const MAX_COPIES: usize = 8;

#[derive(Debug, Clone)]
pub(crate) struct Copy {
    pub(crate) custody: Arc<Custody>,
    pub(crate) proof: Option<Box<Proof>>,
}

#[derive(Debug, Clone)]
pub(crate) struct Slot {
    pub(crate) facts: Facts,
    pub(crate) rated: Arc<Rated>,
    pub(crate) copies: SmallVec<[Copy; 1]>,
    pub(crate) address: Option<Address>,
    /// The policy's view when it was last worked out. Time can only have lowered it since.
    pub(crate) standing: Standing,
}

/// What a further copy of a held record is worth.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Worth {
    Nothing,
    /// Its custody is smaller than one held, though that served as well.
    Smaller,
    /// It serves a purpose that none held does, so neighbours may be waiting for it.
    News,
}

impl Slot {
    pub(crate) fn is_direct(&self) -> bool {
        self.copies.iter().any(|copy| copy.custody.ids.is_empty())
    }

    pub(crate) fn meets(&self, concern: &Concern) -> bool {
        self.copies.iter().any(|copy| copy.custody.avoids(&concern.avoid))
    }

    pub(crate) fn clean_copies(&self) -> impl Iterator<Item = &Copy> {
        self.copies.iter().filter(|copy| copy.custody.is_clean)
    }

    pub(super) fn worth(&self, custody: &Custody, catalog: &Catalog) -> Worth {
        if self.copies.iter().any(|held| held.custody.is_within(custody)) {
            return Worth::Nothing;
        }
        let served = self.copies.iter().fold(0, |bits, held| bits | catalog.merits(&held.custody));
        let makes_it_count = custody.is_clean && self.clean_copies().next().is_none();
        let replaces = self.copies.iter().any(|held| custody.is_within(&held.custody));
        let fits = replaces || makes_it_count || self.copies.len() < MAX_COPIES;
        match (catalog.merits(custody) & !served != 0 && fits, replaces) {
            (true, _) => Worth::News,
            (false, true) => Worth::Smaller,
            (false, false) => Worth::Nothing,
        }
    }

    pub(super) fn add(&mut self, copy: Copy) {
        self.copies.retain(|held| !copy.custody.is_within(&held.custody));
        self.copies.truncate(MAX_COPIES - 1);
        self.copies.push(copy);
    }
}
