//! What a node has seen to be bad overrides hearsay. What it could not check does not.

use super::net::*;
use crate::*;

const NODE: usize = 0;
const VOUCHER: usize = 1;
const SUBJECT: usize = 2;

/// The node and the voucher trust each other. The node's verifier then gives `verdict` on all evidence.
fn judging(verdict: Outcome) -> Net {
    let (mut net, _) = Net::of([1, 1, 1], &policy(&[1], &[], ""));
    net.meet(NODE, VOUCHER);
    net.nodes[NODE].verdict = Some(verdict);
    net
}

fn revoked_certificate() -> Outcome {
    Outcome::Rejected("the certificate is revoked".into())
}

/// The voucher attests the subject, and passes the record to the node.
fn gossip(net: &mut Net) {
    net.nodes[NODE].verdict = None;
    net.reattest(VOUCHER, SUBJECT);
    net.meet(NODE, VOUCHER);
    assert!(net.trusts(VOUCHER, SUBJECT) && net.trusts(NODE, VOUCHER));
}

#[test]
fn evidence_rejected_at_a_first_meeting_overrides_hearsay_that_comes_later() {
    let mut net = judging(revoked_certificate());
    net.meet(SUBJECT, NODE);
    gossip(&mut net);
    assert!(!net.trusts(NODE, SUBJECT));
    assert!(net.why(NODE, SUBJECT).contains("the certificate is revoked"));
}

#[test]
fn evidence_rejected_at_a_renewal_ends_the_trust_that_there_was() {
    let (mut net, [node, subject]) = Net::of([1, 1], &policy(&[1], &[], ""));
    let mut links = net.chain(&[node, subject]);
    net.nodes[node].verdict = Some(revoked_certificate());
    net.wait(&mut links, 50 * MINUTE);
    assert!(!net.trusts(node, subject));
}

#[test]
fn a_rejection_outlasts_any_number_of_renewals_elsewhere_and_ends_when_the_subject_passes() {
    let mut net = judging(revoked_certificate());
    net.meet(SUBJECT, NODE);
    for _ in 0..3 {
        net.wait(&mut [], 2 * HOUR);
        gossip(&mut net);
        assert!(!net.trusts(NODE, SUBJECT));
    }
    net.meet(SUBJECT, NODE);
    assert!(net.trusts(NODE, SUBJECT));
}

#[test]
fn a_profile_refused_here_outlasts_renewals_that_give_the_subject_a_better_one() {
    let (mut net, _) = Net::of([1, 1, 9], &policy(&[1], &[], ""));
    net.meet(SUBJECT, NODE);
    net.wait(&mut [], 2 * HOUR);
    net.nodes[SUBJECT].profile = profile(1);
    gossip(&mut net);
    assert!(!net.trusts(NODE, SUBJECT));
}

#[test]
fn a_refusal_does_not_outlast_the_policy_that_made_it() {
    let (mut net, _) = Net::of([1, 1, 9], &policy(&[1], &[], ""));
    net.meet(SUBJECT, NODE);
    net.reload(NODE, &policy(&[1, 9], &[], ""));
    net.wait(&mut [], 2 * HOUR);
    net.nodes[SUBJECT].profile = profile(1);
    gossip(&mut net);
    assert!(net.trusts(NODE, SUBJECT));
}

#[test]
fn evidence_that_could_not_be_checked_does_not_override_hearsay() {
    let mut net = judging(Outcome::Failed("the CRL is missing".into()));
    net.meet(SUBJECT, NODE);
    gossip(&mut net);
    assert!(net.trusts(NODE, SUBJECT));
}

#[test]
fn a_milder_failure_does_not_wipe_out_a_rejection() {
    let mut net = judging(revoked_certificate());
    net.meet(SUBJECT, NODE);
    net.nodes[NODE].verdict = Some(Outcome::Failed("the evidence is malformed".into()));
    net.reattest(NODE, SUBJECT);
    net.wait(&mut [], 2 * HOUR);
    gossip(&mut net);
    assert!(!net.trusts(NODE, SUBJECT));
}

#[test]
fn expired_collateral_at_a_renewal_leaves_the_peers_record_standing() {
    let (mut net, [node, subject]) = Net::of([1, 1], &policy(&[1], &[], ""));
    let mut links = net.chain(&[node, subject]);
    net.nodes[node].verdict = Some(Outcome::OutOfDate("the TCB info expired".into()));
    net.wait(&mut links, 59 * MINUTE);
    assert!(net.trusts(node, subject) && net.at(node).refusals().all(|it| it.rejected));
}

