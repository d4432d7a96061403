//! Renewal before expiry, with no gap and no herd.

use std::time::Duration;

use super::net::*;
use crate::*;

const LIFETIME: Duration = Duration::from_secs(6);

/// A ring of 20 with chords, in which everyone trusts everyone.
fn ring() -> (Net, Vec<Link>) {
    let (mut net, nodes) = Net::of([1; 20], &policy(&[1], &[], "lifetime = \"6s\""));
    let mut links = net.chain(&nodes);
    links.extend(nodes.map(|node| net.connect(node, (node + 7) % 20, true)));
    net.settle(&mut links);
    assert!(net.nodes.iter().all(|node| node.endpoint.trusted_count() == 19));
    (net, links)
}

#[test]
fn twenty_nodes_keep_full_trust_for_ten_lifetimes_at_little_cost() {
    let (mut net, mut links) = ring();
    net.wait(&mut links, 10 * LIFETIME);
    assert!((0..20).all(|node| net.lost(node).is_empty()));
    let each = net.attestations() as f64 / (20.0 * 10.0);
    println!("{each} attestations a node a lifetime, joining included");
    assert!(each <= 2.5, "{each}");
}

#[test]
fn a_killed_node_is_trusted_by_nobody_once_its_record_expires() {
    let (mut net, mut links) = ring();
    net.wait(&mut links, LIFETIME);
    links.retain(|link| !link.nodes.contains(&0));
    net.wait(&mut links, LIFETIME);
    assert!((1..20).all(|node| net.lost(node) == [net.id(0)]));
}

#[test]
fn a_neighbour_that_cannot_check_evidence_does_not_hold_up_renewal() {
    let (mut net, [mute, node, able]) = Net::of([1, 1, 1], &policy(&[1], &[], ""));
    let mut links = net.chain(&[mute, node, able]);
    net.nodes[mute].endpoint.config.verifies.clear();
    net.wait(&mut links, 3 * HOUR);
    assert!([mute, node, able].iter().all(|&node| net.lost(node).is_empty()));
    assert!(net.at(mute).refusals().any(|refusal| refusal.id == net.id(node)));
}

#[test]
fn a_neighbour_with_a_shorter_lifetime_attests_in_time_by_itself() {
    let (mut net, [a, b]) = Net::of([1, 1], &policy(&[1], &[], ""));
    let strict = net.add(1, &policy(&[1], &[], "lifetime = \"10m\""));
    let mut links = net.chain(&[a, b, strict]);
    net.wait(&mut links, 2 * HOUR);
    assert!(!net.lost(strict).contains(&net.id(b)) && net.trusts(strict, b));
}

#[test]
fn a_record_of_itself_that_the_policy_refuses_does_not_put_off_renewal() {
    let (mut net, [node, peer]) = Net::of([1, 1], &policy(&[1], &[], ""));
    net.meet(node, peer);
    let due = net.at(node).renewal_due();
    net.now = START + 30 * MINUTE;
    net.invent(node, net.id(node), 9);
    assert_eq!(net.at(node).renewal_due(), due);
}

#[test]
fn a_changed_address_spreads_with_an_early_renewal() {
    let (mut net, [node, near, far]) = Net::of([1, 1, 1], &policy(&[1], &[], ""));
    let [old, new] = ["192.0.2.1:1", "192.0.2.2:2"].map(|text| text.parse::<Address>().ok());
    net.nodes[node].endpoint.config.address = old.clone();
    let mut links = net.chain(&[node, near, far]);
    assert_eq!(net.at(far).address_of(net.id(node)), old.as_ref());
    net.nodes[node].endpoint.config.address = new.clone();
    net.nodes[node].endpoint.renew_soon();
    net.wait(&mut links, 2 * MINUTE);
    assert_eq!(net.at(far).address_of(net.id(node)), new.as_ref());
    assert_eq!(net.at(far).trusted_count(), 2);
}
