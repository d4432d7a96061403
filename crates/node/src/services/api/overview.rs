//! All that the status page shows, in one answer whose size does not grow with the network.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use axum::Json;
use axum::extract::{Query, State};
use axum::response::{IntoResponse, Response};
use careful_whisper_core::{PeerInfo, ProfileId};
use serde_json::{Value, json};

use super::Api;
use super::problem::Problem;

const MAX_PROFILES: usize = 40;
const MAX_ROUTES: usize = 8;
const MAX_NODES: usize = 640;
const MAX_REFUSALS: usize = 20;

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Parameters {
    #[serde(default)]
    find: String,
}

/// Splits `peers` by `key`, and keeps the `most` largest groups, in the order of their keys.
fn largest<'a, K: Ord>(
    peers: &[&'a PeerInfo],
    most: usize,
    key: impl Fn(&'a PeerInfo) -> K,
) -> Vec<Vec<&'a PeerInfo>> {
    let mut groups = BTreeMap::<K, Vec<&PeerInfo>>::new();
    for peer in peers {
        groups.entry(key(peer)).or_default().push(peer);
    }
    let mut groups = Vec::from_iter(groups.into_values().enumerate());
    groups.sort_by_key(|(_, group)| Reverse(group.len()));
    groups.truncate(most);
    groups.sort_by_key(|(place, _)| *place);
    groups.into_iter().map(|(_, group)| group).collect()
}

/// The profiles that a node's trust is shown to have come through; none if it was checked here.
fn through(peer: &PeerInfo) -> &[ProfileId] {
    if peer.direct { &[] } else { &peer.custody }
}

/// Nodes that came to be trusted in the same way. The ones listed are those that are absent, and
/// then those nearest to expiry.
fn route(mut peers: Vec<&PeerInfo>, most: usize) -> Option<Value> {
    let first = *peers.first()?;
    let count = peers.len();
    peers.sort_by_key(|peer| (peer.presence.alive != Some(false), peer.expires_at));
    peers.truncate(most);
    peers.sort_by_key(|peer| peer.id);
    let node = |peer: &&PeerInfo| json!({ "id": peer.id, "attested_at": peer.attested_at, "expires_at": peer.expires_at, "absent_since": peer.presence.absent_since });
    Some(json!({
        "direct": first.direct,
        "custody": through(first),
        "rules": first.rules,
        "vouches": first.vouches,
        "count": count,
        "nodes": Value::from_iter(peers.iter().map(node)),
    }))
}

fn by_profile(peers: &[&PeerInfo]) -> Value {
    let profiles = largest(peers, MAX_PROFILES, |peer| (&peer.platform, peer.profile.id()));
    let routes = Vec::from_iter(profiles.iter().map(|peers| {
        largest(peers, MAX_ROUTES, |peer| (!peer.direct, through(peer), &peer.rules, peer.vouches))
    }));
    // The same cap for every route, as high as the total allows.
    let listed = |most: usize| routes.iter().flatten().map(|route| route.len().min(most)).sum();
    let most = (1..=MAX_NODES).rev().find(|&most| MAX_NODES >= listed(most)).unwrap_or(1);
    let describe = |(peers, routes): (&Vec<&PeerInfo>, Vec<_>)| {
        Some(json!({
            "profile": peers.first()?.profile,
            "count": peers.len(),
            "routes": Value::from_iter(routes.into_iter().filter_map(|peers| route(peers, most))),
        }))
    };
    profiles.iter().zip(routes).filter_map(describe).collect()
}

fn matches(peer: &PeerInfo, find: &str) -> bool {
    let has = |text: &str| text.to_lowercase().contains(find);
    find.is_empty()
        || [peer.id.to_string(), peer.profile.id().to_string()]
            .iter()
            .any(|id| id.starts_with(find))
        || has(peer.platform.as_str())
        || peer.rules.iter().any(|rule| has(rule))
        || peer.presence.services.iter().flatten().any(|service| has(service))
        || peer.address.as_ref().is_some_and(|address| has(&address.to_string()))
}

pub(super) async fn get(
    State(api): State<Api>,
    Query(Parameters { find }): Query<Parameters>,
) -> Result<Response, Problem> {
    let find = find.trim().to_lowercase();
    api.survey(move |node| {
        let mut status = node.reporter.status();
        let peers = node.trust.peers();
        let refusals = Vec::from_iter(node.trust.lock().refusals().take(MAX_REFUSALS).cloned());
        let found = Vec::from_iter(peers.iter().filter(|peer| matches(peer, &find)));
        status.relies_on.sort_by_key(|reliance| Reverse(reliance.nodes));
        status.relies_on.truncate(MAX_PROFILES);
        let overview = json!({
            "now": node.trust.now(),
            "status": status,
            "readiness": node.reporter.readiness(),
            "direct": peers.iter().filter(|peer| peer.direct).count(),
            "emulated": peers.iter().filter(|peer| peer.emulated).count(),
            "absent": peers.iter().filter(|peer| peer.presence.alive == Some(false)).count(),
            "found": found.len(),
            "profiles": by_profile(&found),
            "refusals": refusals,
        });
        Json(overview).into_response()
    })
    .await
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use careful_whisper_core::{Claim, NodeId, Profile};

    use super::super::tests::sample;
    use super::*;

    #[tokio::test]
    async fn ten_thousand_nodes_are_counted_and_the_nearest_to_expiry_listed() {
        let (sample, _) = sample().await;
        for (profiles, ways) in [(1, 1), (4, 5), (100, 99), (10_000, 1)] {
            let peers = Vec::from_iter((0..10_000u64).map(|index| {
                let (mut peer, mut id) = (sample.clone(), [0; 32]);
                id[..8].copy_from_slice(&index.to_be_bytes());
                let claims = [("code", Claim::Number(index % profiles))];
                peer.profile =
                    Profile::new(peer.platform.clone(), peer.profile.root(), true, claims).unwrap();
                (peer.id, peer.direct) = (NodeId::from_bytes(id), false);
                peer.custody = vec![ProfileId::from_bytes([(index % ways) as u8; 16])];
                peer.expires_at = peer.expires_at - Duration::from_millis(index);
                peer
            }));
            let shown = by_profile(&Vec::from_iter(&peers));
            let items = |value: &Value| value.as_array().unwrap().clone();
            let routes = items(&shown).into_iter().flat_map(|profile| items(&profile["routes"]));
            let nodes = Vec::from_iter(routes.flat_map(|route| items(&route["nodes"])));
            assert!((MAX_PROFILES..=MAX_NODES).contains(&nodes.len()), "{}", nodes.len());
            assert_eq!(shown[0]["count"], 10_000 / profiles);
            if profiles <= 4 {
                assert!(nodes.iter().any(|node| node["id"] == json!(peers[9_999].id)));
            }
        }
    }
}
