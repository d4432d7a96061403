//! The signed policies that a node holds: its own, and others of its network to pass on.
//!
//! Holding one does not put it in force. The driver parses it, and calls `set_policy`.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use super::Endpoint;
use crate::policy::{PolicyError, PolicyOrder, signed};
use crate::time::Timestamp;
use crate::wire::{MAX_POLICY_NAMES, PolicyOffer};

/// How long after a stranger has begun to send a large policy no other stranger may.
const LARGE_PAUSE: Duration = Duration::from_secs(10);

/// The greater wins. At one version the lower ID does, so that all nodes pick the same.
type Rank = (u64, bool, Reverse<[u8; 32]>);

fn rank(offer: &PolicyOffer) -> Rank {
    (offer.version, offer.spreads, Reverse(offer.id))
}

#[derive(Debug, Clone, Default)]
pub(super) struct Policies {
    /// By name: the winner, and then any other text at its version, as the proof of a fork.
    held: BTreeMap<String, Vec<PolicyOrder>>,
    /// The one that the policy in force came from, which a newer one that cannot be read displaces.
    in_force: Option<PolicyOrder>,
    revision: u64,
    next_large_at: Timestamp,
}

impl Endpoint {
    /// Takes a signed policy to pass on. Returns whether it was news.
    pub fn add_policy_order(&mut self, order: PolicyOrder) -> Result<bool, PolicyError> {
        let terms = self.config.policy_terms.as_ref().ok_or_else(PolicyError::no_keys)?;
        signed::verify_threshold(order.text(), &terms.keys, terms.threshold)?;
        self.add_signed_policy(order)
    }

    /// The same, for one whose signatures have been checked.
    pub(crate) fn add_signed_policy(&mut self, order: PolicyOrder) -> Result<bool, PolicyError> {
        let terms = self.config.policy_terms.as_ref().ok_or_else(PolicyError::no_keys)?;
        order.check_place(self.policy().network(), terms)?;
        let offer = PolicyOffer::of(&order);
        if !self.would_hold(&offer) {
            return Ok(false);
        }
        let held = self.policies.held.entry(offer.name).or_default();
        held.retain(|it| {
            it.id() != offer.id && (it.version(), it.spreads()) == (offer.version, offer.spreads)
        });
        held.push(order);
        held.sort_by_key(|it| Reverse(rank(&PolicyOffer::of(it))));
        held.truncate(if offer.spreads { 2 } else { 1 });
        self.policies.revision += 1;
        self.note_policy_in_force();
        Ok(true)
    }

    pub(super) fn note_policy_in_force(&mut self) {
        let id = self.policy().content_digest();
        let known = self.policy_orders_to_store().find(|order| order.id() == id);
        self.policies.in_force = known.cloned();
    }

    /// All that are held, and then the one in force if a newer one has displaced it.
    pub fn policy_orders_to_store(&self) -> impl Iterator<Item = &PolicyOrder> {
        let is_displaced = |old: &&PolicyOrder| self.policy_orders().all(|it| it.id() != old.id());
        self.policy_orders().chain(self.policies.in_force.iter().filter(is_displaced))
    }

    pub(crate) fn policy_orders(&self) -> impl Iterator<Item = &PolicyOrder> {
        self.policies.held.values().flatten()
    }

    /// The one that this node should have in force. A second has the same version, which is a fork.
    pub fn own_policy_orders(&self) -> &[PolicyOrder] {
        let name = self.config.policy_terms.as_ref().map(|terms| &terms.name);
        name.and_then(|name| self.policies.held.get(name)).map_or(&[], Vec::as_slice)
    }

    /// Rises whenever a signed policy is added.
    pub fn policy_orders_revision(&self) -> u64 {
        self.policies.revision
    }

    fn would_hold(&self, offer: &PolicyOffer) -> bool {
        let is_own = self.config.policy_terms.as_ref().is_some_and(|it| it.name == offer.name);
        let Some(held) = self.policies.held.get(&offer.name) else {
            return is_own || self.policies.held.len() < MAX_POLICY_NAMES;
        };
        let ranks = Vec::from_iter(held.iter().map(|it| rank(&PolicyOffer::of(it))));
        let is_rival =
            offer.spreads && matches!(ranks[..], [(version, true, _)] if version == offer.version);
        !ranks.contains(&rank(offer)) && (is_rival || ranks.iter().any(|&it| it < rank(offer)))
    }

    /// Whether to take it from a peer.
    pub(crate) fn wants_policy(&self, offer: &PolicyOffer) -> bool {
        let Some(terms) = &self.config.policy_terms else { return false };
        let is_own = terms.name == offer.name;
        let may_replace = offer.spreads || (is_own && terms.takes_unpublished);
        let is_too_old = is_own && offer.version < terms.min_version;
        may_replace && !is_too_old && self.would_hold(offer)
    }

    /// Whether a stranger may now send a policy that is larger than its other messages.
    pub(crate) fn admit_large_policy(&mut self, now: Timestamp) -> bool {
        let next = &mut self.policies.next_large_at;
        let is_free = now >= *next || *next > now + LARGE_PAUSE;
        if is_free {
            *next = now + LARGE_PAUSE;
        }
        is_free
    }
}
