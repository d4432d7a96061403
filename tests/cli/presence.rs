//! Node processes that die, freeze, stop and move.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::Value;

use crate::support::{Network, Running, free_ports, until};

/// A service that answers each connection with its mark, once it has read a byte.
pub fn service(mark: u8) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().map(Result::unwrap) {
            std::thread::spawn(move || {
                while stream.read_exact(&mut [0]).and_then(|()| stream.write_all(&[mark])).is_ok() {
                }
            });
        }
    });
    port
}

pub fn exchange(stream: &mut TcpStream) -> std::io::Result<u8> {
    let mut mark = [0];
    stream.set_read_timeout(Some(Duration::from_secs(60)))?;
    stream.write_all(&mark)?;
    stream.read_exact(&mut mark).map(|()| mark[0])
}

/// The mark of the service behind a forward.
pub fn call(port: u16) -> std::io::Result<u8> {
    exchange(&mut TcpStream::connect(("127.0.0.1", port))?)
}

impl Network {
    pub fn expose(&self, node: usize, service: &str, port: u16, more: &str) {
        let table = format!("[[expose]]\nservice = \"{service}\"\nto = {port}\n{more}\n");
        self.edit(&format!("node-{node}.toml"), |text| text + &table);
    }

    pub fn forward(&self, node: usize, service: &str, port: u16, more: &str) {
        let table = format!(
            "[[forward]]\nservice = \"{service}\"\nlisten = {port}\nrules = \"app\"\n{more}\n"
        );
        self.edit(&format!("node-{node}.toml"), |text| text + &table);
    }

    fn peer(&self, node: usize, id: &str) -> Value {
        self.peers(node).into_iter().find(|peer| peer["id"] == id).unwrap()
    }
}

#[test]
fn a_stop_and_a_crash_are_told_apart_and_neither_changes_trust() {
    let network = Network::sealed(4, &[], "");
    network.expose(3, "db", 1, "");
    let mut nodes = network.launch(4);
    let (stopped, crashed) = (network.id(2), network.id(3));
    let before = network.peer(1, &crashed);
    assert_eq!((&before["services"][0], &before["policy_name"]), (&"db".into(), &"".into()));

    drop(nodes.pop());
    nodes[2].signal(Signal::TERM);
    until("both are missed", || (0..2).all(|node| network.live(node) == 1));
    for node in 0..2 {
        assert_eq!(network.peer(node, &stopped)["said_goodbye"], true);
        assert_eq!(network.peer(node, &crashed)["said_goodbye"], false);
        assert_eq!(network.status(node)["trusted"], 3);
        assert_eq!(network.metric(node, "absent_nodes{cause=\"lost\"}"), 1);
    }
    let listed = network.command(&["peers", "--config", "node-0.toml"]).stdout;
    assert!(listed.contains(" lost ") && listed.contains(" stopped "), "{listed}");

    let _back = network.start(3);
    until("it is back", || network.peer(1, &crashed)["alive"] == true);
}

/// A frozen process keeps its sockets open and answers nothing, as a VM that has lost power does.
#[test]
#[ignore = "waits for real timeouts; CI runs it"]
fn a_silent_node_is_absent_everywhere_within_30_seconds_and_no_live_node_ever_is() {
    const NODES: usize = 12;
    let network = Network::sealed(NODES as u16, &[], "");
    let nodes = network.launch(NODES);
    // The seed has the most links.
    let dead = network.id(0);
    nodes[0].signal(Signal::STOP);
    let began = Instant::now();
    until("all miss it", || {
        let peers = Vec::from_iter((1..NODES).flat_map(|node| network.peers(node)));
        assert!(peers.iter().all(|peer| peer["id"] == dead || peer["alive"] == true));
        peers.iter().filter(|peer| peer["alive"] == false).count() == NODES - 1
    });
    println!("all missed it after {:?}", began.elapsed());
    assert!(began.elapsed() < Duration::from_secs(30));
}

#[test]
#[ignore = "has a deadline, and so runs alone; CI runs it"]
fn six_silent_identities_hold_up_a_connection_for_less_than_2_seconds() {
    let (network, port) = (Network::sealed(8, &[], ""), free_ports(1));
    network.forward(0, "db", port, "");
    (1..8).for_each(|node| network.expose(node, "db", service(node as u8), ""));
    let nodes = network.launch(8);
    // The one in use goes too, and there is no time for any to be reported.
    let survivor = usize::from(call(port).unwrap()) % 7 + 1;
    let others = nodes.iter().enumerate().filter(|&(node, _)| node != 0 && node != survivor);
    others.for_each(|(_, running)| running.signal(Signal::STOP));
    let began = Instant::now();
    assert_eq!(usize::from(call(port).unwrap()), survivor);
    println!("connected after {:?}", began.elapsed());
    assert!(began.elapsed() < Duration::from_secs(2));
}

#[test]
#[ignore = "has a deadline, and so runs alone; CI runs it"]
fn a_node_that_moves_soon_after_its_attestation_is_reachable_within_5_seconds() {
    const CLIENTS: u16 = 9;
    let (network, ports) = (Network::sealed(CLIENTS + 1, &[], ""), free_ports(CLIENTS + 1));
    let server = usize::from(CLIENTS);
    (0..CLIENTS).for_each(|node| network.forward(node.into(), "db", ports + node, ""));
    network.expose(server, "db", service(7), "");
    let mut nodes: Vec<Running> = network.launch(server + 1);
    let id = network.id(server);

    drop(nodes.pop());
    let elsewhere = format!("127.0.0.1:{}", ports + CLIENTS);
    network.edit(&format!("node-{server}.toml"), |it| {
        it.replace(&network.address(server), &elsewhere)
    });
    let began = Instant::now();
    let _moved = network.start(server);
    until("all reach it", || (0..CLIENTS).all(|node| call(ports + node).is_ok()));
    println!("all reached it after {:?}", began.elapsed());
    assert!(began.elapsed() < Duration::from_secs(5));
    assert_eq!(network.peer(1, &id)["address"], elsewhere);
}
