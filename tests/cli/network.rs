//! `demo`, `init`, `run` and the commands that talk to a node, as separate processes.

use std::fs;
use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rustix::process::Signal;

use crate::support::*;

fn demo(args: &[&str]) -> serde_json::Value {
    let ran = finish(Command::new(BINARY).args(["demo", "--json"]).args(args));
    assert_eq!(ran.status, 0, "{}{}", ran.stdout, ran.stderr);
    ran.json()
}

#[test]
fn the_demo_joins_every_platform_and_refuses_the_rogue() {
    let report = demo(&["--nodes", "14", "--platforms", "sev-snp,tdx,sgx,nitro,cca,tpm,azure"]);
    assert_eq!((&report["trusted_pairs"], &report["rogue_trusted_by"]), (&182.into(), &0.into()));
    assert!(report["attestations"].as_u64().unwrap() <= 42, "{report}");
    assert!(report["rogue_reasons"][0].as_str().unwrap().contains("measurement: expected"));
    assert_eq!(demo(&["--nodes", "6", "--all-pairs"])["attestations"], 30);
}

#[test]
#[ignore = "takes a while in a debug build; CI runs it"]
fn two_hundred_nodes_fit_a_hard_limit_of_1024_files() {
    let script = "ulimit -n 1024 && exec \"$0\" demo --nodes 200 --json";
    let report = finish(Command::new("sh").args(["-c", script, BINARY])).json();
    assert_eq!(
        (&report["trusted_pairs"], &report["rogue_trusted_by"]),
        (&39_800.into(), &0.into())
    );
    assert!(report["attestations"].as_u64().unwrap() <= 600, "{report}");
}

#[test]
fn a_newcomer_trusts_a_dead_node_that_it_never_met() {
    let network = Network::init(6, &[]);
    let mut running = network.start_trusting(5);
    let dead = network.id(3);
    drop(running.remove(3));
    let _sixth = network.start(5);
    until("it trusts all five", || network.status(5)["trusted"] == 5);
    assert!(network.status(5)["attestations_verified"].as_u64().unwrap() <= 2);
    assert!(network.trusts(5, &dead[..10].to_uppercase()));
    let peers = network.ask(5, &["peers"]).json();
    let peer = peers.as_array().unwrap().iter().find(|peer| peer["id"] == dead).unwrap();
    assert_eq!(
        (&peer["direct"], &peer["emulated"], &peer["platform"]),
        (&false.into(), &true.into(), &"sev-snp".into())
    );
    assert!(!network.trusts(5, &"ab".repeat(32)));
    assert_eq!(network.ask(5, &["check", "not/hex"]).status, 2);
    let mode = |name| fs::metadata(network.path(name)).unwrap().permissions().mode() & 0o777;
    assert_eq!(
        ["node-5.sock", "operator.key", "node-5/store.redb", "node-5"].map(mode),
        [0o600, 0o600, 0o600, 0o700]
    );
}

#[test]
fn a_node_with_the_wrong_code_is_refused_and_check_says_why() {
    let network = Network::init(2, &["--platforms", "tdx"]);
    network.edit("node-1.toml", |text| text.replace("code = \"demo\"", "code = \"other\""));
    let _running = [network.start(0), network.start(1)];
    until("it is refused", || network.log(1).contains("a peer refused this node"));
    let ran = network.command(&["check", &network.id(1), "--config", "node-0.toml"]);
    assert_eq!(ran.status, 1);
    assert!(ran.stdout.contains("rule \"tdx nodes\": mrtd: expected "), "{}", ran.stdout);
}

#[test]
fn mistakes_get_a_message_that_says_what_to_do() {
    let network = Network::init(1, &[]);
    let good = fs::read_to_string(network.path("node-0.toml")).unwrap();
    let fails = |args: &[&str], words: &str| {
        let ran = network.ask(0, args);
        assert!(
            ran.status == 2 && ran.stdout.is_empty() && ran.stderr.contains(words),
            "{}: {}",
            ran.status,
            ran.stderr
        );
    };
    fails(&["status"], "start it with `careful-whisper run");
    let busy = TcpListener::bind(("127.0.0.1", network.port)).unwrap();
    fails(&["run"], "stop the program that has this port");
    drop(busy);
    let on_hardware = good[..good.find("[emulated]").unwrap()].to_owned();
    for (config, words) in [
        (
            good.replace("seeds =", "seed ="),
            "line 6: unknown key `seed`; the nearest known is `seeds`",
        ),
        (good.replace("listen = \"127.0.0.1:", "listen = \""), "is not an address"),
        (good.replace("policy.toml", "nowhere.toml"), "cannot read nowhere.toml"),
        (format!("verify = [\"txd\"]\n{good}"), "the nearest known is `tdx`"),
        (format!("{good}[limits]\nhandshakes = 0"), "limits.handshakes must be 1 or more"),
        (format!("platform = \"nitro\"\n{on_hardware}"), "/dev/nsm"),
    ] {
        fs::write(network.path("node-0.toml"), config).unwrap();
        fails(&["run"], words);
    }
    let again = network.command(&["init", "."]);
    assert!(again.status == 2 && again.stderr.contains("overwrites nothing"));
}

