//! A node with both listeners, and just enough HTTP to ask it things.

use std::net::{SocketAddr, TcpListener};
use std::process::{Output, Stdio};
use std::time::{Duration, SystemTime};

use careful_whisper_node::{Builder, Limits, Node, Revocation, Target};
use serde_json::Value;
use tempfile::TempDir;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio::time::timeout;

use crate::support::{PATIENCE, builder, network, operator, policy, until};

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    head: String,
    pub body: String,
}

impl Reply {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_else(|_| panic!("{self:?}"))
    }

    pub fn header(&self, name: &str) -> &str {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(": "));
        headers.find(|header| header.0 == name).map_or("", |header| header.1)
    }
}

pub async fn exchange(mut stream: impl AsyncRead + AsyncWrite + Unpin, request: &str) -> Reply {
    stream.write_all(request.as_bytes()).await.unwrap();
    let mut text = String::new();
    timeout(PATIENCE, stream.read_to_string(&mut text)).await.unwrap().unwrap();
    let (head, body) = text.split_once("\r\n\r\n").unwrap_or_else(|| panic!("{text:?}"));
    Reply { status: head[9..12].parse().unwrap(), head: head.into(), body: body.into() }
}

/// `line` is a method and a path.
pub fn request(line: &str, host: &str, body: &str) -> String {
    format!("{line} HTTP/1.0\r\nHost: {host}\r\nContent-Length: {}\r\n\r\n{body}", body.len())
}

pub struct Served {
    pub node: Node,
    pub address: SocketAddr,
    pub folder: TempDir,
}

impl Served {
    pub async fn start(builder: Builder) -> Self {
        Self::start_at(builder, "127.0.0.1:0").await
    }

    pub async fn start_at(builder: Builder, address: &str) -> Self {
        let (listener, folder) = (TcpListener::bind(address).unwrap(), TempDir::new().unwrap());
        let address = listener.local_addr().unwrap();
        let builder = builder.status_listener(listener).socket(folder.path().join("api.sock"));
        Self { node: builder.start().await.unwrap(), address, folder }
    }

    /// A node that has attested the first of two others, and knows the second only by gossip.
    pub async fn with_two_peers(top: &str) -> (Self, Vec<Node>) {
        let policy = policy(top, &["app"]);
        let others = network(2, &policy).await;
        let served = Self::start(builder("app", &policy, &[]).limits(unlinked())).await;
        served.node.meet(&others[0].addresses()[0]).await.unwrap();
        until("it trusts both", || served.node.trusted_count() == 2).await;
        (served, others)
    }

    pub async fn socket(&self) -> UnixStream {
        UnixStream::connect(self.folder.path().join("api.sock")).await.unwrap()
    }

    pub async fn port(&self) -> TcpStream {
        TcpStream::connect(self.address).await.unwrap()
    }

    pub async fn over_socket(&self, line: &str, body: &str) -> Reply {
        exchange(self.socket().await, &request(line, "node", body)).await
    }

    pub async fn over_tcp(&self, line: &str, body: &str) -> Reply {
        exchange(self.port().await, &request(line, &self.address.to_string(), body)).await
    }

    pub async fn get(&self, path: &str) -> Reply {
        self.over_socket(&format!("GET {path}"), "").await
    }
}

/// Limits under which a node dials nobody in the time that a test takes.
pub fn unlinked() -> Limits {
    let mut limits = Limits::default();
    (limits.links, limits.repair_interval) = (0, Duration::from_secs(86_400));
    (limits.attestations_per_minute, limits.timeout) = (u32::MAX, PATIENCE);
    limits
}

pub fn revocation_of(node: &Node) -> Revocation {
    let (targets, now) = ([Target::Node(node.id())], SystemTime::now().into());
    Revocation::sign(&operator(), node.policy().network(), targets, false, now).unwrap()
}

/// Runs a program with `input` on its standard input.
pub async fn pipe(command: &[&str], input: &str) -> Output {
    let mut child = tokio::process::Command::new(command[0])
        .args(&command[1..])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap_or_else(|error| panic!("cannot run {}: {error}", command[0]));
    child.stdin.take().unwrap().write_all(input.as_bytes()).await.unwrap();
    child.wait_with_output().await.unwrap()
}
