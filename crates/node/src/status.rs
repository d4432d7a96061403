//! A node's report on itself.

use std::sync::atomic::Ordering::Relaxed;

use careful_whisper_core::{Address, Mode, NodeId, Platform, ProfileId, Timestamp};
use serde::{Deserialize, Serialize};

use crate::shared::Shared;

/// About a running node.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// Its ID.
    pub id: NodeId,
    /// How many other nodes it trusts.
    pub trusted: usize,
    /// How often since it started it has checked a peer's evidence and found it genuine.
    pub attestations_verified: u64,
    /// How many attestations here ended in trust.
    pub attestations_accepted: u64,
    /// How many ended in a refusal, or could not be checked.
    pub attestations_refused: u64,
    /// The network's name.
    pub network: String,
    /// The network's mode.
    pub mode: Mode,
    /// The platforms on which it attests.
    pub platforms: Vec<Platform>,
    /// Whether those are emulated.
    pub emulated: bool,
    /// Where it listens.
    pub addresses: Vec<Address>,
    /// When its own record expires; `None` if it knows none that its policy accepts.
    pub expires_at: Option<Timestamp>,
    /// The connections that it keeps open for news.
    pub links: usize,
    /// The records that it holds, whether they count or not.
    pub records: usize,
    /// The revocations that it holds.
    pub revocations: usize,
    /// Until when its list of revocations is recent enough, if the policy needs one.
    pub revocation_list_expires_at: Option<Timestamp>,
    /// The `version` of the policy in force.
    pub policy_version: u64,
    /// Whether it has a store, or keeps trust in memory only.
    pub persistent: bool,
    /// The protocol bytes that it has sent, evidence included and TLS not.
    pub bytes_sent: u64,
    /// The profiles whose word its trust in other nodes rests on.
    pub relies_on: Vec<Reliance>,
}

/// A profile whose word some trust rests on. Dropping it from the policy would end that trust.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Reliance {
    /// The profile.
    pub profile: ProfileId,
    /// Its platform.
    pub platform: Platform,
    /// Its claims, by name.
    pub claims: serde_json::Map<String, serde_json::Value>,
    /// How many trusted nodes have no record that does without it.
    pub nodes: usize,
    /// Whether no node in the table has it any more.
    pub retired: bool,
}

impl Status {
    pub(crate) fn of(shared: &Shared) -> Self {
        let state = shared.lock();
        let (endpoint, counters) = (&state.endpoint, &shared.counters);
        let relies_on = endpoint.reliance(state.now).into_iter().map(|reliance| Reliance {
            profile: reliance.profile.id(),
            platform: reliance.profile.platform().clone(),
            claims: reliance
                .profile
                .claims()
                .map(|(name, claim)| (name.into(), serde_json::json!(claim)))
                .collect(),
            nodes: reliance.nodes,
            retired: reliance.retired,
        });
        Self {
            id: shared.id,
            trusted: endpoint.trusted_count(),
            attestations_verified: endpoint.attestations_verified(),
            attestations_accepted: counters.accepted.load(Relaxed),
            attestations_refused: counters.refused.load(Relaxed),
            network: shared.network_name.clone(),
            mode: endpoint.config().mode,
            platforms: endpoint.config().attests.clone(),
            emulated: shared.attesters.iter().any(|attester| attester.is_emulated()),
            addresses: shared.addresses.clone(),
            expires_at: endpoint.peer(shared.id, state.now).map(|own| own.expires_at),
            links: state.links.len(),
            records: endpoint.record_count(),
            revocations: endpoint.revocations().count(),
            revocation_list_expires_at: endpoint.revocation_list_expires_at(),
            policy_version: endpoint.policy().version(),
            persistent: shared.store.is_some(),
            bytes_sent: counters.bytes_sent.load(Relaxed),
            relies_on: relies_on.collect(),
        }
    }
}
