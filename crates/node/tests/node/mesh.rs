//! Nodes on loopback, through the public API.

use std::time::{Duration, SystemTime};

use careful_whisper_node::{Error, Limits, Node, Platform, Revocation, Target};
use tempfile::TempDir;

use crate::support::*;

fn revocation(target: Target) -> Revocation {
    Revocation::sign(&operator(), "test", [target], false, SystemTime::now().into()).unwrap()
}

fn quick() -> Limits {
    let mut limits = Limits::default();
    limits.repair_interval = Duration::from_millis(300);
    limits
}

#[tokio::test]
async fn ipv6_wildcard_listeners_and_dns_seeds_work() {
    let policy = policy("", &["app"]);
    let on = |address: &str| {
        Node::builder(policy.clone())
            .attester(attester(&Platform::SEV_SNP, "app"))
            .listen(address.parse().unwrap())
    };
    let first = on("127.0.0.1:0").start().await.unwrap();
    let port = first.addresses()[0].to_string().rsplit(':').next().unwrap().to_owned();
    let second =
        on("[::1]:0").seed(format!("localhost:{port}").parse().unwrap()).start().await.unwrap();
    let third = on("[::]:0").seed(second.addresses()[0].clone()).start().await.unwrap();
    let nodes = [first, second, third];
    until("all trust each other", || all_trust(&nodes)).await;
    let hint = nodes[0].peer(nodes[2].id()).unwrap().address.unwrap().to_string();
    assert!(hint.starts_with("[::1]:") || hint.starts_with("127.0.0.1:"), "{hint}");
}

#[tokio::test]
async fn two_vendors_trust_each_other_through_bridges_and_not_without() {
    let (policy, platforms) = (policy("", &["app"]), [Platform::SEV_SNP, Platform::TDX]);
    let start = async |platform: &Platform, verifies: &[Platform], seeds: &[&Node]| {
        let builder =
            bare(&policy, seeds).attester(attester(platform, "app")).verify_only(verifies.to_vec());
        builder.limits(quick()).start().await.unwrap()
    };
    let mut nodes: Vec<Node> = Vec::new();
    for platform in &platforms {
        let first = start(platform, std::slice::from_ref(platform), &[]).await;
        let second = start(platform, std::slice::from_ref(platform), &[&first]).await;
        nodes.extend([first, second]);
    }
    until("each vendor's nodes trust each other", || {
        all_trust(&nodes[..2]) && all_trust(&nodes[2..])
    })
    .await;
    for (snp, tdx) in [(0, 2), (0, 3), (1, 2), (1, 3)] {
        nodes[snp].meet(&nodes[tdx].addresses()[0]).await.unwrap();
        assert!(nodes[snp].check(nodes[tdx].id()).reasons[0].contains("could not be checked"));
    }
    assert!(nodes.iter().all(|node| node.trusted_count() == 1));

    let snp_bridge = start(&platforms[0], &platforms, &[&nodes[0]]).await;
    let tdx_bridge = start(&platforms[1], &platforms, &[&nodes[2]]).await;
    tdx_bridge.meet(&snp_bridge.addresses()[0]).await.unwrap();
    nodes.extend([snp_bridge, tdx_bridge]);
    until("all trust each other", || all_trust(&nodes)).await;
    assert!(!nodes[1].peer(nodes[3].id()).unwrap().direct);
    let error = nodes[1].reattest(nodes[3].id()).await.unwrap_err().to_string();
    assert!(
        error.contains("could not be checked") && nodes[1].is_trusted(nodes[3].id()),
        "{error}"
    );
}

#[tokio::test]
async fn a_verifier_picks_the_attester_that_it_can_check() {
    let policy = policy("", &["app"]);
    let tdx_only = builder("app", &policy, &[]).verify_only([Platform::TDX]).start().await.unwrap();
    let both = bare(&policy, &[&tdx_only])
        .attester(attester(&Platform::SEV_SNP, "app"))
        .attester(attester(&Platform::TDX, "app"));
    let both = both.start().await.unwrap();
    until("it is trusted", || tdx_only.is_trusted(both.id())).await;
    assert_eq!(tdx_only.peer(both.id()).unwrap().platform, Platform::TDX);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "takes a minute; CI runs it"]
async fn twenty_nodes_keep_full_trust_for_ten_lifetimes_and_forget_a_dead_one() {
    let lifetime = Duration::from_secs(6);
    let mut nodes = network(20, &policy("lifetime = \"6s\"", &["app"])).await;
    let attestations =
        |nodes: &[Node]| nodes.iter().map(|node| node.status().attestations_verified).sum::<u64>();
    let (before, mut changes) =
        (attestations(&nodes), Vec::from_iter(nodes.iter().map(Node::subscribe)));
    tokio::time::sleep(10 * lifetime).await;
    let rate = (attestations(&nodes) - before) as f64 / 20.0 / 10.0;
    println!("{rate} attestations a node a lifetime");
    assert!(changes.iter_mut().all(|changes| changes.try_recv().is_err()) && all_trust(&nodes));
    assert!((1.0..=2.5).contains(&rate), "{rate}");

    let dead = nodes.remove(3);
    dead.shutdown().await.unwrap();
    tokio::time::sleep(lifetime + Duration::from_secs(1)).await;
    assert!(nodes.iter().all(|node| !node.is_trusted(dead.id())) && all_trust(&nodes));
}

