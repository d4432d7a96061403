//! Relaying never extends life (trust rule 8).

use super::net::*;
use crate::*;

#[test]
fn a_relayed_record_ends_under_the_stricter_of_the_two_lifetimes() {
    for (issuers, ours) in [("10m", "1h"), ("1h", "10m")] {
        let lasting = |lifetime| policy(&[1], &[], &format!("lifetime = \"{lifetime}\""));
        let (mut net, [subject, issuer]) = Net::of([1, 1], &lasting(issuers));
        let node = net.add(1, &lasting(ours));
        net.meet(subject, issuer);
        net.now = START + 5 * MINUTE;
        net.meet(node, issuer);
        // No upkeep is run: an answer must be right without it.
        net.now = START + 10 * MINUTE - MOMENT;
        assert!(net.trusts(node, subject));
        net.now = START + 10 * MINUTE;
        assert!(!net.trusts(node, subject));
    }
}

#[test]
fn a_record_that_has_stopped_counting_here_is_still_relayed_until_its_own_expiry() {
    let (mut net, [subject, issuer, far]) = Net::of([1, 1, 1], &policy(&[1], &[], ""));
    let strict = net.add(1, &policy(&[1], &[], "lifetime = \"10m\""));
    net.meet(subject, issuer);
    net.meet(strict, issuer);
    net.wait(&mut [], 20 * MINUTE);
    net.meet(far, strict);
    assert!(net.trusts(far, subject) && net.why(strict, subject).contains("stopped counting"));
    net.wait(&mut [], 40 * MINUTE);
    let held = |node| net.at(node).records().any(|record| record.facts.subject == net.id(subject));
    assert!(!held(strict) && !held(far));
}

#[test]
fn a_record_dated_past_the_skew_is_refused_until_its_time_comes() {
    let (mut net, [node, giver]) = Net::of([1, 1], &policy(&[1], &[], ""));
    net.nodes[giver].ahead = MINUTE;
    for (number, ahead) in [(0, MINUTE), (1, MINUTE + MOMENT)] {
        let mut facts = Facts::new(ghost(number), None, START, HOUR);
        facts.attested_at = START + ahead;
        net.plant(giver, Record::new(facts, profile(1)));
    }
    assert_eq!(net.meet(node, giver).declined(0, Declined::Future), 1);
    assert!(net.trusts_id(node, ghost(0)) && !net.trusts_id(node, ghost(1)));
    net.wait(&mut [], 10 * MINUTE);
    net.meet(node, giver);
    assert!(net.trusts_id(node, ghost(1)));
}

#[test]
fn a_peer_whose_clock_is_slow_cannot_pass_on_what_has_expired() {
    let (mut net, [node, slow]) = Net::of([1, 1], &policy(&[1], &[], ""));
    net.invent(slow, ghost(0), 1);
    net.now = START + HOUR - MOMENT;
    net.nodes[node].ahead = MOMENT;
    assert_eq!(net.meet(node, slow).declined(0, Declined::Expired), 1);
    assert!(!net.trusts_id(node, ghost(0)));
}

#[test]
fn attestations_of_one_subject_at_about_one_time_make_one_record() {
    let (mut net, [subject, a, b]) = Net::of([1, 1, 1], &policy(&[1], &[], ""));
    net.meet(subject, a);
    net.now = START + MINUTE - MOMENT;
    net.meet(subject, b);
    net.meet(a, b);
    assert_eq!(net.at(a).record_count(), 3);
}

#[test]
fn a_link_ends_when_the_peers_member_certificate_does() {
    let (mut net, policy) = (Net::new(), policy(&[1], &[], ""));
    let nodes = [(); 2].map(|()| net.add_with(1, &policy, |it| it.mode = Mode::Permissioned));
    net.now = MEMBERS_UNTIL - MINUTE;
    let mut links = net.chain(&nodes);
    assert_eq!(links[0].ends[0].deadline(net.at(1), net.now), MEMBERS_UNTIL);
    net.wait(&mut links, MINUTE - MOMENT);
    assert_eq!(links[0].errors, [None, None]);
    net.wait(&mut links, MOMENT);
    assert!(links[0].errors.iter().all(|it| it.as_ref().unwrap().to_string().contains("expired")));
}
