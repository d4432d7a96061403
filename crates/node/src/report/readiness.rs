//! Whether a node should be given work. Working that out does not walk the table.

use serde::Serialize;

use super::Reporter;
use crate::warnings::Topic;

#[derive(Serialize)]
pub(crate) struct Readiness {
    pub(crate) ready: bool,
    reason: String,
}

impl Readiness {
    fn yes(reason: &str) -> Self {
        Self { ready: true, reason: reason.into() }
    }

    fn no(reason: impl Into<String>) -> Self {
        Self { ready: false, reason: reason.into() }
    }
}

impl Reporter {
    pub(crate) fn readiness(&self) -> Readiness {
        let grave = [Topic::Revoked, Topic::Store, Topic::Order];
        let fault =
            grave.into_iter().find_map(|it| self.warnings.first(it)).or_else(|| self.expired());
        fault.map_or_else(|| self.joining(), Readiness::no)
    }

    /// The warning about something essential that is missing or has expired.
    fn expired(&self) -> Option<String> {
        let now = self.trust.now();
        self.essentials().into_iter().find(|expiry| expiry.at <= now)?.warning
    }

    /// Refusals play no part here, since any stranger can cause one.
    fn joining(&self) -> Readiness {
        let has_links = !self.mesh.neighbours().is_empty();
        let endpoint = self.trust.lock();
        if has_links || endpoint.peer(endpoint.id(), endpoint.now).is_some() {
            Readiness::yes("it has joined the network")
        } else if !endpoint.config().gossip {
            Readiness::yes("it does not gossip, so there is nothing to join")
        } else if endpoint.trusted_count() > 0 {
            Readiness::no("it trusts other nodes, and has no sign that any of them trusts it")
        } else if self.mesh.transport().seeds.is_empty() {
            Readiness::yes("it is alone, and has no seeds")
        } else if self.started.elapsed() < self.mesh.timeout() {
            Readiness::no("it is trying its seeds")
        } else {
            // Where all nodes share one list of seeds, the first has nobody to join.
            Readiness::yes("it is alone: no seed has led to a node that it trusts")
        }
    }
}
