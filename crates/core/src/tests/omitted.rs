//! Claims that a subject asks to leave out of its profile.

use super::net::*;
use crate::*;

fn instance(number: u64) -> Profile {
    let claims = [("measurement", Claim::Bytes(vec![1])), ("instance", Claim::Number(number))];
    Profile::new(Platform::SEV_SNP, ROOT, false, claims).unwrap()
}

fn add_instance(net: &mut Net, mode: Mode, omit: &[&str]) -> usize {
    let policy = policy(&[1], &[], "");
    let node = if mode == Mode::Open { net.add(1, &policy) } else { net.add_hardened(1, &policy) };
    net.nodes[node].profile = instance(node as u64);
    net.nodes[node].endpoint.config.omit = omit.iter().map(|&name| name.into()).collect();
    node
}

fn seen(net: &Net, node: usize, other: usize) -> Profile {
    net.at(node).peer(net.id(other), net.now).unwrap().profile
}

#[test]
fn instances_share_a_profile_but_cannot_leave_out_their_code() {
    for mode in [Mode::Open, Mode::Hardened] {
        let mut net = Net::new();
        let [a, b] = [0, 1].map(|_| add_instance(&mut net, mode, &["instance", "measurement"]));
        net.meet(a, b);
        assert_eq!([seen(&net, a, b), seen(&net, b, a)], [profile(1), profile(1)]);
    }
}

#[test]
fn a_rule_on_an_omitted_claim_fails_closed_and_is_met_by_attesting_directly() {
    for rule in ["instance = [0, 1]", "[[deny]]\ninstance = 7"] {
        let mut net = Net::new();
        let subject = add_instance(&mut net, Mode::Open, &["instance"]);
        let relay = add_instance(&mut net, Mode::Open, &[]);
        let strict = net.add(1, &policy_with(&[1], &[], "", rule));
        net.meet(subject, relay);
        net.meet(strict, relay);
        assert!(net.why(strict, subject).contains("found no such claim"));
        net.meet(strict, subject);
        assert_eq!(seen(&net, strict, subject), instance(0));
    }
}

#[test]
fn omitting_a_claim_does_not_escape_a_deny_rule() {
    let mut net = Net::new();
    let subject = add_instance(&mut net, Mode::Open, &["instance"]);
    let strict = net.add(1, &policy_with(&[1], &[], "", "[[deny]]\ninstance = 0"));
    net.meet(subject, strict);
    assert!(net.why(strict, subject).contains("expected anything but 0, found 0"));
}

#[test]
fn a_claim_that_one_verifier_left_out_and_another_kept_is_no_mismatch() {
    let mut net = Net::new();
    let [subject, relay, node] = [0; 3].map(|_| add_instance(&mut net, Mode::Open, &["instance"]));
    net.chain(&[subject, relay, node]);
    net.nodes[subject].endpoint.config.omit.clear();
    let mut link = net.connect(node, subject, false);
    link.ends[0].reattest();
    net.drive(&mut link);
    assert!(!link.saw_mismatch(0) && seen(&net, node, subject) == instance(0));
}

/// Every instance may vouch, and the first is also a "primary".
fn with_a_primary() -> std::sync::Arc<Policy> {
    let rule = "[[allow]]\nname = \"primary\"\nplatform = \"sev-snp\"\ninstance = 0";
    policy_with(&[1], &[], "", rule)
}

#[test]
fn a_claim_that_a_second_rule_pins_is_not_left_out() {
    for mode in [Mode::Open, Mode::Hardened] {
        let mut net = Net::new();
        let [primary, other] = [0, 1].map(|_| add_instance(&mut net, mode, &["instance"]));
        net.reload(primary, &with_a_primary());
        net.reload(other, &with_a_primary());
        net.meet(primary, other);
        let rules = net.at(other).peer(net.id(primary), START).unwrap().rules;
        assert_eq!(rules, ["allow #1", "primary"]);
        assert_eq!(seen(&net, primary, other), profile(1));
    }
}

#[test]
fn a_rule_on_a_claim_that_another_verifier_left_out_is_worth_one_attestation() {
    let mut net = Net::new();
    let [primary, other, node] = [0; 3].map(|_| add_instance(&mut net, Mode::Open, &["instance"]));
    net.reload(node, &with_a_primary());
    net.meet(primary, other);
    net.meet(node, other);
    let may_be_primary =
        |subject| net.at(node).rules_if_direct(net.id(subject)).contains(&"primary".into());
    assert!(may_be_primary(primary) && !may_be_primary(other));
}
