//! Metrics, readiness and warnings of expiry.

use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use careful_whisper_node::evidence::{AttestError, Attester, Evidence};
use careful_whisper_node::membership::{Consortium, Terms};
use careful_whisper_node::{Limits, Platform, Revocation, Timestamp};
use tokio::time::{sleep, timeout};

use super::http::{Served, pipe, unlinked};
use crate::support::{PATIENCE, attester, bare, builder, operator, policy, until};

const DAY: Duration = Duration::from_secs(86_400);

async fn metric(served: &Served, series: &str) -> u64 {
    let (text, start) = (served.get("/metrics").await.body, format!("careful_whisper_{series} "));
    let value = text.lines().find_map(|line| line.strip_prefix(&start));
    value.unwrap_or_else(|| panic!("no {series} in {text}")).parse().unwrap()
}

async fn until_readiness(served: &Served, status: u16, words: &str) {
    let wait = async {
        loop {
            let reply = served.over_tcp("GET /readyz", "").await;
            if reply.body.contains(words) {
                return reply.status;
            }
            sleep(Duration::from_millis(20)).await;
        }
    };
    assert_eq!(timeout(PATIENCE, wait).await.expect(words), status, "{words}");
}

#[tokio::test]
async fn metrics_count_trust_and_refusals_and_name_no_peer() {
    let (served, others) = Served::with_two_peers("").await;
    let rogue =
        builder("rogue", &policy("", &["app"]), &[]).limits(unlinked()).start().await.unwrap();
    rogue.meet(&served.node.addresses()[0]).await.unwrap();
    for (series, value) in [
        (r#"trusted_nodes{platform="tdx",trust="direct"}"#, 1),
        (r#"trusted_nodes{platform="tdx",trust="gossip"}"#, 1),
        (r#"trusted_nodes{platform="sev-snp",trust="direct"}"#, 0),
        ("trusted_emulated_nodes", 2),
        (r#"attestations_total{result="refused"}"#, 1),
        (r#"expiry_warning{what="own_record"}"#, 0),
        ("ready", 1),
    ] {
        assert_eq!(metric(&served, series).await, value, "{series}");
    }
    let text = served.get("/metrics").await.body;
    assert!(others.iter().chain([&rogue]).all(|node| !text.contains(&node.id().short())));
}

#[tokio::test]
#[ignore = "needs promtool, from Debian's prometheus"]
async fn promtool_accepts_the_metrics() {
    let lone = Served::start(builder("app", &policy("", &["app"]), &[])).await;
    let (joined, _others) = Served::with_two_peers("").await;
    for served in [lone, joined] {
        let text = served.over_tcp("GET /metrics", "").await.body;
        let output = pipe(&["promtool", "check", "metrics"], &text).await;
        assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
        let broken = text.replace("} ", " ");
        assert!(!pipe(&["promtool", "check", "metrics"], &broken).await.status.success());
    }
}

#[tokio::test]
async fn a_first_node_becomes_ready_even_if_it_is_its_own_seed() {
    let policy = policy("", &["app"]);
    let first = Served::start(builder("app", &policy, &[])).await;
    until_readiness(&first, 200, "has no seeds").await;

    let address = first.node.addresses()[0].clone();
    first.node.shutdown().await.unwrap();
    for (patience, status, words) in
        [(DAY, 503, "trying its seeds"), (Duration::from_secs(1), 200, "no seed has led")]
    {
        let mut limits = Limits::default();
        limits.timeout = patience;
        let again = builder("app", &policy, &[]).listen(address.clone()).seed(address.clone());
        let again = Served::start(again.limits(limits)).await;
        until_readiness(&again, status, words).await;
        again.node.shutdown().await.unwrap();
    }
}

#[tokio::test]
async fn a_node_that_the_network_refuses_is_alive_and_not_ready_until_it_is_let_in() {
    let (old, both) = (policy("", &["app"]), policy("", &["app", "new"]));
    let first = Served::start(builder("app", &old, &[])).await;
    let new = Served::start(builder("new", &both, &[&first.node])).await;
    until_readiness(&new, 503, "no sign that any of them trusts it").await;
    assert_eq!(new.get("/healthz").await.status, 200);
    until("it is refused", || !first.node.refusals().is_empty()).await;
    assert_eq!(first.get("/readyz").await.status, 200);

    first.node.set_policy(both).unwrap();
    new.node.meet(&first.node.addresses()[0]).await.unwrap();
    until_readiness(&new, 200, "has joined").await;
}

#[tokio::test]
async fn a_list_of_revocations_is_warned_of_and_needed_for_readiness() {
    let policy = policy("revocation_list_max_age = \"8h\"", &["app"]);
    let served = Served::start(builder("app", &policy, &[])).await;
    until_readiness(&served, 503, "revoke --list").await;
    for (hours, warning) in [(7, 1), (0, 0)] {
        let signed_at = Timestamp::from(SystemTime::now()) - Duration::from_secs(hours * 3600);
        let list = Revocation::sign(&operator(), "test", [], true, signed_at).unwrap();
        served.node.revoke(list).await.unwrap();
        assert_eq!(metric(&served, r#"expiry_warning{what="revocation_list"}"#).await, warning);
        assert_eq!(served.get("/readyz").await.status, 200);
    }
}

#[tokio::test]
async fn a_hardened_node_is_ready_once_it_has_keys_and_warns_when_they_run_low() {
    let mut terms = Terms::new("test");
    terms.prefetch = DAY / 8;
    let consortium = Consortium::in_memory(terms).unwrap();
    let generator = consortium.serve(&"127.0.0.1:0".parse().unwrap()).await.unwrap();
    let start = async |top, generator_key| {
        let node = builder("app", &policy(top, &["app"]), &[])
            .hardened(consortium.credentials("acme").unwrap(), consortium.master_key())
            .key_generator([generator.address().clone()], generator_key);
        Served::start(node).await
    };
    let keyless = start("", operator().public_key()).await;
    until_readiness(&keyless, 503, "signing key is missing").await;
    for (top, warning) in [("", 0), ("lifetime = \"5h\"", 1)] {
        let served = start(top, consortium.generator_key()).await;
        until_readiness(&served, 200, "has no seeds").await;
        assert_eq!(metric(&served, r#"expiry_warning{what="epoch_keys"}"#).await, warning);
        let ends = metric(&served, r#"expiry_timestamp_seconds{what="member_certificate"}"#).await;
        assert!(Timestamp::from_secs(ends).since(SystemTime::now().into()) > 300 * DAY);
    }
}

/// An attester whose collateral expires when the test says.
pub struct Ageing(pub Arc<dyn Attester>, pub Mutex<Timestamp>);

impl Attester for Ageing {
    fn platform(&self) -> Platform {
        self.0.platform()
    }

    fn is_emulated(&self) -> bool {
        true
    }

    fn attest(&self, user_data: &[u8; 64], challenge: &[u8]) -> Result<Evidence, AttestError> {
        self.0.attest(user_data, challenge)
    }

    fn collateral_expires_at(&self) -> Option<Timestamp> {
        Some(*self.1.lock().unwrap())
    }
}

#[tokio::test]
async fn collateral_is_warned_of_a_week_ahead() {
    let ageing = Arc::new(Ageing(attester(&Platform::TDX, "app"), Mutex::default()));
    let served = Served::start(bare(&policy("", &["app"]), &[]).attester(ageing.clone())).await;
    let now = Timestamp::from(SystemTime::now());
    for (at, words) in [
        (now + 8 * DAY, None),
        (now + 6 * DAY + DAY / 48, Some("expires in 6d;")),
        (now - DAY, Some("expired at")),
        (Timestamp::default(), Some("is missing")),
    ] {
        *ageing.1.lock().unwrap() = at;
        let warning = served.node.status().expiries[0].warning.clone();
        assert_eq!(warning.is_some(), words.is_some(), "{warning:?}");
        assert!(warning.unwrap_or_default().contains(words.unwrap_or("")), "{words:?}");
        let series = r#"expiry_timestamp_seconds{what="collateral"}"#;
        assert_eq!(metric(&served, series).await, at.as_secs());
        assert_eq!(served.get("/readyz").await.status, 200);
    }
}
