//! What junk, long paths and lasting disagreement can cost.

use super::net::*;
use crate::limits::MAX_CUSTODY;
use crate::*;

/// A record that rests on code 9, which nobody lets vouch.
fn junk(subject: NodeId, attested_at: Timestamp) -> Record {
    let mut facts = Facts::new(subject, None, attested_at, 24 * HOUR);
    facts.attested_at = attested_at;
    Record { custody: vec![profile(9)], ..Record::new(facts, profile(1)) }
}

#[test]
fn junk_stays_under_its_own_bound_and_leaves_room_for_trust() {
    let policy = policy(&[1], &[], "");
    let (mut net, [giver]) = Net::of([1], &policy);
    let node = net.add_with(1, &policy, |config| config.max_foreign_records = 10);
    (0..50).for_each(|number| net.plant(giver, junk(ghost(number), START)));
    (50..100).for_each(|number| net.invent(giver, ghost(number), 9));
    assert_eq!(net.meet(node, giver).declined(0, Declined::Full), 90);
    net.invent(giver, ghost(100), 1);
    net.meet(node, giver);
    assert_eq!((net.at(node).trusted_count(), net.at(node).record_count()), (2, 13));
    assert!(net.lost(node).is_empty());
}

#[test]
fn junk_does_not_redirect_a_trusted_nodes_address() {
    let (mut net, [subject, node]) = Net::of([1, 1], &policy(&[1], &[], ""));
    let [real, false_one] = ["192.0.2.1:1", "192.0.2.2:2"].map(|text| text.parse::<Address>().ok());
    net.nodes[subject].endpoint.config.address = real.clone();
    net.meet(subject, node);
    net.plant(node, Record { address: false_one, ..junk(net.id(subject), START + MOMENT) });
    assert_eq!(
        net.nodes[node].endpoint.pick_peer(|_| false, START),
        Some(net.id(subject)).zip(real)
    );
}

#[test]
fn a_full_table_declines_and_never_evicts() {
    let policy = policy(&[1], &[], "");
    let (mut net, [giver]) = Net::of([1], &policy);
    let node = net.add_with(1, &policy, |config| config.max_records = 5);
    net.meet(node, giver);
    (0..20).for_each(|number| net.invent(giver, ghost(number), 1));
    assert_eq!(net.meet(node, giver).declined(0, Declined::Full), 17);
    assert!(net.at(node).record_count() == 5 && net.lost(node).is_empty());
}

#[test]
fn a_record_travels_no_further_than_the_custody_bound() {
    let codes: [u8; MAX_CUSTODY + 3] = std::array::from_fn(|index| index as u8 + 1);
    let (mut net, nodes) = Net::of(codes, &policy(&codes, &[], ""));
    let links = nodes.windows(2).map(|pair| net.meet(pair[1], pair[0])).collect::<Vec<_>>();
    let furthest = net.at(MAX_CUSTODY + 1).peer(net.id(0), START).unwrap();
    assert_eq!(furthest.custody.len(), MAX_CUSTODY);
    assert!(links[MAX_CUSTODY + 1].declined(0, Declined::CustodyTooLarge) >= 1);
    assert!(!net.trusts(MAX_CUSTODY + 2, 0) && net.trusts(MAX_CUSTODY + 2, 1));
}

#[test]
fn a_settled_difference_is_not_sent_again_even_when_other_news_is() {
    let policy = policy(&[1], &[], "");
    let (mut net, [giver]) = Net::of([1], &policy);
    let node = net.add_with(1, &policy, |config| config.max_foreign_records = 0);
    (0..500).for_each(|number| net.invent(giver, ghost(number), 9));
    let first = net.meet(node, giver).sync_bytes();
    net.meet(node, giver);
    assert_eq!(net.meet(node, giver).sync_bytes(), 0);
    net.invent(giver, ghost(500), 1);
    let link = net.meet(node, giver);
    assert!(link.sync_bytes() < first / 4, "{} of {first}", link.sync_bytes());
    assert!(net.trusts_id(node, ghost(500)) && link.declined(0, Declined::Full) == 0);
}

