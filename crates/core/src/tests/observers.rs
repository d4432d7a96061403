//! Records go only to peers that passed our own check, unless observers are served (trust rule 9).

use super::net::*;
use crate::wire::Message;
use crate::*;

fn audit(mode: Mode, serves: bool) -> (Net, Link) {
    let (mut net, policy) = (Net::new(), policy(&[1], &[], ""));
    let [server, other, observer] = [0; 3].map(|_| net.add_hardened(1, &policy));
    net.nodes.iter_mut().for_each(|node| node.endpoint.config.mode = mode);
    net.nodes[server].endpoint.config.serve_observers = serves;
    let config = &mut net.nodes[observer].endpoint.config;
    (config.observer, config.attests) = (true, Vec::new());
    net.meet(server, other);
    net.invent(observer, ghost(0), 1);
    let link = net.meet(observer, server);
    (net, link)
}

#[test]
fn a_served_observer_attests_one_node_learns_the_rest_and_leaves_no_trace() {
    for mode in Mode::ALL {
        let (net, link) = audit(mode, true);
        assert!(link.ends[0].is_served_by_peer() && net.trusts(2, 0) && net.trusts(2, 1));
        assert_eq!(net.at(0).known_ids(), [net.id(0), net.id(1)].into());
    }
}

#[test]
fn an_observer_gets_no_records_unless_the_operator_opts_in() {
    let (net, link) = audit(Mode::Open, false);
    assert!(!link.ends[0].is_served_by_peer() && net.trusts(2, 0) && !net.trusts(2, 1));
}

#[test]
fn a_refused_peer_gets_no_records_whatever_it_claims_and_is_not_told_the_right_values() {
    let (mut net, [a, b]) = Net::of([0xab, 0xab], &policy(&[0xab], &[], ""));
    let rogue = net.add(9, &policy(&[0xab, 9], &[], ""));
    net.meet(a, b);
    let mut link = net.connect(rogue, a, true);
    net.drive_altering(&mut link, |side, message| match (side, message) {
        (1, Message::Verify { verdict, .. }) => (verdict.trusts, verdict.gives) = (true, true),
        (1, Message::Result { refusal }) => {
            assert!(refusal.as_ref().unwrap().ends_with("its measurement"))
        }
        _ => {}
    });
    assert!(matches!(link.errors[1], Some(MeetingError::OutOfOrder(_))));
    assert!(net.trusts(rogue, a) && !net.at(rogue).known_ids().contains(&net.id(b)));
    assert!(net.why(a, rogue).contains("measurement: expected ab, found 09"));
}
