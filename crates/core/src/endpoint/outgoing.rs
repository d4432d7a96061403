//! The table as it is sent to a peer or written to a store.

use super::Endpoint;
use crate::sync::Salt;
use crate::table::HeldRecord;
use crate::wire::Summary;
use crate::wire::batch::{BatchBuilder, Outgoing};

/// Takes one batch's worth from `records`; `None` if there are none left.
pub(crate) fn next_batch<'a>(
    records: impl Iterator<Item = &'a HeldRecord>,
) -> Option<BatchBuilder<'a>> {
    BatchBuilder::fill(records.map(|held| {
        held.copies.iter().map(|copy| Outgoing {
            facts: held.facts,
            profile: held.profile(),
            custody: (&copy.custody.profiles, &copy.custody.ids),
            address: held.address.as_ref(),
            proof: copy.proof.as_deref(),
        })
    }))
}

impl Endpoint {
    pub(crate) fn summary(&self, salt: Salt) -> Summary {
        let records = self.table.records();
        Summary {
            count: records.len() as u64,
            digest: salt.name(records.digest()),
            revision: self.table.revision(),
        }
    }
}
