//! Attesting directly, which overrides hearsay.

use super::net::*;
use crate::wire::Message;
use crate::*;

/// Node 0 has been told by a broken voucher, node 1, that the rogue, node 2, runs the right code.
fn misled(top: &str) -> Net {
    let (mut net, [node, liar, rogue]) = Net::of([1, 1, 9], &policy(&[1], &[], top));
    net.invent(liar, net.id(rogue), 1);
    net.meet(node, liar);
    assert!(net.trusts(node, rogue));
    net
}

#[test]
fn a_rule_that_insists_on_direct_attestation_takes_no_hearsay_and_has_no_gap() {
    let strict = policy_with(&[1], &[2], "", "direct = true");
    let (mut net, [node, relay, subject]) = Net::of([1, 1, 2], &strict);
    let mut links = net.chain(&[node, relay, subject]);
    assert!(net.why(node, subject).contains("expected direct, found relayed"));
    links.push(net.connect(node, subject, true));
    net.wait(&mut links, 3 * HOUR);
    assert!(
        net.at(node).peer(net.id(subject), net.now).unwrap().direct && net.lost(node).is_empty()
    );
}

#[test]
fn reattesting_exposes_false_hearsay_and_later_hearsay_does_not_undo_that() {
    let mut net = misled("");
    let mut link = net.connect(0, 2, true);
    net.drive(&mut link);
    assert!(net.trusts(0, 2));
    link.ends[0].reattest();
    net.drive(&mut link);
    let (relayed, seen) = (profile(1).id(), Some(profile(9).id()));
    assert!(link.events[0].iter().any(|event| matches!(event, Event::Mismatch { relayed: r, seen: s } if (*r, *s) == (relayed, seen))));
    net.wait(&mut [], 5 * MINUTE);
    net.invent(1, net.id(2), 1);
    net.meet(0, 1);
    assert!(net.lost(0) == [net.id(2)] && net.why(0, 2).contains("did not bear out"));
}

#[test]
fn reattesting_an_honest_node_makes_it_direct_with_no_mismatch() {
    let (mut net, [node, relay, subject]) = Net::of([1, 1, 1], &policy(&[1], &[], ""));
    net.chain(&[node, relay, subject]);
    let mut link = net.connect(node, subject, false);
    link.ends[0].reattest();
    net.drive(&mut link);
    assert!(net.at(node).peer(net.id(subject), START).unwrap().direct);
    assert!(!link.saw_mismatch(0) && net.lost(node).is_empty());
}

#[test]
fn a_spot_check_comes_before_any_record_and_posing_as_an_observer_does_not_dodge_it() {
    for poses in [false, true] {
        let mut net = misled("reattest_share = 1");
        net.nodes[2].endpoint.config.observer = poses;
        net.invent(2, ghost(0), 1);
        assert!(net.meet(2, 0).saw_mismatch(1));
        assert!(!net.trusts(0, 2) && !net.trusts_id(0, ghost(0)) && !net.trusts(2, 1));
    }
}

#[test]
fn excuses_wrong_messages_and_hanging_up_all_fail_a_spot_check() {
    for dodge in [Message::Unable("busy".into()), Message::Renew, Message::Unknown(0x40)] {
        let mut net = misled("reattest_share = 1");
        let mut link = net.connect(2, 0, false);
        net.drive_altering(&mut link, |side, message| {
            if side == 0 && matches!(message, Message::Evidence(_)) {
                *message = dodge.clone();
            }
        });
        link.ends[1].handle_close(&mut net.nodes[0].endpoint, START);
        assert!(!net.trusts(0, 2), "{dodge:?}");
    }
}

#[test]
fn closing_after_a_passed_check_costs_nothing() {
    let (mut net, [node, relay, subject]) =
        Net::of([1, 1, 1], &policy(&[1], &[], "reattest_share = 1"));
    net.chain(&[node, relay, subject]);
    net.meet(node, subject).ends[0].handle_close(&mut net.nodes[node].endpoint, START);
    assert!(net.at(node).peer(net.id(subject), START).unwrap().direct);
}

#[test]
fn the_share_picks_about_that_many_subjects_and_checks_each_once() {
    let (mut net, [relay]) = Net::of([1], &policy(&[1], &[], ""));
    let node = net.add(1, &policy(&[1], &[], "reattest_share = 0.25"));
    let plain = policy(&[], &[1], "");
    let subjects: Vec<usize> = (0..80).map(|_| net.add(1, &plain)).collect();
    subjects.iter().for_each(|&subject| drop(net.meet(subject, relay)));
    net.meet(node, relay);
    let counts = [0, 1].map(|_| {
        subjects.iter().for_each(|&subject| drop(net.meet(subject, node)));
        net.at(node).attestations_verified() - 1
    });
    assert!((10..=32).contains(&counts[0]) && counts[0] == counts[1], "{counts:?}");
}

#[test]
fn hearsay_that_names_another_machine_does_not_beat_a_denied_one_seen_here() {
    let deny = format!("[[deny]]\nhardware = \"{}\"", "09".repeat(16));
    let (mut net, [node, liar, subject]) = Net::of([1, 1, 1], &policy_with(&[1], &[], "", &deny));
    net.nodes[subject].machine = [9; 16];
    net.meet(subject, node);
    let facts = Facts::new(net.id(subject), HardwareId::of(&[8; 16]), START, HOUR);
    net.plant(liar, Record::new(facts, profile(1)));
    net.meet(node, liar);
    assert!(net.trusts(node, liar) && !net.trusts(node, subject));
}

#[test]
fn a_refusal_overrides_hearsay_that_comes_later_even_where_its_record_was_not_kept() {
    let policy = policy(&[1], &[], "");
    let (mut net, [liar, rogue]) = Net::of([1, 9], &policy);
    let node = net.add_with(1, &policy, |config| config.max_foreign_records = 0);
    net.meet(rogue, node);
    net.invent(liar, net.id(rogue), 1);
    net.meet(node, liar);
    assert!(net.trusts(node, liar) && !net.trusts(node, rogue));
}

#[test]
fn revoking_the_machine_seen_here_beats_hearsay_that_names_another() {
    let (mut net, [node, liar, subject]) =
        Net::of([1, 1, 1], &policy(&[1], &[], "reattest_share = 1"));
    net.nodes[subject].machine = [9; 16];
    let facts = Facts::new(net.id(subject), HardwareId::of(&[8; 16]), START, HOUR);
    net.plant(liar, Record::new(facts, profile(1)));
    net.meet(node, liar);
    assert!(net.meet(node, subject).saw_mismatch(0) && net.trusts(node, subject));
    net.revoke(node, Target::Hardware(vec![9; 16]));
    assert!(!net.trusts(node, subject));
}

#[test]
fn connecting_before_the_false_record_comes_does_not_dodge_the_spot_check() {
    let (mut net, [node, liar, rogue]) =
        Net::of([1, 1, 9], &policy(&[1], &[], "reattest_share = 1"));
    let mut link = net.connect(rogue, node, true);
    net.drive_altering(&mut link, |side, message| match message {
        Message::Evidence(_) if side == 0 => *message = Message::Unable("busy".into()),
        Message::Bye => *message = Message::Unknown(0x40),
        _ => {}
    });
    net.invent(liar, net.id(rogue), 1);
    net.meet(node, liar);
    assert!(matches!(decode(&net.step(&mut link, 1, &[]))[..], [Message::Ask { .. }]));
    link.ends[1].handle_close(&mut net.nodes[node].endpoint, START);
    assert!(!net.trusts(node, rogue));
}
