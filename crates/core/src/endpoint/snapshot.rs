//! The table and the revocations as bytes, for a store to seal.

use super::Endpoint;
use crate::codec::{DecodeError, Put, Reader};
use crate::profile::Profile;
use crate::record::Record;
use crate::revocation::{Revocation, RevocationError};
use crate::table::{Copy, Slot};
use crate::time::Timestamp;
use crate::wire::batch::{Batch, BatchBuilder};

impl Endpoint {
    /// Every copy of every record, whether it counts or not.
    pub fn records(&self) -> impl Iterator<Item = Record> {
        let record = |slot: &Slot, copy: &Copy| Record {
            facts: slot.facts,
            profile: slot.rated.profile.clone(),
            custody: copy.custody.profiles.clone(),
            address: slot.address.clone(),
            proof: copy.proof.as_deref().cloned(),
        };
        self.table
            .shelf
            .iter()
            .flat_map(move |(_, slot)| slot.copies.iter().map(move |copy| record(slot, copy)))
    }

    /// The records in pages, each of which [`Record::read_page`] can read by itself. Hearsay that
    /// an attestation here has disproved is left out, or it would count again after a restart.
    pub fn export(&self) -> Vec<Vec<u8>> {
        let slots = self.table.shelf.iter().map(|(_, slot)| slot);
        let mut slots = slots.filter(|slot| !self.table.is_overridden(slot, Timestamp::default()));
        let page = || {
            let BatchBuilder { batch, profiles, .. } = BatchBuilder::fill(&mut slots)?;
            let mut page = Vec::new();
            page.put_list(&profiles, |page, profile| page.put_bytes(profile.as_bytes()));
            batch.encode(&mut page);
            Some(page)
        };
        std::iter::from_fn(page).collect()
    }

    /// Takes back the revocations that this node had stored, whoever signed them.
    pub fn restore_revocations(
        &mut self,
        stored: impl IntoIterator<Item = Revocation>,
        now: Timestamp,
    ) -> Result<(), RevocationError> {
        let (policy, latest) = (&self.table.policy, now + self.config.skew);
        // A bad one must not cost those that follow it.
        let mut result = Ok(());
        for one in stored {
            result = result.and(self.revocations.add(one, policy, latest, false).map(drop));
        }
        self.apply_revocations(now);
        result
    }
}

impl Record {
    /// Reads one page of [`Endpoint::export`].
    pub fn read_page(page: &[u8]) -> Result<Vec<Self>, DecodeError> {
        let reader = &mut Reader(page);
        let profiles = reader.list(page.len(), "the number of profiles", Profile::decode)?;
        let batch = Batch::decode(reader)?;
        reader.finish()?;
        if !profiles.iter().map(Profile::id).eq(batch.profiles.iter().copied()) {
            return Err(DecodeError::Invalid("a page's profiles"));
        }
        let records = batch.entries.into_iter().map(|entry| Self {
            facts: entry.facts,
            profile: profiles[entry.profile].clone(),
            custody: batch.custodies[entry.custody]
                .iter()
                .map(|&place| profiles[place].clone())
                .collect(),
            address: entry.address,
            proof: entry.proof.map(|proof| *proof),
        });
        Ok(records.collect())
    }
}
