//! Conditions, such as Rego files, that sometimes give no answer.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use super::net::*;
use crate::policy::ExternalCondition;
use crate::*;

#[derive(Debug, Default)]
struct Slow {
    is_timing_out: AtomicBool,
    calls: AtomicUsize,
}

impl ExternalCondition for Slow {
    fn holds(&self, _: &Profile) -> Result<bool, String> {
        self.calls.fetch_add(1, SeqCst);
        if self.is_timing_out.load(SeqCst) { Err("out of time".into()) } else { Ok(true) }
    }
}

/// Code 1 may vouch, and so may code 2 if the condition holds.
fn conditional() -> (Arc<Slow>, Arc<Policy>) {
    let rule =
        |code| format!("[[allow]]\nplatform = 'sev-snp'\nmeasurement = '{code}'\nvouch = true\n");
    let text = format!("network = 'test'\n{}{}rego = 'slow'", rule("01"), rule("02"));
    let slow = Arc::new(Slow::default());
    slow.is_timing_out.store(true, SeqCst);
    let policy = Policy::parse_with(&text, &schemas(), &|_, _| Ok(slow.clone())).unwrap();
    (slow, Arc::new(policy))
}

#[test]
fn a_timeout_denies_only_until_the_condition_answers() {
    let (slow, conditional) = conditional();
    let (mut net, [relay, subject, behind]) = Net::of([1, 2, 1], &policy(&[1, 2], &[], ""));
    let node = net.add(1, &conditional);
    net.chain(&[behind, subject, relay]);
    net.meet(node, relay);
    net.wait(&mut [], 10 * MINUTE);
    assert!(!net.trusts(node, subject) && !net.trusts(node, behind));
    assert!(slow.calls.load(SeqCst) < 20, "the tries are not spaced out");

    slow.is_timing_out.store(false, SeqCst);
    net.wait(&mut [], 5 * MINUTE);
    assert!(net.trusts(node, subject) && net.trusts(node, behind));
    let calls = slow.calls.load(SeqCst);
    net.wait(&mut [], 30 * MINUTE);
    assert_eq!(slow.calls.load(SeqCst), calls);
}

#[test]
fn a_timeout_during_an_attestation_is_not_held_against_the_peer() {
    let (slow, conditional) = conditional();
    let (mut net, [subject]) = Net::of([2], &policy(&[1, 2], &[], ""));
    let node = net.add(1, &conditional);
    net.meet(subject, node);
    assert!(net.why(node, subject).starts_with("could not be checked"));
    slow.is_timing_out.store(false, SeqCst);
    net.meet(subject, node);
    assert!(net.trusts(node, subject));
}

#[test]
fn a_timeout_does_not_save_hearsay_that_the_evidence_disproves() {
    let (_slow, conditional) = conditional();
    let (mut net, [relay, subject]) = Net::of([1, 2], &policy(&[1, 2], &[], ""));
    let node = net.add(1, &conditional);
    net.invent(relay, net.id(subject), 1);
    net.meet(node, relay);
    assert!(net.trusts(node, subject));
    assert!(net.reattest(node, subject).saw_mismatch(0) && !net.trusts(node, subject));
}

#[test]
fn many_strangers_with_one_slow_profile_cost_one_try_at_a_reload_and_one_at_a_start() {
    let (slow, conditional) = conditional();
    let (mut net, strangers) = Net::of([2; 10], &policy(&[1, 2], &[], ""));
    let node = net.add(1, &conditional);
    for stranger in strangers {
        net.meet(stranger, node);
    }
    slow.calls.store(0, SeqCst);
    net.reload(node, &conditional);
    assert_eq!(slow.calls.swap(0, SeqCst), 1);
    super::snapshots::restart(&mut net, node);
    assert_eq!(slow.calls.load(SeqCst), 1);
}
