//! Signed policies in meetings, and what an order would do.

use std::sync::Arc;

use super::net::*;
use crate::policy::{PolicyOrder, PolicyTerms, signed};
use crate::wire::{Message, PolicyOffer};
use crate::*;

fn order_of(text: &str) -> PolicyOrder {
    PolicyOrder::new(signed::sign(text, &operator()), Vec::new()).unwrap()
}

fn order(version: u64, top: &str) -> PolicyOrder {
    order_of(&policy_text(&[1], &[], &format!("version = {version}\n{top}")))
}

impl Net {
    fn add_keyed(&mut self, code: u8, policy: &Arc<Policy>) -> usize {
        let mut terms = PolicyTerms::new(vec![operator().public_key()]);
        terms.takes_unpublished = policy.is_none();
        self.add_with(code, policy, |config| config.policy_terms = Some(terms))
    }

    fn give(&mut self, node: usize, order: PolicyOrder) {
        assert!(self.nodes[node].endpoint.add_policy_order(order).unwrap());
    }

    fn versions(&self, node: usize) -> Vec<u64> {
        self.at(node).own_policy_orders().iter().map(PolicyOrder::version).collect()
    }
}

fn keyed<const N: usize>(codes: [u8; N]) -> (Net, [usize; N]) {
    let mut net = Net::new();
    let nodes = codes.map(|code| net.add_keyed(code, &policy(&[1], &[], "")));
    (net, nodes)
}

fn none() -> Arc<Policy> {
    Arc::new(Policy::none("test", &schemas()))
}

#[test]
fn a_large_policy_crosses_links_in_parts_and_only_to_trusted_nodes() {
    let (mut net, [a, b, c, rogue]) = keyed([1, 1, 1, 2]);
    let mut links = net.chain(&[a, b, c]);
    net.give(a, order(2, &format!("# {}", "x".repeat(400_000))).published());
    net.settle(&mut links);
    net.meet(rogue, c);
    assert_eq!([c, rogue].map(|node| net.versions(node)), [vec![2], vec![]]);
}

#[test]
fn an_unnamed_file_stays_where_it_is_and_a_named_one_is_relayed() {
    let (mut net, [a, b]) = keyed([1, 1]);
    net.give(a, order(2, ""));
    net.give(a, order(3, "name = \"db\""));
    net.meet(a, b);
    assert_eq!(Vec::from_iter(net.at(b).policy_orders().map(PolicyOrder::name)), ["db"]);
    assert!(net.versions(b).is_empty());
}

#[test]
fn a_node_with_no_file_is_not_held_to_the_first_policy_that_it_is_given() {
    let (mut net, [stale, seed]) = keyed([2, 1]);
    let new = net.add_keyed(1, &none());
    net.give(stale, order(1, "").published());
    net.give(seed, order(7, ""));
    net.meet(stale, new);
    assert_eq!(net.versions(new), [1]);
    net.meet(new, seed);
    assert_eq!(net.versions(new), [7]);
    assert!(!net.trusts(new, seed));
}

#[test]
fn a_node_with_no_policy_keeps_the_revocations_of_its_seeds_and_not_of_callers() {
    let (mut net, [seed]) = keyed([1]);
    let new = net.add_keyed(1, &none());
    net.revoke(seed, Target::Node(ghost(0)));
    net.meet(seed, new);
    assert_eq!(net.at(new).revocations().count(), 0);
    net.meet(new, seed);
    net.reload(new, &policy(&[1], &[], ""));
    assert!(net.at(new).is_revoked(&Target::Node(ghost(0))));
}

#[test]
fn a_node_that_has_got_its_policy_attests_its_seed_without_waiting_for_gossip() {
    let (mut net, [seed, other]) = keyed([1, 1]);
    let new = net.add_keyed(1, &none());
    net.meet(other, seed);
    net.meet(new, seed);
    net.reload(new, &policy(&[1], &[], ""));
    net.meet(new, seed);
    assert!(net.trusts(new, seed));
}

#[test]
fn all_nodes_rank_a_fork_alike_until_a_higher_version_ends_it() {
    let (mut net, [a, b, c]) = keyed([1, 1, 1]);
    net.give(a, order(2, "# one").published());
    net.give(c, order(2, "# other").published());
    let mut links = net.chain(&[a, b, c]);
    assert_eq!(net.versions(a), [2, 2]);
    assert_eq!(net.at(a).own_policy_orders(), net.at(c).own_policy_orders());
    net.give(b, order(3, "").published());
    net.settle(&mut links);
    assert_eq!([a, c].map(|node| net.versions(node)), [[3], [3]]);
}

#[test]
fn lines_added_below_the_signatures_never_make_another_policy() {
    let keys = [operator(), Identity::from_seed(&[3; 32])];
    let text = policy_text(&[1], &[], "version = 1");
    let mut text = keys.iter().fold(text, |text, key| signed::add(&text, key).unwrap());
    let terms = PolicyTerms::new(keys.iter().map(Identity::public_key).collect());
    let read = |text: &str| {
        let bytes = PolicyOrder::new(text.into(), Vec::new()).unwrap().to_bytes();
        PolicyOrder::from_bytes(&bytes, Some(&terms)).ok().map(|order| order.id())
    };
    let id = read(&text).unwrap();
    for _ in 0..10 {
        text += &format!("# signature: {}\n", "0".repeat(128));
        assert!(read(&text).is_none_or(|other| other == id), "{text}");
    }
}

#[test]
fn a_forged_or_misdescribed_policy_ends_a_strangers_meeting() {
    let forge = |message: &mut Message| {
        if let Message::PolicyPart { bytes, .. } = message {
            bytes[20] ^= 1;
        }
    };
    let misdescribe = |message: &mut Message| {
        if let Message::Policies(offers) = message {
            offers[0].version += 1;
        }
    };
    for alter in [forge, misdescribe] {
        let (mut net, [stranger, node]) = keyed([2, 1]);
        net.give(stranger, order(2, "").published());
        let mut link = net.connect(stranger, node, false);
        net.drive_altering(&mut link, |_, message| alter(message));
        assert!(matches!(link.errors[1], Some(MeetingError::OutOfOrder(_))), "{:?}", link.errors);
        assert!(net.versions(node).is_empty());
    }
}

#[test]
fn offers_from_a_peer_that_reads_no_answer_do_not_pile_up() {
    let (mut net, [a, b]) = keyed([1, 1]);
    let mut link = net.chain(&[a, b]).remove(0);
    let offers = [(); 2].map(|()| Message::Policies(Vec::<PolicyOffer>::new()));
    net.step(&mut link, 1, &encode(&offers));
    assert_eq!(link.errors[1], Some(MeetingError::OutOfOrder("Policies")));
}

#[test]
fn the_impact_counts_a_missing_list_and_revocations_that_would_lapse() {
    let (mut net, [a, b]) = keyed([1, 1]);
    net.chain(&[a, b]);
    net.revoke(a, Target::Node(ghost(0)));
    let census = net.at(a).census(net.now);
    assert_eq!(
        census.under_policy(&policy(&[1], &[], "")),
        Impact { live: 2, ..Impact::default() }
    );
    assert!(
        census.under_policy(&policy(&[1], &[], "revocation_list_max_age = \"1h\"")).cuts_off_most()
    );
    assert_eq!(census.under_policy(&super::revocations::without_operators()).unrevoked, 1);
}
