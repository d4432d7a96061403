//! The room for revocations by signers whom a node's policy does not name.

use super::net::*;
use super::revocations::without_operators;
use crate::limits::MAX_FOREIGN_REVOCATION_BYTES;
use crate::*;

/// A revocation of this many made-up nodes, under a key of its own.
fn junk(number: usize, targets: usize) -> Revocation {
    let key = Identity::from_seed(ghost(number).as_bytes());
    let targets = (0..targets).map(|target| Target::Node(ghost(target)));
    Revocation::sign(&key, "test", targets, false, START).unwrap()
}

/// Has `node` hold junk in ever smaller pieces, which leave no gap in a peer's room.
fn arm(net: &mut Net, node: usize) {
    let sizes = [4000, 1000, 100, 10, 1].into_iter().flat_map(|targets| [targets; 12]);
    let junk = sizes.enumerate().map(|(number, targets)| junk(number, targets));
    net.nodes[node].endpoint.restore_revocations(junk, START).unwrap();
}

fn bytes_held(net: &Net, node: usize) -> usize {
    net.at(node).revocations().map(|one| one.as_bytes().len()).sum()
}

/// Whether a revocation that the operator hands to `first` reaches a node behind `relays`.
fn crosses(net: &mut Net, first: usize, relays: &[usize]) -> bool {
    let last = net.add(1, &policy(&[1], &[], ""));
    let mut links = net.chain(&[&[first], relays, &[last]].concat());
    net.wait(&mut links, 10 * MINUTE);
    net.revoke(first, Target::Node(ghost(9999)));
    net.settle(&mut links);
    assert!(relays.iter().all(|&relay| bytes_held(net, relay) <= MAX_FOREIGN_REVOCATION_BYTES));
    net.at(last).explain(ghost(9999), net.now).reasons == ["an operator has revoked it"]
}

#[test]
fn one_node_cannot_take_all_of_a_relays_room() {
    let (mut net, [first, flooder]) = Net::of([1, 1], &policy(&[1], &[], ""));
    let relay = net.add(1, &without_operators());
    arm(&mut net, flooder);
    let link = net.meet(flooder, relay);
    assert!(link.events[1].iter().any(|event| matches!(event, Event::RelayRoomFull { .. })));
    assert!(bytes_held(&net, relay) > MAX_FOREIGN_REVOCATION_BYTES - 200);
    assert!(crosses(&mut net, first, &[relay]));
}

#[test]
fn junk_that_honest_nodes_passed_on_does_not_stop_what_they_bring_later() {
    let (mut net, [first, flooder]) = Net::of([1, 1], &policy(&[1], &[], ""));
    let relays = [(); 2].map(|()| net.add(1, &without_operators()));
    arm(&mut net, flooder);
    net.meet(flooder, first);
    assert!(crosses(&mut net, first, &relays));
}

#[test]
fn a_flooder_cannot_push_out_what_another_node_brought_even_after_a_restart() {
    let (mut net, [first, flooder]) = Net::of([1, 1], &policy(&[1], &[], ""));
    let relay = net.add(1, &without_operators());
    net.revoke(first, Target::Node(ghost(9999)));
    net.meet(first, relay);
    arm(&mut net, flooder);
    for _ in 0..10 {
        net.meet(flooder, relay);
        super::snapshots::restart(&mut net, relay);
    }
    assert!(net.at(relay).revocations().any(|held| held.signer() == operator().public_key()));
}

#[test]
fn a_key_that_has_left_the_policy_cannot_replace_what_lapsed_with_it() {
    let (mut net, [node, thief]) = Net::of([1, 1], &policy(&[1], &[], ""));
    net.revoke(node, Target::Node(ghost(0)));
    net.reload(node, &without_operators());
    let targets = [Target::Node(ghost(0)), Target::Node(ghost(1))];
    let list = Revocation::sign(&operator(), "test", targets, true, START).unwrap();
    net.nodes[thief].endpoint.revoke(list, START).unwrap();
    net.meet(thief, node);
    for _ in 0..2 {
        let states = Vec::from_iter(net.at(node).revocation_states().map(|(_, state)| state));
        assert_eq!(states, [RevocationState::Lapsed, RevocationState::Relayed]);
        super::snapshots::restart(&mut net, node);
    }
}

#[test]
fn a_flood_through_an_honest_bearer_does_not_push_out_what_it_brought_before() {
    let (mut net, [bearer]) = Net::of([1], &policy(&[1], &[], ""));
    let relay = net.add(1, &without_operators());
    net.revoke(bearer, Target::Node(ghost(9999)));
    net.meet(bearer, relay);
    arm(&mut net, bearer);
    for _ in 0..5 {
        net.meet(bearer, relay);
        net.wait(&mut [], 5 * MINUTE);
        assert!(net.at(relay).revocations().any(|held| held.signer() == operator().public_key()));
    }
}
