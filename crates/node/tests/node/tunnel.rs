//! Tunnels and application TLS, between emulated nodes on loopback.

mod application;
mod dead_peers;
mod limits;
mod members;
mod rego;
mod routing;
mod settings;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::SystemTime;

use careful_whisper_node::tunnel::{Admit, Expose, Forward};
use careful_whisper_node::{Builder, Node, Revocation, Target};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use crate::support::{PATIENCE, builder, operator, policy, until};

/// A service that sends its mark, echoes, and says "bye" once the client has finished.
struct Echo {
    address: SocketAddr,
    accepted: Arc<AtomicUsize>,
    broken: Arc<AtomicUsize>,
}

impl Echo {
    async fn start(mark: u8) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let echo = Self {
            address: listener.local_addr().unwrap(),
            accepted: Arc::default(),
            broken: Arc::default(),
        };
        let (accepted, broken) = (echo.accepted.clone(), echo.broken.clone());
        tokio::spawn(async move {
            while let Ok((mut stream, _)) = listener.accept().await {
                accepted.fetch_add(1, SeqCst);
                let broken = broken.clone();
                tokio::spawn(async move {
                    let (mut reader, mut writer) = stream.split();
                    let serve = async {
                        writer.write_u8(mark).await?;
                        tokio::io::copy(&mut reader, &mut writer).await?;
                        writer.write_all(b"bye").await
                    };
                    broken.fetch_add(serve.await.is_err().into(), SeqCst);
                });
            }
        });
        echo
    }

    fn exposed(&self, admit: Admit) -> Expose {
        Expose::new("echo", self.address.into(), admit)
    }
}

fn forward(admit: Admit) -> Forward {
    Forward::new("echo", "127.0.0.1:0".parse().unwrap(), admit)
}

fn forward_to(server: &Node) -> Forward {
    forward(Admit::node(server.id())).address(server.addresses()[0].clone())
}

async fn start(builder: Builder) -> Node {
    builder.start().await.unwrap()
}

/// A connection through the node's first forward, and the mark of the service that answered.
async fn open(client: &Node) -> io::Result<(TcpStream, u8)> {
    let mut stream = TcpStream::connect(client.forwards()[0]).await?;
    let mark = timeout(PATIENCE, stream.read_u8()).await.unwrap()?;
    Ok((stream, mark))
}

async fn assert_refused(client: &Node) {
    assert_eq!(open(client).await.unwrap_err().kind(), io::ErrorKind::ConnectionReset);
}

async fn assert_echoes(stream: &mut TcpStream) {
    stream.write_u8(42).await.unwrap();
    assert_eq!(timeout(PATIENCE, stream.read_u8()).await.unwrap().unwrap(), 42);
}

async fn assert_cut(mut stream: TcpStream) {
    let error = timeout(PATIENCE, stream.read_u8()).await.unwrap().unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::ConnectionReset);
}

async fn revoke(at: &Node, whom: &Node) {
    let (targets, now) = ([Target::Node(whom.id())], SystemTime::now().into());
    at.revoke(Revocation::sign(&operator(), "test", targets, false, now).unwrap()).await.unwrap();
}

fn attestations(nodes: [&Node; 2]) -> [u64; 2] {
    nodes.map(|node| node.status().attestations_verified)
}

/// A service, its node and a client's node. They meet only for tunnels, and pass on no news.
async fn pair(top: &str) -> (Echo, Node, Node) {
    let (echo, policy) = (Echo::start(0).await, policy(top, &["app"]));
    let server =
        start(builder("app", &policy, &[]).without_gossip().expose(echo.exposed(Admit::trusted())))
            .await;
    let client =
        start(builder("app", &policy, &[]).without_gossip().forward(forward_to(&server))).await;
    (echo, server, client)
}

#[tokio::test]
async fn megabytes_pass_both_ways_and_the_answer_follows_a_half_close() {
    let (_echo, _server, client) = pair("").await;
    let (mut reader, mut writer) = open(&client).await.unwrap().0.into_split();
    let sent: Vec<u8> = (0..8_000_000_u32).map(|at| (at % 251) as u8).collect();
    let mut received = Vec::new();
    let send = async {
        writer.write_all(&sent).await?;
        writer.shutdown().await
    };
    let both = async { tokio::try_join!(send, reader.read_to_end(&mut received)) };
    timeout(PATIENCE, both).await.unwrap().unwrap();
    assert!(received == [&sent[..], b"bye"].concat());
}

