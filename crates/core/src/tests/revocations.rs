//! Revocation by node, hardware, measurement and member.

use std::sync::Arc;

use super::net::*;
use crate::limits::{MAX_FOREIGN_REVOCATION_BYTES, MAX_REVOCATION_TARGETS};
use crate::wire::Message;
use crate::*;

/// Each way of naming the one node with code 2.
fn targets(net: &Net, node: usize) -> [Target; 4] {
    let machine = net.nodes[node].machine;
    [
        Target::Node(net.id(node)),
        Target::Hardware(machine.to_vec()),
        Target::Hardware(HardwareId::of(&machine).unwrap().as_bytes().to_vec()),
        Target::Measurement(vec![2]),
    ]
}

fn is_revoked(error: &Option<MeetingError>) -> bool {
    matches!(error, Some(MeetingError::Revoked(_)))
}

#[test]
fn a_revocation_spreads_ends_open_connections_and_outlasts_attesting_again() {
    let (start, [a, b, c, bad]) = Net::of([1, 1, 1, 2], &policy(&[1, 2], &[], ""));
    for target in targets(&start, bad) {
        let mut net = start.clone();
        let mut links = net.chain(&[a, b, c, bad]);
        assert!(net.trusts(a, bad));
        net.revoke(a, target.clone());
        net.settle(&mut links);
        assert!(is_revoked(&links[2].errors[1]), "{target}: {:?}", links[2].errors);
        assert!(is_revoked(&net.try_meet(bad, b).errors[1]), "{target}");
        assert!([a, b, c].iter().all(|&node| net.lost(node) == [net.id(bad)]), "{target}");
        assert!([a, b, c].iter().all(|&node| !net.trusts(node, bad)));
        assert!(net.why(b, bad).contains("an operator has revoked"));
    }
}

#[test]
fn a_node_that_was_cut_off_learns_of_it_and_cannot_bring_the_record_back() {
    let (start, [a, away, bad]) = Net::of([1, 1, 2], &policy(&[1, 2], &[], ""));
    for target in targets(&start, bad) {
        let mut net = start.clone();
        net.chain(&[a, away, bad]);
        net.revoke(a, target);
        net.wait(&mut [], 3 * HOUR);
        net.meet(bad, away);
        let old = net.at(away).records().find(|record| record.facts.subject == net.id(bad));
        net.meet(away, a);
        assert!(!net.trusts(a, bad) && !net.trusts(away, bad));
        assert_eq!(net.nodes[a].endpoint.restore(old.unwrap(), net.now), Err(Declined::Revoked));
    }
}

#[test]
fn a_peer_that_ignores_a_revocation_has_its_old_record_declined() {
    let (start, [a, deaf, bad]) = Net::of([1, 1, 2], &policy(&[1, 2], &[], ""));
    for target in targets(&start, bad) {
        let mut net = start.clone();
        net.meet(deaf, bad);
        net.revoke(a, target);
        let mut link = net.connect(a, deaf, false);
        net.drive_altering(&mut link, |_, message| {
            if matches!(message, Message::Revocation(_)) {
                *message = Message::Unknown(0x40);
            }
        });
        assert!(link.declined(0, Declined::Revoked) >= 1 && !net.trusts(a, bad));
    }
}

#[test]
fn revoking_a_measurement_drops_what_rests_on_its_word_until_another_path_shows() {
    let (mut net, [a, b, bad, behind]) = Net::of([1, 1, 2, 1], &policy(&[1, 2], &[], ""));
    net.chain(&[a, b, bad, behind]);
    assert!(net.trusts(a, behind));
    net.revoke(a, Target::Measurement(vec![2]));
    assert!(net.trusts(a, b) && !net.trusts(a, behind));
    net.meet(a, b);
    net.meet(behind, b);
    net.meet(a, b);
    assert!(net.trusts(a, behind) && !net.trusts(a, bad));
}

#[test]
fn a_revoked_member_is_dropped_before_any_attestation_work() {
    let (mut net, policy) = (Net::new(), policy(&[1], &[], ""));
    let [a, bad, sibling] =
        [1; 3].map(|code| net.add_with(code, &policy, |config| config.mode = Mode::Permissioned));
    net.nodes[sibling].machine = net.nodes[bad].machine;
    let mut links = net.chain(&[a, bad]);
    net.revoke(a, Target::Member(net.member(bad)));
    net.settle(&mut links);
    let link = net.try_meet(sibling, a);
    assert!(is_revoked(&links[0].errors[1]) && is_revoked(&link.errors[1]));
    assert_eq!(net.attestations(), 2);
}

#[test]
fn a_revocation_goes_ahead_of_waiting_records() {
    let (mut net, [a, b]) = Net::of([1, 1], &policy(&[1], &[], ""));
    let mut links = net.chain(&[a, b]);
    (0..1500).for_each(|number| net.invent(a, ghost(number), 1));
    net.step(&mut links[0], 1, &[]);
    net.revoke(a, Target::Node(ghost(0)));
    let sent = decode(&net.step(&mut links[0], 1, &[]));
    assert!(matches!(sent[..], [Message::Revocation(_), Message::Records(_)]));
}