#[test]
fn refused_strangers_leave_little_behind() {
    let (mut net, [node]) = Net::of([1], &policy(&[1], &[], ""));
    let lax = policy(&[], &[1], "");
    for _ in 0..140 {
        let stranger = net.add(9, &lax);
        net.meet(stranger, node);
    }
    assert_eq!((net.at(node).record_count(), net.at(node).refusals().count()), (16, 128));
}

#[test]
fn one_refused_node_that_keeps_trying_is_put_about_once() {
    let (mut net, [node, stranger]) = Net::of([1, 9], &policy(&[1], &[], ""));
    for _ in 0..20 {
        net.meet(stranger, node);
        net.wait(&mut [], MINUTE);
    }
    assert_eq!(net.at(node).record_count(), 1);
}

#[test]
fn news_crosses_each_link_once_in_each_direction_at_most() {
    let (mut net, nodes) = Net::of([1; 8], &policy(&[1], &[], ""));
    let mut links = net.chain(&nodes);
    links.extend(nodes.map(|node| net.connect(node, (node + 3) % 8, true)));
    net.settle(&mut links);
    net.invent(0, ghost(0), 1);
    let mut sent = std::collections::BTreeMap::<_, usize>::new();
    for index in (0..links.len()).cycle().take(8 * links.len()) {
        net.drive_altering(&mut links[index], |side, message| {
            if let wire::Message::Records(batch) = message {
                *sent.entry((index, side)).or_default() += batch.entries.len();
            }
        });
    }
    assert!(nodes.iter().all(|&node| net.trusts_id(node, ghost(0))));
    assert_eq!(sent.values().max(), Some(&1));
}

#[test]
fn junk_about_a_node_does_not_block_its_renewal() {
    let (mut net, [subject, giver, node]) = Net::of([1, 1, 1], &policy(&[1], &[], ""));
    let mut links = net.chain(&[subject, giver, node]);
    for age in 0..200 {
        let record = junk(net.id(subject), START - MOMENT * age);
        let _ = net.nodes[giver].endpoint.restore(record, START);
    }
    net.wait(&mut links, 2 * HOUR);
    assert!(net.lost(node).is_empty() && net.lost(giver).is_empty());
}

#[test]
fn requests_cannot_be_piled_up_to_make_a_node_buffer_its_replies() {
    let requests = [
        |round| wire::Message::More { round, count: 8192 },
        |_| wire::Message::NeedProfiles(vec![profile(1).id(); 128]),
    ];
    for request in requests {
        let (mut net, [a, b]) = Net::of([1, 1], &policy(&[1], &[], ""));
        let mut links = net.chain(&[a, b]);
        let flood: Vec<_> = (0..50).map(request).collect();
        let replies = decode(&net.step(&mut links[0], 1, &encode(&flood)));
        assert!(replies.len() <= 3, "{} replies", replies.len());
    }
}

#[test]
fn a_stranger_cannot_begin_and_call_off_attestations_without_end() {
    let (mut net, [node, stranger]) = Net::of([1, 9], &policy(&[1], &[], ""));
    let mut link = net.connect(stranger, node, true);
    let connect = decode(&net.step(&mut link, 0, &[]));
    net.step(&mut link, 1, &encode(&connect));
    let round = encode(&[
        wire::Message::Ask { network: "test".into(), time: START },
        wire::Message::Result { refusal: Some("no".into()) },
    ]);
    for _ in 0..3 {
        net.step(&mut link, 1, &round.repeat(16));
        net.now = net.now + 1000 * MOMENT;
    }
    assert_eq!(link.errors[1], None);
    let replies = decode(&net.step(&mut link, 1, &round.repeat(1000)));
    assert_eq!((replies.len(), &link.errors[1]), (17, &Some(MeetingError::Hasty)));
}
