//! Bad peers and bad clocks cost one connection, with a logged reason, and nothing more.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::support::*;
use super::{Log, Outsider};
use crate::net::Network;
use crate::{Builder, Limits, Timestamp};

/// Version 1, open mode, an empty table.
const CONNECT: &[u8] = b"\x0d\x01\x01\x00\x00\0\0\0\0\0\0\0\0\x00";

#[tokio::test]
async fn a_bad_message_ends_its_own_connection_with_a_logged_reason() {
    let (log, policy) = (Log::capture(), policy("", &["app"]));
    let mut nodes = network(2, &policy).await;
    for (bytes, reason) in [
        (b"\x03\x01\x01\x00".to_vec(), "malformed message: it is cut short"),
        ([CONNECT, b"\x01\x3f"].concat(), "the message's type is not valid"),
        (b"\xff\xff\xff\x7f".to_vec(), "a message of 268435455 bytes is past the limit"),
        (b"\x01\x05".to_vec(), "Bye came out of order"),
        ([CONNECT, b"\x03\x14\x00\x00"].concat(), "Evidence came out of order"),
        ([CONNECT, b"\x04\x27\x00\x00\x00"].concat(), "Records came out of order"),
        (b"\x08\x06\x06a\n\x1b[2J".to_vec(), "saying: a\\n\\u{1b}[2J"),
    ] {
        let mut stream = Outsider::new().connect(&nodes[0]).await;
        stream.write_all(&bytes).await.unwrap();
        stream.flush().await.unwrap();
        let _ = tokio::time::timeout(PATIENCE, stream.read_to_end(&mut Vec::new())).await.unwrap();
        drop(stream);
        log.shows(reason).await;
    }
    nodes.push(builder("app", &policy, &[&nodes[0]]).start().await.unwrap());
    until("the node still serves", || all_trust(&nodes)).await;
}

#[tokio::test]
async fn a_silent_peer_is_dropped_before_and_after_the_handshake() {
    let (log, limits) =
        (Log::capture(), Limits { timeout: Duration::from_secs(2), ..Limits::default() });
    let node = builder("app", &policy("", &["app"]), &[]).limits(limits).start().await.unwrap();
    let _before = super::SYSTEM.connect(&node.addresses()[0]).await.unwrap();
    let _after = Outsider::new().connect(&node).await;
    until("both are dropped", || log.text().matches("silent for too long").count() == 2).await;
}

/// Sets the node's clock off by whatever seconds the returned cell holds.
fn skewed(mut builder: Builder, seconds: i64) -> (Builder, Arc<AtomicI64>) {
    let offset = Arc::new(AtomicI64::new(seconds));
    let read = offset.clone();
    builder.world.clock = Arc::new(move || {
        let now = Timestamp::from(SystemTime::now()).as_millis();
        Timestamp::from_millis(now.saturating_add_signed(read.load(Relaxed) * 1000))
    });
    (builder, offset)
}

#[tokio::test]
async fn a_peer_whose_clock_is_off_is_named() {
    let (log, policy) = (Log::capture(), policy("", &["app"]));
    let seed = network(1, &policy).await.remove(0);
    let ahead = skewed(builder("app", &policy, &[&seed]), 600).0.start().await.unwrap();
    let is_named =
        |line: &str| line.contains("ahead of ours") && line.contains(&ahead.id().short());
    until("the peer is named", || log.text().lines().any(is_named)).await;
}

#[tokio::test]
async fn trust_returns_after_the_clock_has_leapt_ahead_by_mistake() {
    let (log, policy) = (Log::capture(), policy("", &["app"]));
    let nodes = network(2, &policy).await;
    let limits = Limits { repair_interval: Duration::from_millis(300), ..Limits::default() };
    let (builder, offset) = skewed(builder("app", &policy, &[&nodes[0]]).limits(limits), 0);
    let node = builder.start().await.unwrap();
    until("it trusts both", || node.trusted_count() == 2).await;
    // Once this one is gone, only its old record can bring it back.
    nodes[1].shutdown().await.unwrap();
    offset.store(30 * 86_400, Relaxed);
    assert!(!node.is_trusted(nodes[1].id()));
    log.shows("clock has stepped forwards").await;
    offset.store(0, Relaxed);
    until("it trusts both again", || nodes.iter().all(|other| node.is_trusted(other.id()))).await;
}
