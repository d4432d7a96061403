//! Bytes that are malformed, too many, out of order or in pieces, and peers that do not fit.

use std::sync::Arc;

use super::net::*;
use crate::codec::Put;
use crate::limits::{MAX_EVIDENCE_BYTES, MAX_MESSAGE_BYTES, MAX_STRANGER_MESSAGE_BYTES};
use crate::wire::Message;
use crate::wire::batch::Batch;
use crate::*;

#[derive(Clone, Copy)]
enum Stage {
    Fresh,
    Connected,
    Trusted,
}

/// What the listener makes of `bytes`, and what it sends back.
fn feed(stage: Stage, bytes: &[u8]) -> (Option<MeetingError>, Vec<Message>) {
    let (mut net, [a, b]) = Net::of([1, 1], &policy(&[1], &[], ""));
    let mut link = net.connect(a, b, true);
    match stage {
        Stage::Fresh => {}
        Stage::Connected => {
            let connect = net.step(&mut link, 0, &[]);
            net.step(&mut link, 1, &connect);
        }
        Stage::Trusted => drop(net.drive(&mut link)),
    }
    let reply = net.step(&mut link, 1, bytes);
    (link.errors[1].clone(), decode(&reply))
}

#[test]
fn malformed_frames_end_the_meeting_and_the_peer_is_told() {
    let frames: [&[u8]; 7] = [
        &[0],
        &[1, 0x3f],
        &[0x81, 0, 5],
        &[2, 0x05, 0],
        &[2, 0x11, 9],
        &[3, 0x06, 1, 0xff],
        &[6, 0x25, 0, 0xff, 0xff, 0xff, 0x7f],
    ];
    for (stage, frame) in
        [Stage::Fresh, Stage::Trusted].iter().flat_map(|s| frames.map(|f| (*s, f)))
    {
        let (error, reply) = feed(stage, frame);
        assert!(matches!(error, Some(MeetingError::Malformed(_))), "{frame:?}: {error:?}");
        assert_eq!(reply.last(), Some(&Message::Abort(error.unwrap().to_string())));
    }
}

#[test]
fn a_frame_past_the_limit_is_refused_on_its_length_alone() {
    for (stage, limit) in
        [(Stage::Connected, MAX_STRANGER_MESSAGE_BYTES), (Stage::Trusted, MAX_MESSAGE_BYTES)]
    {
        let error = |len| {
            let mut header = Vec::new();
            header.put_len(len);
            feed(stage, &header).0
        };
        assert_eq!(error(limit), None);
        assert_eq!(
            error(limit + 1),
            Some(MeetingError::Oversized { len: limit as u64 + 1, limit })
        );
    }
}

#[test]
fn a_stranger_can_neither_skip_ahead_nor_ask_for_records_nor_push_them() {
    let messages = [
        Message::Member(Vec::new()),
        Message::Bye,
        Message::Renew,
        Message::Evidence(wire::Evidence { bytes: Vec::new(), endorsements: Vec::new() }),
        Message::Challenge { platform: Platform::SEV_SNP, nonce: [0; 32], data: Vec::new() },
        Message::Result { refusal: None },
        Message::Probe(START),
        Message::More { round: 0, count: 1 },
        Message::NeedProfiles(vec![profile(1).id()]),
        Message::Records(Batch::default()),
        Message::Profiles(Vec::new()),
        Message::Inventory(Vec::new()),
    ];
    for message in messages {
        for stage in [Stage::Fresh, Stage::Connected] {
            let (error, _) = feed(stage, &encode(std::slice::from_ref(&message)));
            assert_eq!(error, Some(MeetingError::OutOfOrder(message.kind().1)));
        }
    }
}

#[test]
fn any_message_sent_twice_is_an_error_or_harmless() {
    let (start, [a, b]) = Net::of([1, 1], &policy(&[1], &[], ""));
    let mut refused = Vec::new();
    for doubled in 0..16 {
        let mut net = start.clone();
        let (mut link, mut seen, mut input) = (net.connect(a, b, false), 0, Vec::new());
        for _ in 0..20 {
            let mut sent = Vec::new();
            for message in decode(&net.step(&mut link, 0, &input)) {
                sent.extend(vec![message; 1 + usize::from(seen == doubled)]);
                seen += 1;
            }
            input = net.step(&mut link, 1, &encode(&sent));
        }
        assert!(net.at(b).attestations_verified() <= 1);
        match link.errors[1] {
            Some(MeetingError::OutOfOrder(name)) => refused.push(name),
            _ => assert!(link.errors == [None, None] && net.trusts(a, b) && net.trusts(b, a)),
        }
    }
    for name in ["Connect", "Ask", "Offer", "Challenge", "Evidence", "Result", "Bye"] {
        assert!(refused.contains(&name), "{name} is not among {refused:?}");
    }
}