#[tokio::test]
async fn the_service_can_finish_first_and_go_on_reading() {
    let (listener, policy) =
        (TcpListener::bind("127.0.0.1:0").await.unwrap(), policy("", &["app"]));
    let expose = Expose::new("echo", listener.local_addr().unwrap().into(), Admit::trusted());
    let server = start(builder("app", &policy, &[]).expose(expose)).await;
    let client = start(builder("app", &policy, &[]).forward(forward_to(&server))).await;
    let mut near = TcpStream::connect(client.forwards()[0]).await.unwrap();
    let (mut far, _) = timeout(PATIENCE, listener.accept()).await.unwrap().unwrap();
    far.shutdown().await.unwrap();
    assert_eq!(timeout(PATIENCE, near.read(&mut [0])).await.unwrap().unwrap(), 0);
    near.write_u8(7).await.unwrap();
    assert_eq!(timeout(PATIENCE, far.read_u8()).await.unwrap().unwrap(), 7);
}

#[tokio::test]
async fn strangers_attest_once_however_many_connections_come() {
    let (echo, server, client) = pair("").await;
    let burst = futures_util::future::join_all((0..100).map(|_| open(&client))).await;
    assert!(burst.iter().all(Result::is_ok));
    assert_eq!((attestations([&server, &client]), echo.accepted.load(SeqCst)), ([1, 1], 100));
}

#[tokio::test]
async fn a_node_with_the_wrong_code_never_reaches_the_service() {
    let (echo, server, _) = pair("").await;
    let rogue =
        start(builder("rogue", &policy("", &["app", "rogue"]), &[]).forward(forward_to(&server)))
            .await;
    assert_refused(&rogue).await;
    assert!(rogue.is_trusted(server.id()));
    assert_eq!((server.refusals()[0].id, echo.accepted.load(SeqCst)), (rogue.id(), 0));
}

#[tokio::test]
async fn a_server_with_the_wrong_code_is_never_asked_for_the_service() {
    let (echo, lax) = (Echo::start(0).await, policy("", &["app", "rogue"]));
    let rogue = start(builder("rogue", &lax, &[]).expose(echo.exposed(Admit::trusted()))).await;
    let client =
        start(builder("app", &policy("", &["app"]), &[]).forward(forward_to(&rogue))).await;
    assert_refused(&client).await;
    assert!(rogue.is_trusted(client.id()));
    assert_eq!(echo.accepted.load(SeqCst), 0);
}

#[tokio::test]
async fn a_revocation_at_either_end_resets_both_applications() {
    for at_server in [true, false] {
        let (echo, server, client) = pair("").await;
        let (mut stream, _) = open(&client).await.unwrap();
        assert_echoes(&mut stream).await;
        if at_server {
            revoke(&server, &client).await
        } else {
            revoke(&client, &server).await
        }
        assert_cut(stream).await;
        until("the service sees the cut", || echo.broken.load(SeqCst) == 1).await;
        assert_refused(&client).await;
        assert_eq!(echo.accepted.load(SeqCst), 1);
    }
}

#[tokio::test]
async fn expiry_cuts_a_tunnel_and_the_next_attests_again() {
    let (_echo, server, client) = pair("lifetime = \"5s\"").await;
    assert_cut(open(&client).await.unwrap().0).await;
    let before = attestations([&server, &client]);
    open(&client).await.unwrap();
    assert_ne!(attestations([&server, &client]), before);
}

#[tokio::test]
async fn stopping_a_node_resets_its_tunnels_and_frees_its_port() {
    let (_echo, _server, client) = pair("").await;
    let (stream, _) = open(&client).await.unwrap();
    client.shutdown().await.unwrap();
    assert_cut(stream).await;
    TcpListener::bind(client.forwards()[0]).await.unwrap();
}
