//! Reading a network as an auditor.

use careful_whisper_node::api::Inspection;
use careful_whisper_node::{Node, Platform, Policy};

use super::http::revocation_of;
use crate::support::{builder, network, policy, until};

async fn inspect(policy: &Policy, node: &Node) -> Inspection {
    Node::builder(policy.clone()).inspect(&node.addresses()[0]).await.unwrap()
}

#[tokio::test]
async fn an_auditor_attests_one_node_lists_all_by_its_own_policy_and_leaves_no_trace() {
    let both = policy("", &["app", "batch"]);
    let mut nodes = network(3, &both).await;
    nodes.push(builder("app", &both, &[&nodes[0]]).serve_observers(true).start().await.unwrap());
    let door = nodes[3].clone();
    until("it knows the others", || door.trusted_count() == 3).await;
    let batch = builder("batch", &both, &[&door]).start().await.unwrap();
    until("it knows the last", || door.is_trusted(batch.id())).await;

    for (policy, count) in [(both, 5), (policy("", &["app"]), 4)] {
        let Inspection::Network(listed) = inspect(&policy, &door).await else { panic!() };
        assert_eq!(listed.len(), count);
        assert!(listed.iter().all(|peer| peer.direct == (peer.id == door.id())));
    }
    assert_eq!((door.trusted_count(), door.refusals().len()), (4, 0));
}

#[tokio::test]
async fn a_lone_node_is_told_from_one_that_serves_no_observers() {
    let policy = policy("", &["app"]);
    let open = builder("app", &policy, &[]).serve_observers(true).start().await.unwrap();
    assert!(matches!(inspect(&policy, &open).await, Inspection::Network(all) if all.len() == 1));
    let closed = builder("app", &policy, &[]).start().await.unwrap();
    assert!(matches!(inspect(&policy, &closed).await, Inspection::NotServed(_)));
}

#[tokio::test]
async fn a_revoked_node_is_refused_and_one_that_cannot_be_checked_is_an_error() {
    let policy = policy("", &["app"]);
    let node = builder("app", &policy, &[]).serve_observers(true).start().await.unwrap();
    let blind = Node::builder(policy.clone()).verify_only([Platform::SEV_SNP]);
    let error = blind.inspect(&node.addresses()[0]).await.unwrap_err();
    assert!(error.to_string().contains("could not be checked"), "{error}");

    node.revoke(revocation_of(&node)).await.unwrap();
    let inspection = inspect(&policy, &node).await;
    assert!(
        matches!(&inspection, Inspection::Refused(why) if why[0].contains("revoked")),
        "{inspection:?}"
    );
}
