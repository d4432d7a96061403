//! The TCP listener, which anybody may reach.

use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{sleep, timeout};

use super::http::{Served, exchange, request, revocation_of, unlinked};
use super::routes::Events;
use crate::support::{PATIENCE, builder, policy};

async fn lone(patience: Duration) -> Served {
    let mut limits = unlinked();
    limits.timeout = patience;
    Served::start(builder("app", &policy("", &["app"]), &[]).limits(limits)).await
}

#[tokio::test]
async fn nothing_is_changed_or_signed_over_tcp() {
    let (served, others) = Served::with_two_peers("").await;
    let (id, signed) = (others[1].id(), hex::encode(revocation_of(&others[1]).as_bytes()));
    for (line, body) in [
        ("POST /v1/revocations".into(), signed.as_str()),
        (format!("POST /v1/peers/{id}/attest"), ""),
        (format!("GET /v1/peers/{id}/ear"), ""),
    ] {
        assert_eq!(served.over_tcp(&line, body).await.status, 403, "{line}");
    }
    assert!(!served.node.peer(id).unwrap().direct);
    assert_eq!(served.over_socket("POST /v1/revocations", &signed).await.status, 200);
    assert!(!served.node.is_trusted(id));
}

#[tokio::test]
async fn on_loopback_no_dns_name_but_localhost_is_answered() {
    let served = lone(PATIENCE).await;
    for (host, status) in [
        ("LOCALHOST:9000", 200),
        ("127.0.0.1", 200),
        ("[::1]:80", 200),
        ("site.example", 421),
        ("localhost.site.example:80", 421),
        ("127.0.0.1.site.example", 421),
        ("", 421),
    ] {
        let reply = exchange(served.port().await, &request("GET /v1/status", host, "")).await;
        assert_eq!(reply.status, status, "{host}");
        assert!(reply.header("content-security-policy").starts_with("default-src 'none';"));
        assert_eq!(reply.header("access-control-allow-origin"), "");
    }
}

#[tokio::test]
async fn a_request_that_trickles_in_is_cut_off() {
    let served = lone(Duration::from_millis(200)).await;
    let mut stream = served.port().await;
    stream.write_all(b"GET /healthz HTTP/1.1\r\nX: ").await.unwrap();
    let trickle = async {
        while stream.write_all(b"a").await.is_ok() {
            sleep(Duration::from_millis(20)).await;
        }
    };
    timeout(PATIENCE, trickle).await.unwrap();
}

#[tokio::test]
async fn a_quiet_stream_outlasts_the_time_limit() {
    let served = lone(Duration::from_secs(3)).await;
    let mut events = Events::open(served.port().await).await;
    for _ in 0..4 {
        assert!(events.after(":").await.is_some());
    }
}

#[tokio::test]
async fn callers_past_the_limit_wait_for_a_place() {
    let served = lone(PATIENCE).await;
    let mut held = Vec::new();
    for _ in 0..128 {
        let mut stream = served.port().await;
        stream.write_all(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n").await.unwrap();
        stream.read_u8().await.unwrap();
        held.push(stream);
    }
    let mut next = Box::pin(served.over_tcp("GET /healthz", ""));
    assert!(timeout(Duration::from_millis(300), &mut next).await.is_err());
    assert_eq!(served.get("/healthz").await.status, 200);
    held.pop();
    assert_eq!(next.await.status, 200);
}

#[tokio::test]
async fn streams_leave_room_for_probes() {
    let served = lone(PATIENCE).await;
    let mut held = Vec::new();
    for _ in 0..32 {
        held.push(Events::open(served.port().await).await);
    }
    assert_eq!(served.over_tcp("GET /v1/changes", "").await.status, 503);
    assert_eq!(served.over_tcp("GET /readyz", "").await.status, 200);
}