#[test]
fn optional_messages_of_later_releases_are_skipped() {
    assert_eq!(feed(Stage::Trusted, &[4, 0x40, 1, 2, 3]), (None, Vec::new()));
}

#[test]
fn a_peers_last_words_are_made_printable_and_not_answered() {
    let (error, reply) = feed(Stage::Trusted, &encode(&[Message::Abort("a\n\u{1b}[2J".into())]));
    assert_eq!((error, reply), (Some(MeetingError::Aborted("a\\n\\u{1b}[2J".into())), Vec::new()));
}

#[test]
fn a_meeting_delivered_a_byte_at_a_time_ends_as_any_other() {
    let (mut net, policy) = (Net::new(), policy(&[1], &[], ""));
    let [a, b, c] = [1, 1, 1].map(|code| net.add_hardened(code, &policy));
    net.meet(b, c);
    let mut link = net.connect(a, b, false);
    let mut queues = [0, 1].map(|_| std::collections::VecDeque::new());
    for side in [0, 1].into_iter().cycle().take(20_000) {
        let byte = queues[side].pop_front();
        let output = net.step(&mut link, side, byte.as_slice());
        queues[1 - side].extend(output);
    }
    assert!(link.errors == [None, None] && link.ends.iter().all(Meeting::is_finished));
    assert!(net.trusts(a, b) && net.trusts(a, c) && net.trusts(b, a));
}

#[test]
fn evidence_at_the_limit_arrives_and_past_it_is_reported_to_both() {
    for (size, fits) in [(MAX_EVIDENCE_BYTES, true), (MAX_EVIDENCE_BYTES + 1, false)] {
        let (mut net, [a, b]) = Net::of([1, 1], &policy(&[1], &[], ""));
        let (mut link, mut input) = (net.connect(a, b, false), Vec::new());
        for _ in 0..20 {
            let (node, end) = (&mut net.nodes[a], &mut link.ends[0]);
            end.handle_bytes(&mut node.endpoint, &input, START).unwrap();
            while let Some(task) = end.poll_task() {
                let outcome = match task {
                    Task::MakeEvidence { .. } => {
                        Outcome::Evidence { evidence: vec![0; size], endorsements: Vec::new() }
                    }
                    task => node.work(task),
                };
                end.handle_outcome(&mut node.endpoint, outcome, START).unwrap();
            }
            let output = net.step(&mut link, 0, &[]);
            input = net.step(&mut link, 1, &output);
        }
        let why = if fits { "not genuine" } else { "past the limit" };
        assert!(link.errors == [None, None] && net.why(b, a).contains(why), "{}", net.why(b, a));
        let told = |event: &Event| matches!(event, Event::RefusedByPeer { reason } if reason.contains(why));
        assert!(link.events[0].iter().any(told));
    }
}

#[test]
fn differing_modes_are_a_clear_error_on_both_sides() {
    for ours in Mode::ALL {
        for theirs in Mode::ALL.into_iter().filter(|&theirs| theirs != ours) {
            let (mut net, policy) = (Net::new(), policy(&[1], &[], ""));
            let [a, b] =
                [ours, theirs].map(|mode| net.add_with(1, &policy, |config| config.mode = mode));
            let errors = [(ours, theirs), (theirs, ours)]
                .map(|(ours, theirs)| Some(MeetingError::Mode { ours, theirs }));
            assert_eq!((net.try_meet(a, b).errors, net.attestations()), (errors, 0));
        }
    }
}

#[test]
fn differing_networks_are_named_on_both_sides() {
    let text = "network = \"other\"\n[[allow]]\nplatform = \"sev-snp\"";
    let (mut net, [a]) = Net::of([1], &policy(&[1], &[], ""));
    let b = net.add(1, &Arc::new(Policy::parse(text, &schemas()).unwrap()));
    for error in net.try_meet(a, b).errors.map(|error| error.unwrap().to_string()) {
        assert!(
            ["networks differ", "\"test\"", "\"other\""].iter().all(|part| error.contains(part))
        );
    }
    assert_eq!(net.attestations(), 0);
}

#[test]
fn another_version_and_our_own_key_are_errors() {
    let (mut net, [a, b]) = Net::of([1, 1], &policy(&[1], &[], ""));
    assert_eq!(net.try_meet(a, a).errors, [0, 1].map(|_| Some(MeetingError::Myself)));
    let mut link = net.connect(a, b, false);
    net.drive_altering(&mut link, |side, message| {
        if let (0, Message::Connect(connect)) = (side, message) {
            connect.version = 2;
        }
    });
    assert_eq!(link.errors[1], Some(MeetingError::Version(2)));
}