#[tokio::test]
async fn a_revocation_cuts_links_reaches_a_node_that_was_away_and_outlasts_restarts() {
    let (policy, folder) = (policy("", &["app"]), TempDir::new().unwrap());
    let nodes = network(3, &policy).await;
    let own = attester(&Platform::TDX, "app");
    let start = async |seeds: &[&Node]| {
        bare(&policy, seeds).attester(own.clone()).state(folder.path()).start().await.unwrap()
    };
    let away = start(&[&nodes[0]]).await;
    until("it has joined", || away.trusted_count() == 3).await;
    away.shutdown().await.unwrap();

    let (revoked, mut changes) = (nodes[2].id(), nodes[1].subscribe());
    nodes[0].revoke(revocation(Target::Node(revoked))).await.unwrap();
    until("its links are cut", || !nodes[1].is_trusted(revoked) && nodes[2].status().links == 0)
        .await;
    assert!(
        std::iter::from_fn(|| changes.try_recv().ok())
            .any(|change| change.id == revoked && !change.trusted)
    );
    assert!(
        nodes[2].meet(&nodes[1].addresses()[0]).await.unwrap_err().to_string().contains("revoked")
    );

    // It has no seed and a new port, so it rejoins by what it stored.
    let back = start(&[]).await;
    assert_eq!(back.id(), away.id());
    until("it hears of the revocation", || !back.is_trusted(revoked)).await;
    back.shutdown().await.unwrap();
    for node in &nodes {
        node.shutdown().await.unwrap();
    }
    let alone = start(&[]).await;
    assert!(alone.is_trusted(nodes[0].id()) && alone.is_trusted(nodes[1].id()));
    assert_eq!(alone.check(revoked).reasons, ["an operator has revoked it"]);
}

#[tokio::test]
async fn a_revocation_by_a_key_that_the_policy_does_not_name_is_refused() {
    let nodes = network(2, &policy("", &["app"])).await;
    let stranger = careful_whisper_core::Identity::from_seed(&[1; 32]);
    let forged = Revocation::sign(
        &stranger,
        "test",
        [Target::Node(nodes[1].id())],
        false,
        SystemTime::now().into(),
    )
    .unwrap();
    assert!(matches!(nodes[0].revoke(forged).await, Err(Error::Revocation(_))));
    assert!(all_trust(&nodes));
}

#[tokio::test]
async fn a_node_that_lost_all_its_peers_finds_a_new_identity_at_its_seeds_address() {
    let policy = policy("", &["app"]);
    let seed = builder("app", &policy, &[]).start().await.unwrap();
    let node = builder("app", &policy, &[&seed]).limits(quick()).start().await.unwrap();
    until("it has joined", || node.is_trusted(seed.id())).await;
    seed.shutdown().await.unwrap();
    until("it is alone", || node.status().links == 0).await;
    let reborn = Node::builder(policy)
        .attester(attester(&Platform::TDX, "app"))
        .listen(seed.addresses()[0].clone());
    let reborn = reborn.start().await.unwrap();
    until("it has rejoined", || {
        reborn.is_trusted(node.id()) && node.is_trusted(reborn.id()) && node.status().links == 1
    })
    .await;
}

#[tokio::test]
async fn an_old_identity_at_a_new_address_is_found_there_and_not_doubled() {
    let (policy, folder) = (policy("lifetime = \"40s\"", &["app"]), TempDir::new().unwrap());
    let nodes = network(2, &policy).await;
    let own = attester(&Platform::TDX, "app");
    let mut limits = Limits::default();
    limits.links = 1;
    let start = async || {
        bare(&policy, &[&nodes[0]])
            .attester(own.clone())
            .state(folder.path())
            .limits(limits.clone())
            .start()
            .await
            .unwrap()
    };
    let before = start().await;
    until("it has joined", || {
        before.status().expires_at.is_some() && nodes[1].is_trusted(before.id())
    })
    .await;
    before.shutdown().await.unwrap();
    let after = start().await;
    let is_found = |node: &Node| {
        node.peer(after.id()).is_some_and(|peer| peer.address.as_ref() == after.addresses().first())
    };
    until("both know the new address", || nodes.iter().all(is_found)).await;
    assert!(nodes.iter().all(|node| node.trusted_count() == 2));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "takes a minute; CI runs it"]
async fn three_rolling_upgrades_leave_no_gap_in_trust() {
    let allowing = |codes: &[&str]| policy("lifetime = \"6s\"", codes);
    let mut nodes = network(6, &allowing(&["app"])).await;
    for [old, new] in [["app", "v2"], ["v2", "v3"], ["v3", "v4"]] {
        let both = allowing(&[old, new]);
        nodes.iter().for_each(|node| node.set_policy(both.clone()).unwrap());
        let mut watches = Vec::new();
        for _ in 0..nodes.len() {
            let stopped = nodes.remove(0);
            stopped.shutdown().await.unwrap();
            let node = builder(new, &both, &[&nodes[0], &nodes[1]]).start().await.unwrap();
            watches.push(node.subscribe());
            nodes.push(node);
            until("the new node has joined", || all_trust(&nodes)).await;
        }
        let is_free = |node: &Node| {
            let status = node.status();
            status.trusted == 5 && status.relies_on.iter().all(|reliance| !reliance.retired)
        };
        until("no trust rests on the old code", || nodes.iter().all(is_free)).await;
        nodes.iter().for_each(|node| node.set_policy(allowing(&[new])).unwrap());
        assert!(all_trust(&nodes));
        for change in
            watches.iter_mut().flat_map(|watch| std::iter::from_fn(|| watch.try_recv().ok()))
        {
            assert!(
                change.trusted || nodes.iter().all(|node| node.id() != change.id),
                "a gap while {old} became {new}"
            );
        }
    }
}
