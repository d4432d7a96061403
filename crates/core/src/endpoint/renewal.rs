//! When a node has itself attested again. It asks one peer, so expiry brings no herd.

use std::time::Duration;

use super::Endpoint;
use crate::id::NodeId;
use crate::record::rounding;
use crate::table::HeldRecord;
use crate::time::Timestamp;

#[derive(Debug, Clone)]
pub(super) struct Renewal {
    /// At how many thousandths of its record's life this node renews: from 600 to 750, so that
    /// nodes started together drift apart, and a quarter of a lifetime is left for failures.
    point: u32,
    /// Who was last asked, and when.
    asked: Option<(NodeId, Timestamp)>,
    /// Records up to this time are to be replaced early.
    outdated: Option<Timestamp>,
}

impl Renewal {
    pub(super) fn new(random: u64) -> Self {
        Self { point: 600 + (random % 150) as u32, asked: None, outdated: None }
    }

    pub(super) fn reset(&mut self) {
        self.asked = None;
        self.outdated = None;
    }
}

impl Endpoint {
    /// Has this node renew as soon as that makes a new record, which spreads a changed address.
    pub fn renew_soon(&mut self) {
        self.renewal.outdated = self.table.about(self.id()).map(|own| own.facts.attested_at).max();
    }

    /// When this node wants to be attested again; long past if it knows no record of itself.
    pub fn renewal_due(&self) -> Timestamp {
        if self.config.attests.is_empty() || !self.config.gossip {
            return Timestamp::NEVER;
        }
        let own = || self.table.about(self.id()).filter(|own| own.is_vouched_for());
        // A record that the policy refuses, as from a verifier with no CRL, renews nothing, unless
        // this node's own policy accepts no record of it.
        let accepted = own().filter(|own| self.is_acceptable(own));
        let due = accepted.map(|own| self.renewal_of(own)).max();
        due.or_else(|| own().map(|own| self.renewal_of(own)).max()).unwrap_or_default()
    }

    fn renewal_of(&self, own: &HeldRecord) -> Timestamp {
        let attested_at = own.facts.attested_at;
        let life = self.table.counts_until(own).since(attested_at);
        if Some(attested_at) <= self.renewal.outdated {
            // Any sooner, the time would be rounded down to give the same record again.
            attested_at + rounding(life)
        } else {
            attested_at + life * self.renewal.point / 1000
        }
    }

    /// How long one attempt is given before another peer is asked.
    pub(crate) fn renewal_retry(&self) -> Duration {
        (self.policy().lifetime() / 12).min(Duration::from_secs(10))
    }

    /// When `peer` may be asked. The one asked last waits longer, so that others get their turn.
    pub(crate) fn renewal_turn(&self, peer: NodeId) -> Timestamp {
        let retry = |(asked, at): (NodeId, Timestamp)| {
            at + self.renewal_retry() * if asked == peer { 2 } else { 1 }
        };
        self.renewal_due().max(self.renewal.asked.map(retry).unwrap_or_default())
    }

    pub(crate) fn note_renewal(&mut self, peer: NodeId, now: Timestamp) {
        self.renewal.asked = Some((peer, now));
    }
}