#[test]
fn files_saved_on_windows_work_as_they_are() {
    let network = Network::init(2, &[]);
    for name in ["node-1.toml", "policy.toml", "operator.key"] {
        let text = format!(
            "\u{feff}{}",
            fs::read_to_string(network.path(name)).unwrap().replace('\n', "\r\n")
        );
        fs::write(
            network.path(name),
            Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes)),
        )
        .unwrap();
    }
    let _running = network.start_trusting(2);
    assert_eq!(
        network.revoke(1, &["--node", &format!(" 0x{} ", network.id(0).to_uppercase())]).status,
        0
    );
    assert_eq!(network.status(1)["trusted"], 0);
}

#[test]
fn sighup_judges_the_table_again_and_a_bad_file_changes_nothing() {
    let network = Network::init(2, &["--platforms", "sev-snp,tdx"]);
    let mut running = network.start_trusting(2);
    let good = fs::read_to_string(network.path("policy.toml")).unwrap();
    let reload = |policy: String, words: &str| {
        let seen = network.log(0).matches(words).count();
        fs::write(network.path("policy.toml"), policy).unwrap();
        running[0].signal(Signal::HUP);
        until(words, || network.log(0).matches(words).count() > seen);
        network.status(0)["trusted"].clone()
    };
    assert_eq!(
        reload(format!("{good}vuoch = true"), "the old policy stays in force: policy.toml: line"),
        1
    );
    assert_eq!(network.command(&["policy", "check", "policy.toml"]).status, 1);
    assert_eq!(reload(format!("{good}[[deny]]\nplatform = \"tdx\""), "policy reloaded"), 0);
    assert_eq!(reload(good, "policy reloaded"), 1);
    assert_eq!(network.command(&["policy", "check", "policy.toml"]).status, 0);
    running[0].signal(Signal::TERM);
    assert!(running[0].0.wait().unwrap().success() && !network.path("node-0.sock").exists());
}

#[test]
fn a_signed_policy_needs_its_signature_and_a_rising_version() {
    let network = Network::init(1, &[]);
    let key = network.command(&["keygen", "operator.key"]).stdout;
    network.edit("node-0.toml", |text| format!("policy_keys = \"{}\"\n{text}", key.trim()));
    let sign = || {
        assert_eq!(
            network.command(&["policy", "sign", "policy.toml", "--key", "operator.key"]).status,
            0
        )
    };
    assert!(network.ask(0, &["run"]).stderr.contains("not signed"));
    sign();
    assert!(network.ask(0, &["run"]).stderr.contains("add network = \"emulated\""));
    network.edit("node-0.toml", |text| format!("network = 'live'\nverify = 'sev-snp'\n{text}"));
    assert!(network.ask(0, &["run"]).stderr.contains("this node is in \"live\""));
    network.edit("node-0.toml", |text| text.replace("'live'", "'emulated'"));
    let first = fs::read_to_string(network.path("policy.toml")).unwrap();
    let running = network.start(0);
    let reload = |words: &str| {
        running.signal(Signal::HUP);
        until(words, || network.log(0).contains(words));
    };
    network.edit("policy.toml", |text| text.replace("\"1h\"", "\"2h\""));
    reload("changed after signing");
    sign();
    reload("has version 1, and this node needs 2");
    network.edit("policy.toml", |text| text.replace("version = 1", "version = 2"));
    sign();
    reload("policy reloaded");
    drop(running);
    fs::write(network.path("policy.toml"), first).unwrap();
    assert!(network.ask(0, &["run"]).stderr.contains("has version 1, and this node needs 2"));
}

#[test]
fn saved_evidence_verifies_and_its_machine_and_code_can_be_revoked() {
    let network = Network::init(3, &[]);
    let _running = network.start_trusting(3);
    assert_eq!(network.ask(2, &["attest", "--out", "saved"]).status, 0);
    let verify = ["verify", "saved/evidence.bin", "--endorsements", "saved/endorsements", "--json"];
    assert_eq!(network.command(&verify).json()["verdict"], "reject");
    let verified = network.command(&[&verify[..], &["--policy", "policy.toml"]].concat()).json();
    assert_eq!(verified["verdict"], "accept");
    let claim = |name: &str| verified["claims"][name].as_str().unwrap();
    assert_eq!(network.revoke(0, &["--hardware", claim("chip_id")]).status, 0);
    until("the machine is revoked", || network.status(1)["trusted"] == 1);
    assert!(network.trusts(1, &network.id(0)));
    assert_eq!(network.revoke(0, &["--measurement", &claim("measurement")[..12]]).status, 2);
    assert_eq!(network.revoke(0, &["--measurement", claim("measurement")]).status, 0);
    assert_eq!(network.status(0)["trusted"], 0);
    until("the code is revoked everywhere", || network.status(1)["trusted"] == 0);
}

