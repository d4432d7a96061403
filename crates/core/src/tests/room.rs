//! A full table, which is never held against an honest peer.

use super::net::*;
use crate::*;

#[test]
fn reattesting_with_a_full_table_keeps_an_honest_peer_trusted() {
    let policy = policy(&[1], &[], "");
    let (mut net, [relay, subject]) = Net::of([1, 1], &policy);
    let node = net.add_with(1, &policy, |config| config.max_records = 3);
    net.meet(subject, relay);
    net.meet(node, relay);
    net.wait(&mut [], 5 * MINUTE);
    let link = net.reattest(node, subject);
    assert!(!link.saw_mismatch(0) && net.lost(node).is_empty(), "{}", net.why(node, subject));
    let of_subject = net.at(node).records().filter(|it| it.facts.subject == net.id(subject));
    assert!(of_subject.map(|record| record.custody.len()).eq([0]));
}

#[test]
fn a_full_table_still_takes_the_renewals_of_the_nodes_in_it() {
    let policy = policy(&[1], &[], "");
    let (mut net, [relay, subject]) = Net::of([1, 1], &policy);
    let node = net.add_with(1, &policy, |config| config.max_records = 3);
    let mut links = net.chain(&[subject, relay, node]);
    net.wait(&mut links, 3 * HOUR);
    assert!(net.lost(node).is_empty() && net.at(node).trusted_count() == 2);
}

/// A record that lasts a day, by its own word. The policy here gives it an hour.
fn long_lived(subject: NodeId, attested_at: Timestamp) -> Record {
    let facts = Facts { attested_at, ..Facts::new(subject, None, attested_at, 24 * HOUR) };
    Record { custody: vec![profile(1)], ..Record::new(facts, profile(1)) }
}

#[test]
fn old_records_of_a_subject_that_no_longer_count_do_not_block_its_renewal() {
    let (mut net, [subject, relay, node]) = Net::of([1, 1, 1], &policy(&[1], &[], ""));
    for age in 0..600 {
        let record = long_lived(net.id(subject), START - 2 * HOUR - MOMENT * age);
        let _ = net.nodes[node].endpoint.restore(record, START);
    }
    let mut links = net.chain(&[subject, relay, node]);
    net.wait(&mut links, 2 * HOUR);
    assert!(net.trusts(node, subject) && net.lost(node).is_empty());
}

#[test]
fn records_that_counted_once_do_not_pile_up_against_a_subject() {
    let (mut net, [subject, relay, node]) = Net::of([1, 1, 1], &policy(&[1], &[], ""));
    for _ in 0..5 {
        for age in 0..128 {
            let record = long_lived(net.id(subject), net.now - MOMENT * age);
            let _ = net.nodes[node].endpoint.restore(record, net.now);
        }
        net.wait(&mut [], HOUR);
    }
    net.chain(&[subject, relay, node]);
    assert!(net.trusts(node, subject) && net.at(node).record_count() <= 128 + 3);
}

#[test]
fn records_that_counted_once_do_not_fill_the_room_of_those_that_count_now() {
    let mut net = Net::new();
    let node = net.add_with(1, &policy(&[1], &[], ""), |config| {
        (config.max_records, config.max_foreign_records) = (10, 5);
    });
    for hour in 0..4 {
        for number in 0..10 {
            net.plant(node, long_lived(ghost(10 * hour + number), net.now));
        }
        assert_eq!(net.at(node).trusted_count(), 10);
        net.wait(&mut [], HOUR);
    }
}
