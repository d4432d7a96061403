//! Whom the honest nodes trust, where not every ID in a table is of a live and honest node.

use std::collections::HashMap;

use careful_whisper_core::{Endpoint, NodeId, Standing, Timestamp};

use crate::Settings;
use crate::network::Tally;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Honest,
    Departed,
    Invented,
    /// Trusting one is no fault, as it passes attestation, and it is left out of every figure.
    Compromised,
}

/// Follows each endpoint's changes, as going through all tables in every round would be slow.
#[derive(Debug, Default)]
pub(super) struct Census {
    /// With the number of honest nodes that trust it.
    subjects: HashMap<NodeId, (Kind, u64)>,
    by_kind: [u64; 4],
}

impl Census {
    pub(super) fn is_needed(settings: &Settings) -> bool {
        settings.churn > 0.0 || settings.compromised > 0.0
    }

    pub(super) fn set(&mut self, id: NodeId, kind: Kind) {
        let (held, trusted_by) = self.subjects.entry(id).or_insert((kind, 0));
        self.by_kind[std::mem::replace(held, kind) as usize] -= *trusted_by;
        self.by_kind[kind as usize] += *trusted_by;
    }

    fn note(&mut self, id: NodeId, trusted: bool) {
        if let Some((kind, trusted_by)) = self.subjects.get_mut(&id) {
            for count in [trusted_by, &mut self.by_kind[*kind as usize]] {
                *count = if trusted { *count + 1 } else { *count - 1 };
            }
        }
    }

    pub(super) fn hear(&mut self, endpoint: &mut Endpoint) {
        let is_honest = matches!(self.subjects.get(&endpoint.id()), Some((Kind::Honest, _)));
        while let Some(change) = endpoint.poll_change() {
            if is_honest {
                self.note(change.id, change.trusted);
            }
        }
    }

    /// An honest node leaves, and its opinions with it.
    pub(super) fn depart(&mut self, mut endpoint: Endpoint, now: Timestamp) {
        endpoint.handle_timeout(now);
        self.hear(&mut endpoint);
        for id in endpoint.known_ids() {
            if id != endpoint.id() && endpoint.standing(id, now) != Standing::Untrusted {
                self.note(id, false);
            }
        }
        self.set(endpoint.id(), Kind::Departed);
    }

    pub(super) fn fill(&self, tally: &mut Tally) {
        let [honest, departed, invented, _] = self.by_kind;
        (tally.trusted, tally.stale, tally.wrong) = (honest, departed, invented);
    }
}
