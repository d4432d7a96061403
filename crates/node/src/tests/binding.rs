//! Genuine evidence is worth nothing on any connection but its own (trust rule 4).

use std::sync::{Arc, OnceLock};

use careful_whisper_evidence::{AttestError, Attester, Evidence};

use super::Outsider;
use super::support::*;
use crate::{Node, NodeId, Platform};

async fn assert_refused_as_unbound(node: &Node, id: NodeId) {
    until("it is refused", || node.refusals().iter().any(|refusal| refusal.id == id)).await;
    let explanation = node.check(id);
    assert!(!explanation.trusted);
    assert!(
        explanation.reasons.iter().any(|reason| reason.contains("not bound to this connection")),
        "{explanation:?}"
    );
}

#[tokio::test]
async fn evidence_relayed_from_another_connection_is_refused() {
    let policy = policy("", &["app"]);
    let (verifier, genuine) =
        (network(1, &policy).await.remove(0), network(1, &policy).await.remove(0));
    // The outsider passes every message on, so each node answers the other's very nonce.
    let outsider = Outsider::new();
    let (mut left, mut right) =
        (outsider.connect(&verifier).await, outsider.connect(&genuine).await);
    tokio::spawn(async move { tokio::io::copy_bidirectional(&mut left, &mut right).await });
    assert_refused_as_unbound(&verifier, outsider.id()).await;
    assert_refused_as_unbound(&genuine, outsider.id()).await;
    assert_eq!(verifier.trusted_count() + genuine.trusted_count(), 0);
}

#[tokio::test]
async fn evidence_reflected_at_its_sender_is_refused() {
    let node = network(1, &policy("", &["app"])).await.remove(0);
    let outsider = Outsider::new();
    let (mut reader, mut writer) = tokio::io::split(outsider.connect(&node).await);
    tokio::spawn(async move { tokio::io::copy(&mut reader, &mut writer).await });
    assert_refused_as_unbound(&node, outsider.id()).await;
}

/// Answers every challenge with the evidence that it made for the first.
struct Replayer(Arc<dyn Attester>, OnceLock<Evidence>);

impl Attester for Replayer {
    fn platform(&self) -> Platform {
        self.0.platform()
    }

    fn is_emulated(&self) -> bool {
        true
    }

    fn attest(&self, user_data: &[u8; 64], challenge: &[u8]) -> Result<Evidence, AttestError> {
        Ok(self.1.get_or_init(|| self.0.attest(user_data, challenge).unwrap()).clone())
    }
}

#[tokio::test]
async fn evidence_replayed_under_the_same_keys_is_refused() {
    let policy = policy("", &["app"]);
    let verifier = network(1, &policy).await.remove(0);
    let replayer = Arc::new(Replayer(attester(&Platform::SEV_SNP, "app"), OnceLock::new()));
    let replayer = bare(&policy, &[&verifier]).attester(replayer).start().await.unwrap();
    until("its first evidence is accepted", || verifier.is_trusted(replayer.id())).await;
    verifier.reattest(replayer.id()).await.unwrap();
    assert_refused_as_unbound(&verifier, replayer.id()).await;
}
