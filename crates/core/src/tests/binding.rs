//! Evidence and member credentials hold for one connection and one end of it (trust rule 4).

use super::net::*;
use crate::wire::Message;
use crate::*;

const UNBOUND: &str = "not bound to this connection";

fn is_proof(message: &Message) -> bool {
    matches!(message, Message::Evidence(_))
}

#[test]
fn evidence_replayed_from_an_earlier_connection_is_rejected() {
    let (mut net, [a, b]) = Net::of([1, 1], &policy(&[1], &[], ""));
    let (unaware, mut saved) = (net.nodes[b].clone(), None);
    for accepted in [true, false] {
        // The verifier is rolled back, so even its nonce is the same again.
        net.nodes[b] = unaware.clone();
        let mut link = net.connect(a, b, false);
        net.drive_altering(&mut link, |side, message| {
            if side == 0 && is_proof(message) {
                *message = saved.get_or_insert(message.clone()).clone();
            }
        });
        assert_eq!(net.trusts(b, a), accepted);
    }
    assert!(net.why(b, a).contains(UNBOUND));
}

#[test]
fn evidence_replayed_on_the_same_connection_is_rejected() {
    let (mut net, [a, b]) = Net::of([1, 1], &policy(&[1], &[], ""));
    let (mut link, mut saved) = (net.connect(a, b, true), None);
    for accepted in [true, false] {
        net.drive_altering(&mut link, |side, message| {
            if side == 0 && is_proof(message) {
                *message = saved.get_or_insert(message.clone()).clone();
            }
        });
        assert_eq!(net.trusts(b, a), accepted);
        link.ends[1].reattest();
    }
    assert!(net.why(b, a).contains(UNBOUND));
}

/// The rogue takes the victim's challenge, has it answered over `lend`, and passes the answer on.
fn pass_off(net: &mut Net, victim: &mut Link, mut lend: impl FnMut(&mut Net, Message) -> Message) {
    let mut input = Vec::new();
    let mut borrowed = None;
    for _ in 0..20 {
        let mut sent = decode(&net.step(victim, 0, &input));
        for message in sent.iter_mut().filter(|message| is_proof(message)) {
            *message = borrowed.take().unwrap();
        }
        input = net.step(victim, 1, &encode(&sent));
        let challenge = decode(&input).into_iter().find(|m| matches!(m, Message::Challenge { .. }));
        borrowed = challenge.map(|challenge| lend(net, challenge)).or(borrowed);
    }
}

#[test]
fn evidence_relayed_from_a_genuine_node_is_rejected() {
    let (mut net, [rogue, victim, genuine]) = Net::of([9, 1, 1], &policy(&[1], &[], ""));
    let mut link = net.connect(rogue, victim, false);
    pass_off(&mut net, &mut link, |net, challenge| {
        // The genuine node dials, so that its role is the one that the victim expects.
        let (mut other, mut evidence) = (net.connect(genuine, rogue, false), None);
        net.drive_altering(&mut other, |side, message| match (side, &*message) {
            (1, Message::Challenge { .. }) => *message = challenge.clone(),
            (0, Message::Evidence(_)) => evidence = Some(message.clone()),
            _ => {}
        });
        evidence.unwrap()
    });
    assert!(!net.trusts(victim, rogue) && net.why(victim, rogue).contains(UNBOUND));
}

#[test]
fn a_node_that_is_sent_all_its_own_messages_back_rejects_its_own_evidence() {
    let (mut net, [victim, mirror]) = Net::of([1, 9], &policy(&[1], &[], ""));
    let (mut link, mut bytes) = (net.connect(victim, mirror, false), Vec::new());
    for _ in 0..20 {
        bytes = net.step(&mut link, 0, &bytes);
    }
    assert!(!net.trusts(victim, mirror) && net.why(victim, mirror).contains(UNBOUND));
    assert_eq!(net.attestations(), 0);
}

#[test]
fn a_reflected_member_credential_is_refused_before_any_attestation_work() {
    let (mut net, policy) = (Net::new(), policy(&[1], &[], ""));
    let [victim, mirror] =
        [1, 9].map(|code| net.add_with(code, &policy, |config| config.mode = Mode::Permissioned));
    let (mut link, mut bytes, mut sent) =
        (net.connect(victim, mirror, false), Vec::new(), Vec::new());
    for _ in 0..5 {
        bytes = net.step(&mut link, 0, &bytes);
        sent.extend(decode(&bytes).iter().map(|message| message.kind().1));
    }
    assert_eq!(sent, ["Connect", "Member", "Abort"]);
    assert_eq!(link.errors[0], Some(MeetingError::Membership("not bound".into())));
}

#[test]
fn evidence_that_is_held_back_does_not_start_a_later_record() {
    let (mut net, [a, b]) = Net::of([1, 1], &policy(&[1], &[], ""));
    let (mut link, mut input) = (net.connect(a, b, false), Vec::new());
    for _ in 0..20 {
        let output = net.step(&mut link, 0, &input);
        if net.now == START && decode(&output).iter().any(is_proof) {
            net.now = START + 30 * MINUTE;
        }
        input = net.step(&mut link, 1, &output);
    }
    let first = net.at(b).records().filter(|record| record.facts.subject == net.id(a));
    assert_eq!(first.map(|record| record.facts.attested_at).min(), Some(START + MINUTE));
}

#[test]
fn a_weak_key_cannot_make_a_channel() {
    let identity_point = PublicKey::from_bytes(std::array::from_fn(|index| u8::from(index == 0)));
    assert_eq!(NodeKey::new("test", identity_point), Err(WeakKey));
}
