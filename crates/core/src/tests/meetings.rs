use super::net::*;

#[test]
fn each_joiner_costs_two_attestations_and_learns_everyone() {
    let (mut net, policy) = (Net::new(), policy(&[1], &[], ""));
    for node in 0..30 {
        net.add(1, &policy);
        if node > 0 {
            net.meet(node, node - 1);
        }
    }
    assert_eq!(net.attestations(), 2 * 29);
    assert_eq!(net.nodes[29].endpoint.trusted_count(), 29);
}

#[test]
fn equal_tables_skip_sync() {
    let (mut net, policy) = (Net::new(), policy(&[1], &[], ""));
    let [a, b] = [1, 1].map(|code| net.add(code, &policy));
    net.meet(a, b);
    let link = net.meet(b, a);
    assert_eq!((link.sync_bytes(), net.attestations()), (0, 2));
    assert!(link.ends.iter().all(|end| end.traffic().greeting <= 24));
}

#[test]
fn a_link_pushes_news_without_being_asked() {
    let (mut net, policy) = (Net::new(), policy(&[1], &[], ""));
    let [a, b, c] = [1, 1, 1].map(|code| net.add(code, &policy));
    let mut links = [net.connect(a, b, true)];
    net.settle(&mut links);
    net.meet(c, b);
    assert!(!net.trusts(a, c));
    net.settle(&mut links);
    assert!(net.trusts(a, c) && links[0].ends[0].is_link());
}
