//! Unmodified programs through a tunnel between node processes, and discovery by mDNS.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::support::{BINARY, Network, Ran, Running, finish, free_ports, until};

/// Node 0 exposes a port. Node 1, and node 2 with the wrong code, each forward one to it.
struct Tunnels {
    _nodes: Vec<Running>,
    network: Network,
    honest: u16,
    rogue: u16,
}

impl Tunnels {
    fn to(service: u16) -> Self {
        let (network, honest) = (Network::init(3, &["--platforms", "tdx"]), free_ports(2));
        let tables = [
            format!("[[expose]]\nto = {service}"),
            format!("[[forward]]\nlisten = {honest}"),
            format!(
                "[[forward]]\nlisten = {}\naddress = \"127.0.0.1:{}\"",
                honest + 1,
                network.port
            ),
        ];
        for (node, table) in tables.iter().enumerate() {
            network.edit(&format!("node-{node}.toml"), |text| {
                let text =
                    if node == 2 { text.replace("\ncode = \"", "\ncode = \"other ") } else { text };
                format!("{text}\n{table}\nservice = \"app\"\nrules = \"tdx nodes\"\n")
            });
        }
        let mut nodes = network.start_trusting(2);
        nodes.push(network.start(2));
        Self { _nodes: nodes, network, honest, rogue: honest + 1 }
    }

    fn assert_logs(&self, node: usize, text: &str) {
        until(&format!("node {node} logs {text:?}"), || self.network.log(node).contains(text));
    }

    /// The far side turned the rogue away, although the rogue was willing.
    fn assert_rogue_was_refused(&self) {
        self.assert_logs(0, "refused a tunnel");
        self.assert_logs(2, "it does not trust this node");
    }

    fn revoke_honest(&self) {
        assert_eq!(self.network.revoke(0, &["--node", &self.network.id(1)]).status, 0);
        self.assert_logs(0, "is not trusted: an operator has revoked it");
    }
}

fn assert_fails_soon(program: &mut Running) {
    until("the program ends", || program.0.try_wait().unwrap().is_some());
    assert!(!program.0.wait().unwrap().success());
}

fn redis_cli(port: u16, words: &[&str]) -> Command {
    let mut command = Command::new("redis-cli");
    command.args(["-h", "127.0.0.1", "-p", &port.to_string()]).args(words);
    command
}

#[test]
#[ignore = "needs Debian's redis-server and redis-tools"]
fn redis_works_for_a_trusted_node_until_it_is_revoked() {
    let (port, folder) = (free_ports(1), tempfile::tempdir().unwrap());
    let mut server = Command::new("redis-server");
    server.args(["--bind", "127.0.0.1", "--save", "", "--port", &port.to_string()]);
    let _server = Running(server.current_dir(&folder).stdout(Stdio::null()).spawn().unwrap());
    let ask = |port, words: &[&str]| finish(&mut redis_cli(port, words));
    until("redis answers", || ask(port, &["ping"]).stdout == "PONG\n");
    let tunnels = Tunnels::to(port);

    assert_eq!(ask(tunnels.honest, &["set", "colour", "green"]).stdout, "OK\n");
    assert_ne!(ask(tunnels.rogue, &["set", "colour", "red"]).status, 0);
    tunnels.assert_rogue_was_refused();
    for port in [port, tunnels.honest] {
        assert_eq!(ask(port, &["get", "colour"]).stdout, "green\n");
    }

    let mut waiting = redis_cli(tunnels.honest, &["blpop", "queue", "0"]);
    let mut waiting = Running(waiting.stderr(Stdio::null()).spawn().unwrap());
    let is_blocked = |count| {
        ask(port, &["info", "clients"]).stdout.contains(&format!("\nblocked_clients:{count}"))
    };
    until("the client waits", || is_blocked(1));
    tunnels.revoke_honest();
    assert_fails_soon(&mut waiting);
    until("redis loses the client", || is_blocked(0));
    assert_ne!(ask(tunnels.honest, &["ping"]).status, 0);
}

/// Serves a page with no stated length, which for `/endless` never ends. Counts connections.
fn web_server() -> (u16, Arc<AtomicUsize>) {
    let (listener, count) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::<AtomicUsize>::default());
    let found = (listener.local_addr().unwrap().port(), count.clone());
    std::thread::spawn(move || {
        let mut held: Vec<TcpStream> = Vec::new();
        for mut stream in listener.incoming().map(Result::unwrap) {
            count.fetch_add(1, SeqCst);
            let lines = BufReader::new(&stream).lines().map_while(Result::ok);
            let request: String = lines.take_while(|line| !line.is_empty()).collect();
            write!(stream, "HTTP/1.0 200 OK\r\n\r\n{}", page()).unwrap();
            held.extend(request.contains("/endless").then_some(stream));
        }
    });
    found
}