#[test]
fn a_policy_that_requires_a_list_trusts_nobody_until_one_is_signed() {
    let network = Network::init(2, &[]);
    network.edit("policy.toml", |text| format!("revocation_list_max_age = \"1h\"\n{text}"));
    let _running = [network.start(0), network.start(1)];
    assert!(network.ask(0, &["check", &network.id(1)]).stdout.contains("revoke --list"));
    assert_eq!(network.revoke(0, &["--node", &"ab".repeat(32)]).status, 0);
    assert_eq!(network.revoke(0, &["--list"]).json()["targets"].as_array().unwrap().len(), 1);
    until("both trust each other", || (0..2).all(|node| network.status(node)["trusted"] == 1));
}

#[test]
fn a_list_does_not_adopt_another_keys_revocation() {
    let network = Network::init(2, &[]);
    let stranger = network.command(&["keygen", "stranger.key"]).stdout;
    let policy = fs::read_to_string(network.path("policy.toml")).unwrap();
    let operators = policy.lines().find(|line| line.starts_with("operators")).unwrap();
    let lax =
        policy.replace(operators, &operators.replace(']', &format!(", '{}']", stranger.trim())));
    fs::write(network.path("lax.toml"), lax).unwrap();
    network.edit("node-0.toml", |text| text.replace("policy.toml", "lax.toml"));
    let _running = network.start_trusting(2);
    let victim = "ab".repeat(32);
    assert_eq!(network.ask(0, &["revoke", "--key", "stranger.key", "--node", &victim]).status, 0);
    until("the other node holds it", || network.status(1)["revocations"] == 1);
    // Node 0 reports it as an operator's, and node 1 only relays it.
    for node in [0, 1] {
        assert_eq!(network.revoke(node, &["--list"]).json()["targets"], serde_json::json!([]));
    }
}

#[test]
fn a_damaged_store_is_set_aside_and_the_node_rejoins_with_a_new_identity() {
    let network = Network::init(2, &[]);
    let mut running = network.start_trusting(2);
    let id = network.id(1);
    running.pop();
    fs::write(network.path("node-1/store.redb"), "damaged").unwrap();
    let _again = network.start(1);
    until("it has rejoined", || network.trusts(1, &network.id(0)));
    // The key was in the store, as it is on hardware.
    assert_ne!(network.id(1), id);
    assert_eq!(fs::read(network.path("node-1/store.redb.aside-1")).unwrap(), b"damaged");
}

#[test]
#[ignore = "takes a minute; CI runs it"]
fn no_acknowledged_revocation_is_lost_to_a_hundred_kills() {
    let network = Network::init(2, &[]);
    let mut running = network.start_trusting(2);
    let peer = network.id(1);
    running[0].signal(Signal::TERM);
    running[0].0.wait().unwrap();
    running.clear();
    let (mut acknowledged, mut next, mut random) = (Vec::new(), 0, 1_u64);
    for round in 0..100 {
        random =
            random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        // Every fourth kill comes during start-up, while the store is being opened or repaired.
        let node = if round % 4 == 3 {
            network.spawn(&["run", "--config", "node-0.toml"], "node-0.log")
        } else {
            network.start(0)
        };
        let killed = AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                std::thread::sleep(Duration::from_micros((random >> 33) % 200_000));
                node.signal(Signal::KILL);
                killed.store(true, Ordering::Relaxed);
            });
            while !killed.load(Ordering::Relaxed) {
                next += 1;
                let id = format!("{next:064x}");
                acknowledged
                    .extend((network.revoke(0, &["--node", &id]).status == 0).then_some(id));
            }
        });
    }
    let _last = network.start(0);
    println!("{} of {next} revocations were acknowledged", acknowledged.len());
    assert!(
        acknowledged.len() >= 20 && !network.log(0).contains("cannot be used"),
        "{}",
        network.log(0)
    );
    for id in &acknowledged {
        assert_eq!(
            network.ask(0, &["check", id]).json()["reasons"][0],
            "an operator has revoked it"
        );
    }
    assert!(network.trusts(0, &peer));
}

#[test]
fn a_thousand_idle_or_garbage_connections_do_not_stop_a_node_serving_its_peers() {
    let network = Network::init(3, &[]);
    let running = network.start_trusting(3);
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit { current: limit.maximum, ..limit },
    )
    .unwrap();
    let flood = |index: usize| {
        let mut stream = TcpStream::connect(("127.0.0.1", network.port)).unwrap();
        // The node may have turned it away already.
        let _ = stream.write_all(
            [&b""[..], b"GET / HTTP/1.1\r\n\r\n", b"\x16\x03\x01\x3f\xff\x01"][index % 3],
        );
        stream
    };
    let _flood: Vec<TcpStream> = (0..1000).map(flood).collect();
    until("it turns connections away", || {
        network.log(0).contains("limits.handshakes_per_source is reached")
    });
    // Each connection that it holds is a file, and has a bounded buffer.
    let held = fs::read_dir(format!("/proc/{}/fd", running[0].0.id())).unwrap().count();
    assert!(held < 100, "{held}");
    let revoked = network.id(2);
    assert_eq!(network.revoke(0, &["--node", &revoked]).status, 0);
    until("its peer hears from it", || !network.trusts(1, &revoked));
    assert!(network.trusts(0, &network.id(1)) && network.status(0)["links"] != 0);
}
