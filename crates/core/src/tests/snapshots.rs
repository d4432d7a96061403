//! What a store saves, and what a restarted node makes of it.

use super::net::*;
use crate::*;

/// Replaces `node` by a new endpoint with the same key, filled from what the old one exports.
pub(super) fn restart(net: &mut Net, node: usize) {
    let old = net.at(node);
    let (key, policy) = (old.key().public_key(), old.policy().clone());
    let mut new = Endpoint::new(key, policy, old.config().clone(), [1; 32]).unwrap();
    let stored = old.revocations().map(|one| Revocation::from_bytes(one.as_bytes()).unwrap());
    new.restore_revocations(stored, net.now).unwrap();
    for record in old.export().iter().flat_map(|page| Record::read_page(page).unwrap()) {
        let _ = new.restore(record, net.now);
    }
    new.restore_notes(&old.export_notes(), net.now).unwrap();
    net.nodes[node].endpoint = new;
}

#[test]
fn a_restarted_node_answers_as_before_and_needs_no_attestation_or_sync() {
    let (mut net, policy) = (Net::new(), policy(&[1, 2], &[], ""));
    let nodes = [1, 2, 1, 1].map(|code| net.add_hardened(code, &policy));
    net.nodes[2].endpoint.config.address = "node.example:1".parse().ok();
    net.revoke(0, Target::Node(ghost(0)));
    net.chain(&nodes);
    let view = |net: &Net| {
        let why = net.at(0).explain(ghost(0), START);
        format!(
            "{:?} {why:?} {:?}",
            net.at(0).peers(START),
            net.at(0).records().collect::<Vec<_>>()
        )
    };
    let before = view(&net);
    restart(&mut net, 0);
    assert_eq!((view(&net), net.at(0).trusted_count()), (before, 3));
    assert_eq!((net.meet(0, 1).sync_bytes(), net.at(0).attestations_verified()), (0, 0));
}

#[test]
fn a_large_table_spans_pages_and_what_expired_meanwhile_is_left_out() {
    let (mut net, [node]) = Net::of([1], &policy(&[1], &[], ""));
    net.invent(node, ghost(0), 1);
    net.now = START + MINUTE;
    (1..=2500).for_each(|number| net.invent(node, ghost(number), 1));
    assert!(net.at(node).export().len() > 1);
    net.now = START + HOUR;
    restart(&mut net, node);
    assert!(net.at(node).trusted_count() == 2500 && !net.trusts_id(node, ghost(0)));
}

#[test]
fn custody_and_a_direct_refusal_survive_a_restart() {
    let (mut net, [node, liar, rogue]) = Net::of([1, 1, 9], &policy(&[1], &[], ""));
    net.meet(rogue, node);
    net.invent(liar, net.id(rogue), 1);
    let laundered = Record::new(Facts::new(ghost(0), None, START, HOUR), profile(1));
    net.plant(liar, Record { custody: vec![profile(9)], ..laundered });
    net.meet(node, liar);
    restart(&mut net, node);
    assert!(net.at(node).known_ids().contains(&ghost(0)));
    assert!(net.trusts(node, liar) && !net.trusts(node, rogue) && !net.trusts_id(node, ghost(0)));
}

#[test]
fn a_page_cut_short_is_an_error() {
    let (mut net, nodes) = Net::of([1, 2, 1], &policy(&[1, 2], &[], ""));
    net.chain(&nodes);
    let page = &net.at(0).export()[0];
    assert!((0..page.len()).all(|len| Record::read_page(&page[..len]).is_err()));
}

#[test]
fn one_bad_stored_revocation_does_not_cost_the_others() {
    let (mut net, [node]) = Net::of([1], &policy(&[1], &[], ""));
    net.invent(node, ghost(0), 1);
    let stored = ["other", "test"].map(|network| {
        Revocation::sign(&operator(), network, [Target::Node(ghost(0))], false, START).unwrap()
    });
    let result = net.nodes[node].endpoint.restore_revocations(stored, START);
    assert!(result == Err(RevocationError::Signature) && !net.trusts_id(node, ghost(0)));
}

#[test]
fn hearsay_that_was_disproved_here_is_not_stored() {
    let (mut net, policy) = (Net::new(), policy(&[1], &[], ""));
    let node = net.add_with(1, &policy, |config| config.max_foreign_records = 0);
    let [liar, rogue] = [1, 9].map(|code| net.add(code, &policy));
    net.invent(liar, net.id(rogue), 1);
    net.meet(node, liar);
    let mut link = net.connect(node, rogue, false);
    link.ends[0].reattest();
    net.drive(&mut link);
    restart(&mut net, node);
    assert!(net.trusts(node, liar) && !net.trusts(node, rogue));
}

#[test]
fn every_kind_of_finding_survives_a_restart_and_overrides_hearsay_that_comes_after_it() {
    let verdicts = [Outcome::Rejected("revoked".into()), Outcome::Failed("malformed".into())];
    for verdict in verdicts.map(Some).into_iter().chain([None]) {
        let (mut net, policy) = (Net::new(), policy(&[1], &[], ""));
        let node = net.add_with(1, &policy, |config| config.max_foreign_records = 0);
        let [liar, rogue] = [1, 9].map(|code| net.add(code, &policy));
        net.nodes[node].verdict = verdict;
        net.reattest(node, rogue);
        net.nodes[node].verdict = None;
        let notes = net.at(node).export_notes();
        let restore = |len| net.at(node).clone().restore_notes(&notes[..len], START);
        assert!((0..notes.len()).all(|len| restore(len).is_err()));
        restart(&mut net, node);
        net.invent(liar, net.id(rogue), 1);
        net.meet(node, liar);
        assert!(net.trusts(node, liar) && !net.trusts(node, rogue));
    }
}
