//! `inspect`, logs and the `[api]` table, with node processes.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use careful_whisper_node::membership::Consortium;
use rustix::process::Signal;
use serde_json::Value;

use crate::support::{Network, Ran, until};

fn inspect(network: &Network, node: u16, more: &[&str]) -> Ran {
    let address = format!("127.0.0.1:{}", network.port + node);
    network.command(&[&["inspect", &address], more].concat())
}

/// Writes `auditor.toml`: the network's policy, changed.
fn auditors_policy(network: &Network, change: impl FnOnce(String) -> String) {
    std::fs::copy(network.path("policy.toml"), network.path("auditor.toml")).unwrap();
    network.edit("auditor.toml", change);
}

#[test]
fn inspect_lists_the_network_or_says_why_it_cannot() {
    let network = Network::init(3, &["--platforms", "tdx"]);
    network.edit("node-0.toml", |text| format!("serve_observers = true\n{text}"));
    let running = network.start_trusting(3);

    let ran = inspect(&network, 0, &["--policy", "policy.toml", "--json"]);
    assert_eq!((ran.status, ran.stderr.as_str()), (0, ""));
    let listed = ran.json().as_array().unwrap().clone();
    assert_eq!(listed.len(), 3);
    for node in 0..3 {
        let id = network.id(node);
        let peer = listed.iter().find(|peer| peer["id"] == id).unwrap();
        assert!(peer["direct"] == (node == 0) && peer["emulated"] == true, "{peer}");
    }
    let table = inspect(&network, 0, &["--policy", "policy.toml"]).stdout;
    assert_eq!(table.matches("tdx (emulated)").count(), 3, "{table}");

    let ran = inspect(&network, 1, &["--policy", "policy.toml"]);
    assert_eq!((ran.status, ran.stdout.as_str()), (2, ""));
    assert!(ran.stderr.contains("serve_observers = true"), "{}", ran.stderr);

    auditors_policy(&network, |text| text.replace("vouch = true", "vouch = false"));
    let ran = inspect(&network, 0, &["--policy", "auditor.toml", "--json"]);
    assert_eq!((ran.status, ran.json().as_array().unwrap().len()), (0, 1));
    assert!(ran.stderr.contains("vouch = true"), "{}", ran.stderr);

    let mrtd = listed[0]["profile"]["claims"]["mrtd"].as_str().unwrap();
    auditors_policy(&network, |text| text.replace(mrtd, &"ab".repeat(48)));
    let ran = inspect(&network, 0, &["--policy", "auditor.toml", "--json"]);
    assert_eq!(ran.status, 1);
    assert!(ran.json()["reasons"][0].as_str().unwrap().contains("mrtd"), "{}", ran.stdout);

    auditors_policy(&network, |text| text.replacen("network = \"", "network = \"other-", 1));
    let ran = inspect(&network, 0, &["--policy", "auditor.toml"]);
    assert!(ran.status == 2 && ran.stderr.contains("networks differ"), "{}", ran.stderr);

    drop(running);
    let ran = inspect(&network, 0, &["--policy", "policy.toml"]);
    assert!(ran.status == 2 && ran.stderr.contains("cannot connect"), "{}", ran.stderr);
}

#[test]
fn inspect_reads_permissioned_and_hardened_networks_as_a_member() {
    for mode in ["permissioned", "hardened"] {
        let network = Network::init(2, &["--platforms", "tdx", "--mode", mode]);
        network.edit("node-0.toml", |text| format!("serve_observers = true\n{text}"));
        let consortium = |words: &[&'static str]| {
            [&["consortium"], words, &["--config", "consortium.toml"]].concat()
        };
        assert_eq!(network.command(&consortium(&["enrol", "auditor"])).status, 0);
        let _generator =
            (mode == "hardened").then(|| network.spawn(&consortium(&["serve"]), "generator.log"));
        let master = Consortium::open(network.path("consortium.toml")).unwrap().master_key();
        let master = master.to_string();
        let _running = network.start_trusting(2);

        let ran = inspect(&network, 0, &["--policy", "policy.toml"]);
        assert!(ran.status == 2 && ran.stderr.contains("--certificate"), "{}", ran.stderr);
        let flags = "--json --policy policy.toml --certificate auditor.pem --key auditor.key --authority consortium-ca.pem";
        let mut flags = Vec::from_iter(flags.split(' '));
        if mode == "hardened" {
            flags.extend(["--master-key", &master]);
        }
        let ran = inspect(&network, 0, &flags);
        assert_eq!((ran.status, ran.json().as_array().unwrap().len()), (0, 2), "{mode}");
    }
}

#[test]
fn json_logs_are_one_object_a_line_and_give_the_pages_address_and_warnings() {
    let network = Network::init(2, &["--platforms", "tdx", "--lifetime", "6s"]);
    auditors_policy(&network, |text| {
        let rule = "name = \"line\\nbreak \\u001b[2J \\\"quote\\\"\"\n#";
        text.replacen("name = ", rule, 1)
    });
    network.edit("node-0.toml", |text| {
        text.replace("policy.toml", "auditor.toml") + "\n[api]\nlisten = 0\n"
    });
    network.edit("node-1.toml", |text| text.replace("code = \"", "code = \"wrong "));
    let run = ["run", "--config", "node-0.toml", "--log-format", "json", "--log-level", "debug"];
    let mut node = network.spawn(&run, "node-0.log");
    let _rogue = network.start(1);
    until("the rogue is refused", || network.log(0).contains("refused a peer"));
    network.edit("auditor.toml", |text| format!("revocation_list_max_age = \"1h\"\n{text}"));
    node.signal(Signal::HUP);
    until("the list is missed", || network.log(0).contains("revoke --list"));

    let log = network.log(0);
    let address = log.split("http://").nth(1).unwrap().split('/').next().unwrap();
    assert!(address.starts_with("127.0.0.1:"), "{address}");
    let (mut stream, mut page) = (TcpStream::connect(address).unwrap(), String::new());
    stream.write_all(b"GET / HTTP/1.0\r\n\r\n").unwrap();
    stream.read_to_string(&mut page).unwrap();
    assert!(page.contains("<title>Careful Whisper</title>"), "{page}");

    node.signal(Signal::TERM);
    assert!(node.0.wait().unwrap().success());
    let lines: Vec<Value> = network.log(0).lines().map(|line| line.parse().expect(line)).collect();
    let message = |line: &Value| line["message"].as_str().unwrap_or("").to_owned();
    for line in &lines {
        assert!(line["timestamp"].is_string() && line["level"].is_string(), "{line}");
        assert!(!message(line).contains(char::is_control), "{line}");
    }
    let refusal = lines.iter().find(|line| message(line).starts_with("refused a peer")).unwrap();
    assert!(refusal["level"] == "WARN" && refusal["peer"].is_string(), "{refusal}");
    assert!(message(refusal).contains(r#"line\nbreak \u{1b}[2J "quote""#), "{refusal}");
    assert_eq!(lines.iter().filter(|line| line["what"] == "revocation_list").count(), 1);
    assert_eq!(message(lines.last().unwrap()), "node stopped");
}

#[test]
fn a_bad_or_taken_api_address_stops_the_node_with_advice() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port().to_string();
    for (listen, words) in [(&*port, "change `listen` under [api]"), ("\"all\"", "write true")] {
        let network = Network::init(1, &["--platforms", "tdx"]);
        network.edit("node-0.toml", |text| format!("{text}\n[api]\nlisten = {listen}\n"));
        let ran = network.ask(0, &["run"]);
        assert!(ran.status == 2 && ran.stderr.contains(words), "{}", ran.stderr);
    }
}
