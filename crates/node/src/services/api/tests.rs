//! What the API's unit tests share.

use careful_whisper_evidence::Registry;
use careful_whisper_evidence::emulate::{Guest, Vendor};

use crate::{Node, PeerInfo, Platform, Policy};

/// What one emulated node knows of another, and its policy.
pub(super) async fn sample() -> (PeerInfo, Policy) {
    let (vendor, guest) = (Vendor::generate(&Platform::TDX).unwrap(), Guest::new("app", "one"));
    let text = format!("network = \"test\"\n[[allow]]\n{}", vendor.allow_rule(&guest).unwrap());
    let policy = Policy::parse(&text, &Registry::built_in().schemas()).unwrap();
    let builder = || Node::builder(policy.clone()).attester(vendor.attester(&guest).unwrap());
    let first = builder().listen("127.0.0.1:0".parse().unwrap()).start().await.unwrap();
    let second = builder().start().await.unwrap();
    second.meet(&first.addresses()[0]).await.unwrap();
    (second.peer(first.id()).unwrap(), policy)
}
