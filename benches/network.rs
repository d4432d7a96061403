//! Whole networks on loopback, with emulated TEEs: the demo against its baseline, the spread of a
//! revocation, and a node's memory under a flood of connections.

#![allow(missing_docs, clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[allow(dead_code)]
#[path = "../crates/node/tests/node/support.rs"]
mod support;

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant, SystemTime};

use careful_whisper_node::{Node, Revocation, Target};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::Value;

const BINARY: &str = env!("CARGO_BIN_EXE_careful-whisper");

fn demo(args: &[&str]) -> Value {
    let output = Command::new(BINARY).args(["demo", "--json"]).args(args).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let number = |name: &str| report[name].as_f64().unwrap();
    println!(
        "demo {:<26} {:>7} pairs, {:>6.2} attestations a node, {:>6.1} MB, {:>6.2} s",
        args.join(" "),
        number("trusted_pairs"),
        number("attestations") / number("nodes"),
        number("bytes") / 1e6,
        number("seconds")
    );
    report
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn demos() {
    let seconds = |args: &[&str]| demo(args)["seconds"].as_f64().unwrap();
    let mut gossip: Vec<f64> = (0..3).map(|_| seconds(&["--nodes", "200"])).collect();
    let baseline = seconds(&["--nodes", "200", "--all-pairs"]);
    gossip.extend((0..2).map(|_| seconds(&["--nodes", "200"])));
    println!(
        "gossip, at its median, is {:.1} times as fast as all pairs",
        baseline / median(gossip)
    );
    demo(&["--nodes", "200", "--mode", "hardened"]);
    demo(&["--nodes", "1000"]);
}

async fn revocations() {
    const LIVE: usize = 200;
    let policy = support::policy("", &["app"]);
    let mut nodes: Vec<Node> = Vec::new();
    for _ in 0..LIVE + 5 {
        let node =
            support::builder("app", &policy, &Vec::from_iter(nodes.first())).start().await.unwrap();
        node.wait_until(|node| node.trusted_count() >= nodes.len()).await;
        nodes.push(node);
    }
    support::until("all trust each other", || support::all_trust(&nodes)).await;
    let mut times = Vec::new();
    while nodes.len() > LIVE {
        let revoked = nodes.pop().unwrap();
        let target = [Target::Node(revoked.id())];
        let revocation =
            Revocation::sign(&support::operator(), "test", target, false, SystemTime::now().into());
        let began = Instant::now();
        nodes[nodes.len() / 2].revoke(revocation.unwrap()).await.unwrap();
        for node in &nodes {
            node.wait_until(|node| !node.is_trusted(revoked.id())).await;
        }
        times.push(began.elapsed().as_secs_f64() * 1000.0);
        revoked.shutdown().await.unwrap();
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
    let worst = times.iter().copied().fold(0.0, f64::max);
    println!(
        "a revocation reaches {LIVE} nodes in {:.0} ms (median of 5; worst {worst:.0} ms)",
        median(times)
    );
}

fn flood() {
    let folder = tempfile::tempdir().unwrap();
    let command = |args: &[&str]| {
        let mut command = Command::new(BINARY);
        command.current_dir(&folder).args(args).stdout(Stdio::null()).stderr(Stdio::null());
        command
    };
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    assert!(
        command(&["init", ".", "--nodes", "1", "--port", &address.port().to_string()])
            .status()
            .unwrap()
            .success()
    );
    let mut node = command(&["run", "--config", "node-0.toml"]).spawn().unwrap();
    let answers = || command(&["status", "--config", "node-0.toml"]).status().unwrap().success();
    assert!((0..1000).any(|_| answers()));
    let peak = || {
        let status = std::fs::read_to_string(format!("/proc/{}/status", node.id())).unwrap();
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap().trim().to_owned()
    };
    let before = peak();
    let connect = |index: usize| {
        let mut stream = TcpStream::connect(address).unwrap();
        // Idle, junk, or most of a large TLS record. The node may have turned it away already.
        let record = [&b"\x16\x03\x01\x3f\xff"[..], &[1; 16_000]].concat();
        let _ = stream.write_all([&b""[..], b"junk junk junk", &record][index % 3]);
        stream
    };
    let _streams: Vec<TcpStream> = (0..1000).map(connect).collect();
    assert!(answers());
    println!(
        "a node's peak memory: {before} at rest, {} under 1,000 idle or garbage connections",
        peak()
    );
    node.kill().and_then(|()| node.wait()).unwrap();
}

fn main() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    demos();
    tokio::runtime::Runtime::new().unwrap().block_on(revocations());
    flood();
}
