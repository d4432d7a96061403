//! The warnings that follow from the policy in force.

use std::collections::{BTreeMap, BTreeSet};

use careful_whisper_core::{Endpoint, PublicKey, RevocationState, Target};

use super::Reporter;
use crate::tasks::lock;
use crate::warnings::Topic;

/// How many targets a warning names. The `revocations` command lists them all.
const TARGETS_SHOWN: usize = 8;

impl Reporter {
    /// Logs all that is amiss under the policy just put in force, even if it was amiss before.
    pub(crate) fn review_new_policy(&self) {
        // Held so that of two reloads at once, the later policy has the last word.
        let mut reviewed = lock(&self.reviewed);
        for topic in [Topic::Policy, Topic::MissingRule, Topic::LapsedRevocations] {
            self.warnings.clear(topic);
        }
        let policy = self.trust.policy();
        self.warnings.set(Topic::Policy, policy.warnings());
        self.warnings.set(Topic::MissingRule, self.trust.missing_rules(&policy));
        *reviewed = None;
        drop(reviewed);
        self.review();
    }

    /// A new revocation may have made good those that lapsed. Cheap when there has been none.
    pub(super) fn review(&self) {
        let mut reviewed = lock(&self.reviewed);
        let endpoint = self.trust.lock();
        let revision = endpoint.revocations_revision();
        if reviewed.replace(revision) != Some(revision) {
            let lapsed = lapsed_targets(&endpoint);
            drop(endpoint);
            self.warnings.set(Topic::LapsedRevocations, lapsed.iter().map(describe));
        }
    }
}

/// For each key that has left the policy, what it revoked and nothing else does.
fn lapsed_targets(endpoint: &Endpoint) -> BTreeMap<PublicKey, BTreeSet<Target>> {
    let mut lapsed = BTreeMap::<_, BTreeSet<_>>::new();
    for (revocation, state) in endpoint.revocation_states() {
        if state == RevocationState::Lapsed {
            let targets = revocation.targets().filter(|target| !endpoint.is_revoked(target));
            lapsed.entry(revocation.signer()).or_default().extend(targets.cloned());
        }
    }
    lapsed
}

fn describe((signer, targets): (&PublicKey, &BTreeSet<Target>)) -> String {
    let mut named = Vec::from_iter(targets.iter().take(TARGETS_SHOWN).map(Target::to_string));
    if targets.len() > TARGETS_SHOWN {
        named.push(format!("{} more", targets.len() - TARGETS_SHOWN));
    }
    format!(
        "the policy no longer names the operator {}, so these are not revoked any more: {}; list \
         them with `careful-whisper revocations`, and sign them again with `careful-whisper revoke \
         --reissue {signer} --key NEW_KEY`",
        signer.short(),
        named.join(", ")
    )
}