#[test]
fn a_failure_of_our_own_costs_the_peer_nothing_and_its_spot_check_is_tried_again() {
    let (mut net, _) = Net::of([1, 1, 1], &policy(&[1], &[], "reattest_share = 1"));
    gossip(&mut net);
    net.nodes[NODE].verdict = Some(Outcome::Unavailable("the service is down".into()));
    let link = net.meet(NODE, SUBJECT);
    assert!(net.trusts(NODE, SUBJECT) && !link.saw_mismatch(0));
    assert!(!link.ends[1].is_trusted_by_peer() && net.at(NODE).refusals().all(|it| !it.rejected));
    net.nodes[NODE].verdict = None;
    net.meet(NODE, SUBJECT);
    assert!(net.at(NODE).peer(net.id(SUBJECT), net.now).unwrap().direct);
}

#[test]
fn a_rejected_node_is_picked_for_another_attestation_once_for_each_newer_record() {
    let mut net = judging(revoked_certificate());
    net.nodes[SUBJECT].endpoint.config.address = "192.0.2.1:1".parse().ok();
    net.meet(SUBJECT, NODE);
    for _ in 0..2 {
        assert_eq!(net.nodes[NODE].endpoint.pick_recheck(net.now), None);
        net.wait(&mut [], 5 * MINUTE);
        gossip(&mut net);
        let picked = net.nodes[NODE].endpoint.pick_recheck(net.now);
        assert_eq!(picked.map(|(id, _)| id), Some(net.id(SUBJECT)));
    }
}

#[test]
fn a_flood_of_rejected_strangers_stays_bounded_and_spares_a_finding_that_overrides_a_record() {
    let mut net = judging(revoked_certificate());
    net.meet(SUBJECT, NODE);
    gossip(&mut net);
    let table = &mut net.nodes[NODE].endpoint.table;
    for number in 0..3000 {
        table.add_finding(
            ghost(number),
            table::Finding { seen: table::Seen::Rejected, at: START },
            START,
        );
    }
    assert_eq!(table.findings().iter().count(), 1024 + 2);
    assert!(table.findings().get(ghost(2999)).is_some() && !net.trusts(NODE, SUBJECT));
}

#[test]
fn a_flood_of_forged_evidence_spares_what_cost_a_tee_or_overrode_a_record_before_a_restart() {
    let mut net = judging(revoked_certificate());
    net.meet(SUBJECT, NODE);
    gossip(&mut net);
    let refused = net.add(9, &policy(&[1], &[], "lifetime = '1m'"));
    net.meet(refused, NODE);
    net.wait(&mut [], 2 * HOUR);
    super::snapshots::restart(&mut net, NODE);
    assert!(!net.at(NODE).table.records().knows(net.id(SUBJECT)));

    let forged = table::Finding { seen: table::Seen::Rejected, at: net.now };
    for number in 0..3000 {
        net.nodes[NODE].endpoint.table.add_finding(ghost(number), forged.clone(), net.now);
    }
    gossip(&mut net);
    assert!(!net.trusts(NODE, SUBJECT));
    assert!(net.at(NODE).table.findings().get(net.id(refused)).is_some());
}

/// The node has refused the subject for its old collateral, and trusts it on the voucher's newer record.
fn trusted_after_a_refusal() -> Net {
    let mut schemas = schemas();
    schemas[0].claims.push(ClaimSpec::new("edition", ClaimKind::Number).about_collateral());
    let text = "network = 'test'\nreattest_share = 1\n\
                [[allow]]\nplatform = 'sev-snp'\nmeasurement = '01'\nedition = 2\nvouch = true";
    let with_edition = |edition| {
        let claims = [("measurement", Claim::Bytes(vec![1])), ("edition", Claim::Number(edition))];
        Profile::new(Platform::SEV_SNP, ROOT, false, claims).unwrap()
    };
    let (mut net, _) = Net::of([1, 1, 1], &Policy::parse(text, &schemas).unwrap().into());
    net.nodes[NODE].profile = with_edition(2);
    net.nodes[VOUCHER].profile = with_edition(2);
    net.nodes[SUBJECT].profile = with_edition(1);
    net.meet(SUBJECT, NODE);
    net.wait(&mut [], 5 * MINUTE);
    net.nodes[SUBJECT].profile = with_edition(2);
    gossip(&mut net);
    assert!(net.trusts(NODE, SUBJECT) && net.at(NODE).owes_spot_check(net.id(SUBJECT), net.now));
    net
}

#[test]
fn a_refusal_for_old_collateral_does_not_let_the_subject_ignore_a_spot_check() {
    let mut net = trusted_after_a_refusal();
    net.nodes[NODE].verdict = Some(Outcome::Failed("the evidence is malformed".into()));
    net.meet(SUBJECT, NODE);
    assert!(!net.trusts(NODE, SUBJECT));
    net.nodes[NODE].verdict = None;
    net.meet(SUBJECT, NODE);
    assert!(net.trusts(NODE, SUBJECT));
}

#[test]
fn a_refusal_for_old_collateral_does_not_excuse_the_subject_from_spot_checks() {
    let mut net = trusted_after_a_refusal();
    net.meet(SUBJECT, NODE);
    assert!(!net.at(NODE).owes_spot_check(net.id(SUBJECT), net.now));
}