fn page() -> String {
    (0..100_000).map(|line| format!("{line}\n")).collect()
}

fn curl(port: u16, path: &str) -> Command {
    let mut command = Command::new("curl");
    command.args(["-q", "-sN", "--noproxy", "*", &format!("http://127.0.0.1:{port}{path}")]);
    command
}

#[test]
#[ignore = "needs curl"]
fn curl_works_for_a_trusted_node_and_sees_a_cut_download_as_failed() {
    let (port, connections) = web_server();
    let tunnels = Tunnels::to(port);
    let Ran { status, stdout, .. } = finish(&mut curl(tunnels.honest, "/"));
    assert!(status == 0 && stdout == page());
    assert_ne!(finish(&mut curl(tunnels.rogue, "/")).status, 0);
    tunnels.assert_rogue_was_refused();
    assert_eq!(connections.load(SeqCst), 1);

    let (saved, length) = (tunnels.network.path("download"), stdout.len() as u64);
    let mut download = curl(tunnels.honest, "/endless");
    let mut download = Running(download.stdout(File::create(&saved).unwrap()).spawn().unwrap());
    until("the download is under way", || fs::metadata(&saved).unwrap().len() == length);
    tunnels.revoke_honest();
    assert_fails_soon(&mut download);
}

/// A network namespace, deleted when dropped.
struct Namespace(String);

fn ip(arguments: &str) {
    let ran = finish(Command::new("ip").args(arguments.split(' ')));
    assert_eq!(ran.status, 0, "ip {arguments}: {}", ran.stderr);
}

impl Namespace {
    fn new(side: &str) -> Self {
        let name = format!("careful-whisper-{}-{side}", std::process::id());
        ip(&format!("netns add {name}"));
        Self(name)
    }

    fn start(&self, network: &Network, node: usize) -> Running {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.0, BINARY, "run", "--config"]);
        let log = File::create(network.path(&format!("node-{node}.log"))).unwrap();
        let running = command.arg(network.path(&format!("node-{node}.toml"))).stderr(log).spawn();
        let running = Running(running.unwrap());
        until("the node answers", || network.ask(node, &["status"]).status == 0);
        running
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        let _ = Command::new("ip").args(["netns", "delete", &self.0]).status();
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn nodes_without_seeds_find_their_own_network_by_mdns() {
    // Two namespaces joined by one cable, so that no packet reaches a real interface.
    let sides = ["a", "b"].map(Namespace::new);
    ip(&format!(
        "-n {} link add name cable type veth peer name cable netns {}",
        sides[0].0, sides[1].0
    ));
    for (index, Namespace(name)) in sides.iter().enumerate() {
        ip(&format!("-n {name} address add 192.0.2.{}/24 dev cable", index + 1));
        ip(&format!("-n {name} link set dev cable up"));
    }
    let network = Network::init(5, &["--platforms", "tdx"]);
    let policy = fs::read_to_string(network.path("policy.toml")).unwrap();
    fs::write(network.path("other.toml"), policy.replace("\"emulated\"", "\"other\"")).unwrap();
    let (first, second, rogue, foreign, silent) = (0, 1, 2, 3, 4);
    for node in 0..5 {
        network.edit(&format!("node-{node}.toml"), |text| {
            let lines = text.lines().filter(|line| !line.starts_with("seeds"));
            let text = lines.collect::<Vec<_>>().join("\n");
            let text =
                text.replace("127.0.0.1", if node == first { "192.0.2.1" } else { "0.0.0.0" });
            match node {
                2 => format!("mdns = true\n{}", text.replace("\ncode = \"", "\ncode = \"other ")),
                3 => format!("mdns = true\n{}", text.replace("policy.toml", "other.toml")),
                4 => text,
                _ => format!("mdns = true\n{text}"),
            }
        });
    }
    let _running = [first, foreign, silent, rogue, second]
        .map(|node| sides[usize::from(node != first)].start(&network, node));
    let ids = [first, second].map(|node| network.id(node));
    until("two nodes trust each other", || {
        network.trusts(first, &ids[1]) && network.trusts(second, &ids[0])
    });
    until("the rogue is found and refused", || network.log(first).contains("refused a peer"));
    assert_eq!(network.status(first)["trusted"], 1);
    assert_eq!(network.status(silent)["attestations_verified"], 0);
    assert!(!network.log(foreign).contains("mDNS"), "{}", network.log(foreign));
}
