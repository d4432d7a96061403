//! Revocations between two nodes. They go ahead of records, and any peer may bring one.

use std::collections::BTreeSet;

use super::{Meeting, MeetingError};
use crate::endpoint::Endpoint;
use crate::revocation::RevocationError;
use crate::time::Timestamp;
use crate::wire::{MAX_NAMES, Message};

#[derive(Debug, Clone)]
pub(super) struct Exchange {
    /// How far through the endpoint's revocations, in order of arrival, this meeting has got.
    cursor: u64,
    /// Those further on that the peer is known to have.
    peer_has: BTreeSet<u64>,
    awaits_inventory: bool,
    /// Some have been taken, and the table has yet to be gone through, once for them all.
    unapplied: bool,
}

impl Exchange {
    pub(super) fn new(endpoint: &Endpoint) -> Self {
        Self {
            cursor: endpoint.revocations.arrivals(),
            peer_has: BTreeSet::new(),
            awaits_inventory: false,
            unapplied: false,
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        !self.awaits_inventory
    }
}

impl Meeting {
    pub(super) fn compare_revocations(&mut self, endpoint: &Endpoint) {
        let (ours, theirs) = (self.connect.ours.revocations, self.connect.theirs.revocations);
        if ours == theirs || ours.is_none() {
            return;
        }
        self.revocations.cursor = 0;
        if theirs.is_some() {
            self.revocations.awaits_inventory = true;
            let names = endpoint.revocations().map(|revocation| self.salt.name(revocation.key()));
            self.send(&Message::Inventory(names.take(MAX_NAMES).collect()));
        }
    }

    /// The peer need not trust us: a node that trusts nobody, for want of a recent list, gets it so.
    /// But it must have made up its mind, as it takes those of unknown signers from trusted peers alone.
    pub(super) fn send_revocations(&mut self, endpoint: &Endpoint) {
        if self.revocations.awaits_inventory
            || !self.is_open()
            || !self.verify.ours.is_some_and(|ours| ours.trusts || ours.gives)
        {
            return;
        }
        for (_, revocation) in endpoint.revocations.since(self.revocations.cursor) {
            if !self.revocations.peer_has.contains(&self.salt.name(revocation.key())) {
                self.send(&Message::Revocation(revocation.clone()));
            }
        }
        self.revocations.cursor = endpoint.revocations.arrivals();
        self.revocations.peer_has.clear();
    }

    pub(super) fn on_revocation(
        &mut self,
        endpoint: &mut Endpoint,
        message: Message,
        now: Timestamp,
    ) -> Result<bool, MeetingError> {
        match message {
            Message::Inventory(names) if self.revocations.awaits_inventory => {
                self.revocations.awaits_inventory = false;
                self.revocations.peer_has.extend(names);
            }
            Message::Revocation(revocation) => {
                let is_ours = endpoint.is_operator(&revocation);
                // Anyone can sign as an operator whom we do not know, so those need a trusted bearer.
                if is_ours || endpoint.table.counting(self.peer(), now).next().is_some() {
                    let name = self.salt.name(revocation.key());
                    match endpoint.add_revocation(revocation, now) {
                        Ok(true) => {
                            self.revocations.unapplied |= is_ours;
                            if self.revocations.peer_has.len() < 2 * MAX_NAMES {
                                self.revocations.peer_has.insert(name);
                            }
                        }
                        Ok(false) | Err(RevocationError::Full) => {}
                        Err(error) => return Err(error.into()),
                    }
                }
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    pub(super) fn flush_revocations(&mut self, endpoint: &mut Endpoint, now: Timestamp) {
        if std::mem::take(&mut self.revocations.unapplied) {
            endpoint.apply_revocations(now);
        }
    }
}
