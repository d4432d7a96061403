//! Revocations between two nodes. They go ahead of records, and any peer may bring one.

use std::collections::BTreeSet;

use crate::endpoint::{Added, Endpoint};
use crate::meeting::connect::Connect;
use crate::meeting::io::{Event, Role, Step};
use crate::meeting::session::Context;
use crate::meeting::verify::Verify;
use crate::revocation::{Revocation, RevocationError};
use crate::wire::{MAX_NAMES, Message};

#[derive(Debug, Clone)]
pub(super) struct Exchange {
    /// How far through the endpoint's revocations, in order of arrival, this meeting has got.
    cursor: u64,
    /// The names of those further on that the peer is known to have.
    peer_has: BTreeSet<u64>,
    awaits_inventory: bool,
    /// Some have been taken, and the table has yet to be gone through, once for them all.
    has_unapplied: bool,
    /// The last error that said there was no room, to be reported once for a whole run of revocations.
    overflow: Option<Event>,
}

impl Exchange {
    pub(super) fn new(endpoint: &Endpoint) -> Self {
        Self {
            cursor: endpoint.revocations.arrivals(),
            peer_has: BTreeSet::new(),
            awaits_inventory: false,
            has_unapplied: false,
            overflow: None,
        }
    }

    pub(super) fn awaits_inventory(&self) -> bool {
        self.awaits_inventory
    }

    /// Goes by the digests in the two Connects.
    pub(super) fn compare(&mut self, cx: &mut Context<'_>, connect: &Connect) {
        let ours = connect.ours().revocations;
        let theirs = connect.theirs().revocations;
        if ours.is_none() || ours == theirs {
            return;
        }
        self.cursor = 0;
        // A peer that holds none needs them all, and no list of what we have.
        if theirs.is_some() {
            self.awaits_inventory = true;
            let names = cx.endpoint.revocations().map(|it| cx.session.salt.name(it.key()));
            cx.send(&Message::Inventory(names.take(MAX_NAMES).collect()));
        }
    }

    pub(super) fn handle_inventory(&mut self, names: Vec<u64>) {
        self.awaits_inventory = false;
        self.peer_has.extend(names);
    }

    /// The peer need not trust us: a node that trusts nobody, because its list is too old, gets a
    /// new one this way. But it must have made up its mind, as it takes the revocations of unknown
    /// signers from trusted peers alone.
    pub(super) fn send(&mut self, cx: &mut Context<'_>, verify: &Verify) {
        let may_hear = verify.ours().trusts || verify.ours().gives;
        if self.awaits_inventory || !verify.is_open() || !may_hear {
            return;
        }
        for revocation in cx.endpoint.revocations.since(self.cursor) {
            if !self.peer_has.contains(&cx.session.salt.name(revocation.key())) {
                cx.session.send(&Message::Revocation(revocation.clone()));
            }
        }
        self.cursor = cx.endpoint.revocations.arrivals();
        self.peer_has.clear();
    }

    pub(super) fn handle(&mut self, cx: &mut Context<'_>, revocation: Revocation) -> Step {
        let is_in_force = cx.endpoint.is_by_operator(&revocation);
        // Anyone can sign as an operator whom we do not know, so those need a trusted bearer.
        // A node with no policy knows of no operator yet, and keeps its seeds' for when it does.
        let is_from_seed = cx.endpoint.policy().is_none() && cx.role() == Role::Dialler;
        if !is_in_force && !cx.trusts_peer() && !is_from_seed {
            return Ok(());
        }
        let name = cx.session.salt.name(revocation.key());
        let overflow = match is_in_force {
            true => Event::RevocationsFull,
            false => Event::RelayRoomFull { signer: revocation.signer() },
        };
        let bearer = cx.peer();
        match cx.endpoint.add_revocation(revocation, bearer, cx.now) {
            Ok(Added::Known) => return Ok(()),
            Ok(Added::New) => {}
            Ok(Added::PushedOthersOut) => self.overflow = Some(overflow),
            Err(RevocationError::Full) => {
                self.overflow = Some(overflow);
                return Ok(());
            }
            Err(error) => return Err(error.into()),
        }
        self.has_unapplied |= is_in_force;
        // So that it is not sent straight back.
        if self.peer_has.len() < 2 * MAX_NAMES {
            self.peer_has.insert(name);
        }
        Ok(())
    }

    /// Ends a run of revocations.
    pub(super) fn apply(&mut self, cx: &mut Context<'_>) {
        if std::mem::take(&mut self.has_unapplied) {
            cx.endpoint.apply_revocations(cx.now);
        }
        if let Some(overflow) = self.overflow.take() {
            cx.report(overflow);
        }
    }
}