#[test]
fn a_stranger_may_bring_a_revocation_but_not_a_forged_one() {
    let (mut net, [a, b, stranger]) = Net::of([1, 1, 9], &policy(&[1], &[], ""));
    net.meet(a, b);
    let sign =
        |network| Revocation::sign(&operator(), network, [Target::Node(net.id(b))], false, START);
    let (elsewhere, true_one) = (sign("other").unwrap(), sign("test").unwrap());
    let mut altered = true_one.as_bytes().to_vec();
    altered[32] ^= 1;
    for forged in [elsewhere, Revocation::from_bytes(&altered).unwrap()] {
        let mut link = net.connect(stranger, a, false);
        let input = [net.step(&mut link, 0, &[]), encode(&[Message::Revocation(forged)])].concat();
        net.step(&mut link, 1, &input);
        assert_eq!(link.errors[1], Some(RevocationError::Signature.into()));
    }
    assert!(net.trusts(a, b));
    net.nodes[stranger].endpoint.revoke(true_one, START).unwrap();
    net.meet(stranger, a);
    assert!(!net.trusts(a, b));
}

pub(super) fn without_operators() -> Arc<Policy> {
    let text =
        "network = \"test\"\n[[allow]]\nplatform = \"sev-snp\"\nmeasurement = \"01\"\nvouch = true";
    Arc::new(Policy::parse(text, &schemas()).unwrap())
}

#[test]
fn a_node_relays_what_an_unknown_key_signed_and_obeys_it_only_once_the_key_is_named() {
    let named = policy(&[1], &[], "");
    for relay_dials in [false, true] {
        let (mut net, [a, c, bad]) = Net::of([1, 1, 1], &named);
        let relay = net.add(1, &without_operators());
        // One side knows the other by hearsay, so it is ready to send before it is trusted itself.
        net.meet(relay, bad);
        net.invent(a, net.id(relay), 1);
        net.revoke(a, Target::Node(net.id(bad)));
        let _ = if relay_dials { net.meet(relay, a) } else { net.meet(a, relay) };
        net.meet(c, relay);
        assert!(net.trusts(relay, bad) && !net.trusts(c, bad));
        let held = net.at(relay).revocations().next().unwrap().clone();
        let refusal = RevocationError::UnknownSigner(operator().public_key());
        assert_eq!(net.nodes[relay].endpoint.revoke(held, START), Err(refusal));
        net.reload(relay, &named);
        assert!(!net.trusts(relay, bad));
    }
}

#[test]
fn unknown_signers_need_a_trusted_bearer_stay_under_their_bound_and_crowd_out_nothing() {
    let (mut net, [a, bearer, stranger]) = Net::of([1, 1, 9], &policy(&[1], &[], ""));
    let junk = |number: u8| {
        let targets = (0..MAX_REVOCATION_TARGETS as u64)
            .map(|n| Target::Hardware([!n; 8].map(u64::to_le_bytes).concat()));
        Revocation::sign(&Identity::from_seed(&[number; 32]), "test", targets, false, START)
            .unwrap()
    };
    let junk = [1, 2, 3].map(junk);
    for node in [stranger, bearer] {
        net.nodes[node].endpoint.restore_revocations(junk.clone(), START).unwrap();
    }
    let held = |net: &Net| net.at(a).revocations().map(|one| one.as_bytes().len()).sum::<usize>();
    net.meet(stranger, a);
    assert_eq!(held(&net), 0);
    net.meet(bearer, a);
    assert!((1..=MAX_FOREIGN_REVOCATION_BYTES).contains(&held(&net)));
    net.revoke(a, Target::Node(net.id(bearer)));
    assert!(!net.trusts(a, bearer));
}

#[test]
fn nodes_with_the_same_revocations_send_none() {
    let (mut net, [a, b]) = Net::of([1, 1], &policy(&[1], &[], ""));
    net.revoke(a, Target::Node(ghost(0)));
    net.revoke(b, Target::Node(ghost(1)));
    net.meet(a, b);
    assert!([a, b].iter().all(|&node| net.at(node).revocations().count() == 2));
    assert_eq!(net.meet(a, b).sync_bytes(), 0);
}

#[test]
fn a_target_of_zeros_cannot_be_signed() {
    for target in [Target::Measurement(vec![0; 48]), Target::Hardware(Vec::new())] {
        assert!(Revocation::sign(&operator(), "test", [target], false, START).is_err());
    }
}

#[test]
fn a_revoked_node_is_given_the_revocation_when_it_is_turned_away() {
    for mode in Mode::ALL {
        let (mut start, policy) = (Net::new(), policy(&[1, 2], &[], ""));
        let [node, bad] = [1, 2].map(|code| start.add_hardened(code, &policy));
        start.nodes.iter_mut().for_each(|node| node.endpoint.config.mode = mode);
        let member = (mode != Mode::Open).then(|| Target::Member(start.member(bad)));
        for target in targets(&start, bad).into_iter().chain(member) {
            let mut net = start.clone();
            net.revoke(node, target.clone());
            net.try_meet(bad, node);
            assert!(net.at(bad).is_revoked(&target), "{mode}: {target}");
        }
    }
}
