//! A new policy judges the whole table again.

use std::sync::Arc;

use super::net::*;
use crate::*;

#[test]
fn subjects_and_custody_are_judged_again_both_ways_with_no_new_attestation() {
    let wide = policy(&[1, 2], &[3], "");
    let (mut net, [a, relay, behind, worker]) = Net::of([1, 2, 1, 3], &wide);
    net.chain(&[a, relay, behind, worker]);
    let trusted = |net: &Net| [relay, behind, worker].map(|other| net.trusts(a, other));
    net.reload(a, &policy(&[1, 2], &[], ""));
    assert_eq!((trusted(&net), net.lost(a)), ([true, true, false], vec![net.id(worker)]));
    net.reload(a, &policy(&[1], &[2, 3], ""));
    assert_eq!(trusted(&net), [true, false, false]);
    assert!(net.why(a, behind).contains("may not vouch"));
    net.reload(a, &wide);
    assert_eq!((trusted(&net), net.at(a).trusted_count()), ([true; 3], 3));
}

#[test]
fn an_open_link_stops_carrying_records_when_the_peer_is_no_longer_accepted() {
    let (mut net, [a, b]) = Net::of([1, 2], &policy(&[1, 2], &[], ""));
    let mut links = net.chain(&[a, b]);
    net.reload(a, &policy(&[1], &[], ""));
    net.invent(a, ghost(0), 1);
    net.invent(b, ghost(1), 1);
    net.settle(&mut links);
    assert!(
        !net.at(b).known_ids().contains(&ghost(0)) && !net.at(a).known_ids().contains(&ghost(1))
    );
    assert!(links[0].ends.iter().all(Meeting::is_finished));
}

#[test]
fn a_shorter_lifetime_applies_to_records_already_held() {
    let (mut net, [a, b]) = Net::of([1, 1], &policy(&[1], &[], ""));
    net.meet(a, b);
    net.reload(a, &policy(&[1], &[], "lifetime = \"10m\""));
    net.wait(&mut [], 10 * MINUTE);
    assert_eq!(net.lost(a), [net.id(b)]);
}

#[test]
fn under_a_shorter_lifetime_an_old_sighting_does_not_override_a_renewed_profile() {
    let (mut net, [a, b, subject]) = Net::of([1, 1, 1], &policy(&[1, 2], &[], ""));
    net.meet(a, subject);
    net.reload(a, &policy(&[1, 2], &[], "lifetime = \"10m\""));
    net.wait(&mut [], 8 * MINUTE);
    net.invent(b, net.id(subject), 2);
    net.meet(a, b);
    net.wait(&mut [], 5 * MINUTE);
    assert!(net.trusts(a, subject) && net.lost(a).is_empty());
}

#[test]
fn a_node_refused_under_the_old_policy_counts_under_the_new_by_hearsay() {
    let (old, new) = (policy(&[1], &[], ""), policy(&[1, 2], &[], ""));
    let mut net = Net::new();
    let [late, early, upgraded] =
        [(1, &old), (1, &new), (2, &new)].map(|(code, policy)| net.add_hardened(code, policy));
    net.chain(&[late, early, upgraded]);
    net.meet(upgraded, late);
    assert!(!net.trusts(late, upgraded));
    net.reload(late, &new);
    assert!(net.trusts(late, upgraded));
}

#[test]
fn a_policy_for_another_network_leaves_the_old_in_force() {
    let (mut net, [a, b]) = Net::of([1, 1], &policy(&[1], &[], ""));
    net.meet(a, b);
    let other = Policy::parse("network = \"x\"\n[[allow]]\nplatform = \"sev-snp\"", &schemas());
    assert_eq!(
        net.nodes[a].endpoint.set_policy(Arc::new(other.unwrap()), START),
        Err(OtherNetwork)
    );
    assert!(net.trusts(a, b) && net.at(a).policy().network() == "test");
}
