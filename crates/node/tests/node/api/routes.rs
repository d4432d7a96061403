//! Asking about nodes, and following changes.

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, AsyncWriteExt, BufReader, Lines};
use tokio::time::timeout;

use super::http::{Served, request, revocation_of};
use crate::support::{PATIENCE, builder, policy, until};

pub struct Events<S>(pub Lines<BufReader<S>>);

impl<S: AsyncRead + AsyncWrite + Unpin> Events<S> {
    pub async fn open(stream: S) -> Self {
        Self::open_at(stream, "GET /v1/changes").await
    }

    async fn open_at(mut stream: S, line: &str) -> Self {
        stream.write_all(request(line, "localhost", "").as_bytes()).await.unwrap();
        let mut events = Self(BufReader::new(stream).lines());
        assert_eq!(events.after("content-type: ").await.unwrap(), "text/event-stream");
        assert_eq!(events.next().await, Some(("reset".into(), json!({ "why": "connected" }))));
        events
    }

    /// The rest of the next line that begins so; `None` once the stream has ended.
    pub async fn after(&mut self, start: &str) -> Option<String> {
        let find = async {
            loop {
                if let Some(rest) = self.0.next_line().await.ok()??.strip_prefix(start) {
                    return Some(rest.into());
                }
            }
        };
        timeout(PATIENCE, find).await.unwrap()
    }

    pub async fn next(&mut self) -> Option<(String, Value)> {
        Some((self.after("event: ").await?, self.after("data: ").await?.parse().unwrap()))
    }
}

#[tokio::test]
async fn a_node_is_explained_by_a_prefix_of_its_id() {
    let (served, others) = Served::with_two_peers("").await;
    for (node, direct, how) in
        [(&others[0], true, "checked by this"), (&others[1], false, "relayed")]
    {
        let path = format!("/v1/peers/0x{}", node.id().short().to_uppercase());
        let answer = served.get(&path).await.json();
        assert_eq!((&answer["id"], &answer["trusted"]), (&json!(node.id()), &json!(true)));
        assert_eq!(answer["peer"]["direct"], direct);
        assert!(answer["reasons"][0].as_str().unwrap().contains(how), "{answer}");
    }
    assert_eq!(served.get("/v1/peers/000000000000").await.json()["trusted"], false);
}

#[tokio::test]
async fn every_bad_request_gets_a_json_error() {
    let (served, _others) = Served::with_two_peers("").await;
    for (line, body, status, words) in [
        ("GET /v2/status", "", 404, "lists the routes"),
        ("DELETE /v1/peers", "", 405, "lists the routes"),
        ("GET /v1/peers/%1b[2J", "", 400, "\\u{1b}[2J\" is not a node ID"),
        ("GET /v1/peers/%ff", "", 400, "UTF-8"),
        ("GET /v1/overview?fnid=a", "", 400, "fnid"),
        ("POST /v1/revocations", "xyz", 400, "hex"),
    ] {
        let reply = served.over_socket(line, body).await;
        assert_eq!(reply.status, status, "{line}");
        assert!(reply.json()["error"].as_str().unwrap().contains(words), "{line}: {reply:?}");
    }
}

#[tokio::test]
async fn an_absence_is_streamed_to_those_who_ask() {
    let policy = policy("", &["app"]);
    let served = Served::start(builder("app", &policy, &[])).await;
    let other = builder("app", &policy, &[&served.node]).start().await.unwrap();
    let is_alive =
        || served.node.peer(other.id()).is_some_and(|it| it.presence.alive == Some(true));
    until("they are linked", || is_alive() && other.status().links > 0).await;
    let mut events = Events::open_at(served.socket().await, "GET /v1/changes?presence=true").await;
    other.shutdown().await.unwrap();
    let (name, data) = events.next().await.unwrap();
    assert_eq!(
        (name.as_str(), &data["id"], &data["alive"]),
        ("presence", &json!(other.id()), &json!(false))
    );
    assert_eq!(served.get("/v1/overview").await.json()["absent"], 1);
}

#[tokio::test]
async fn changes_are_streamed_until_the_node_stops() {
    let (served, others) = Served::with_two_peers("").await;
    let mut events = Events::open(served.socket().await).await;
    served.node.revoke(revocation_of(&others[1])).await.unwrap();
    let change = json!({ "id": others[1].id(), "trusted": false });
    assert_eq!(events.next().await, Some(("change".into(), change)));

    timeout(PATIENCE, served.node.shutdown()).await.unwrap().unwrap();
    assert_eq!(events.next().await, None);
    assert!(tokio::net::TcpStream::connect(served.address).await.is_err());
    assert!(!served.folder.path().join("api.sock").exists());
}

#[tokio::test]
async fn a_reader_that_lags_is_told_and_gets_no_stale_change() {
    let (served, others) = Served::with_two_peers("").await;
    let mut events = Events::open(served.socket().await).await;
    // On this one thread nothing is sent while the loop runs.
    let policies = [policy("", &["other"]), policy("", &["app"])];
    for policy in policies.iter().cycle().take(1200) {
        served.node.set_policy(policy.clone()).unwrap();
    }
    assert_eq!(events.next().await, Some(("reset".into(), json!({ "why": "lagged" }))));
    served.node.revoke(revocation_of(&others[1])).await.unwrap();
    served.node.revoke(revocation_of(&others[0])).await.unwrap();
    for node in [&others[1], &others[0]] {
        assert_eq!(events.next().await.unwrap().1, json!({ "id": node.id(), "trusted": false }));
    }
}
