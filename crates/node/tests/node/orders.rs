//! Nodes that cannot use the newest policy, or that have two.

use careful_whisper_node::evidence::Registry;
use careful_whisper_node::orders::{Delivery, Outcome};
use careful_whisper_node::{Node, Platform};

use crate::support::{fleet, order, sealed, until};

fn warns_of(node: &Node, words: &str) -> bool {
    node.status().warnings.iter().any(|it| it.about == "order" && it.message.contains(words))
}

#[tokio::test]
async fn a_fork_is_settled_alike_and_reported_until_a_higher_version_comes() {
    let mut nodes = Vec::new();
    for top in ["# one", "# other"] {
        let node = sealed("app", &[]).start().await.unwrap();
        assert_eq!(
            node.publish(order(1, top, &["app"]), Delivery::Guarded).await.outcome,
            Outcome::Taken
        );
        nodes.push(node);
    }
    nodes[0].meet(&nodes[1].addresses()[0]).await.unwrap();
    until("both report it", || nodes.iter().all(|node| warns_of(node, "two policies"))).await;
    assert_eq!(nodes[0].policy().digest(), nodes[1].policy().digest());
    nodes[1].publish(order(2, "", &["app"]), Delivery::Guarded).await;
    until("it is over", || !nodes.iter().any(|node| warns_of(node, "two policies"))).await;
}

#[tokio::test]
async fn a_node_that_cannot_read_a_newer_policy_keeps_the_old_one_and_relays_the_new() {
    let first = fleet(1).await.remove(0);
    let mut registry = Registry::default();
    for platform in [Platform::TDX, Platform::SEV_SNP] {
        registry.register(Registry::built_in().get(&platform).unwrap().clone());
    }
    let older = sealed("app", &[&first]).registry(registry).start().await.unwrap();
    until("it has joined", || older.is_trusted(first.id())).await;
    let newer = order(2, "[[deny]]\nplatform = \"nitro\"\ndebug = true", &["app"]);
    let receipt = older.publish(newer.clone(), Delivery::Forced).await;
    assert!(receipt.reason.unwrap().contains("cannot read the policy"));

    assert_eq!(first.publish(newer, Delivery::Guarded).await.outcome, Outcome::Taken);
    until("it says so", || warns_of(&older, "cannot read version 2")).await;
    assert_eq!(older.policy().version(), 1);
    first.shutdown().await.unwrap();
    let last = sealed("app", &[&older]).start().await.unwrap();
    until("it is relayed", || last.policy().version() == 2).await;
}
