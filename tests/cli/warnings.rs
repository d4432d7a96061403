//! Nothing fails silently: what is amiss shows in the log, in `status` and to probes.

use std::fs;
use std::process::Command;
use std::time::Duration;

use crate::support::{Network, finish, until};

const GHOST: &str = "5f5f5f5f5f5f5f5f5f5f5f5f5f5f5f5f5f5f5f5f5f5f5f5f5f5f5f5f5f5f5f5f";

#[track_caller]
fn assert_warns(network: &Network, node: usize, words: &str) {
    let (log, report) = (network.log(node), network.report(node));
    assert!(log.contains(words), "{words:?} is not in the log:\n{log}");
    assert!(report.contains(words), "{words:?} is not in the status:\n{report}");
}

#[test]
fn the_daemon_gives_every_warning_that_policy_check_gives() {
    let network = Network::init(1, &[]);
    let whole = fs::read_to_string(network.path("policy.toml")).unwrap();
    let mut node = network.start(0);
    network.edit("policy.toml", |text| text.split_once("measurement =").unwrap().0.into());
    let checked = network.command(&["policy", "check", "policy.toml", "--json"]).json();
    let warnings = checked["warnings"].as_array().unwrap();
    assert_eq!(warnings.len(), 2);
    let assert_all =
        || warnings.iter().for_each(|warning| assert_warns(&network, 0, warning.as_str().unwrap()));
    network.reload(0, &node);
    assert_all();

    drop(node);
    fs::remove_file(network.path("node-0.log")).unwrap();
    node = network.start(0);
    assert_all();

    network.edit("policy.toml", |_| whole);
    network.reload(0, &node);
    assert!(!network.report(0).contains("warning"), "{}", network.report(0));
}

#[test]
fn a_failed_reload_and_a_tunnels_lost_rule_stand_as_warnings_until_they_are_mended() {
    let network = Network::init(1, &["--platforms", "tdx"]);
    let expose = "[[expose]]\nservice = \"db\"\nto = 1\nrules = \"tdx nodes\"\n";
    network.edit("node-0.toml", |text| text + expose);
    let good = fs::read_to_string(network.path("policy.toml")).unwrap();
    let node = network.start(0);
    for (from, to, warning) in [
        ("lifetime =", "life =", "the old policy stays in force"),
        ("tdx nodes", "renamed", "[[expose]] \"db\": the policy has no allow rule \"tdx nodes\""),
    ] {
        network.edit("policy.toml", |_| good.replace(from, to));
        network.reload(0, &node);
        assert_warns(&network, 0, warning);
        network.edit("policy.toml", |_| good.clone());
        network.reload(0, &node);
        assert!(!network.report(0).contains("warning"), "{}", network.report(0));
    }
}

#[test]
fn revocations_that_lapse_with_their_key_are_named_and_can_be_signed_again() {
    let network = Network::init(2, &["--platforms", "tdx"]);
    let mut nodes = network.start_trusting(2);
    let revoked = network.id(1);
    assert_eq!(network.revoke(0, &["--node", &revoked]).status, 0);
    let old_key = network.revoke(0, &["--node", GHOST]).json()["signer"].clone();
    let old_key = old_key.as_str().unwrap();
    let new_key = network.command(&["keygen", "new.key"]).stdout;
    network.edit("policy.toml", |text| text.replace(old_key, new_key.trim()));
    network.reload(0, &nodes[0]);
    assert_warns(&network, 0, &format!("node {revoked}"));
    assert_warns(&network, 0, &format!("revoke --reissue {old_key}"));

    nodes.remove(0);
    nodes.push(network.start(0));
    assert!(network.report(0).contains(&format!("node {GHOST}")));
    let states = || {
        let listed = network.ask(0, &["revocations"]).json();
        Vec::from_iter(listed.as_array().unwrap().iter().map(|one| one["state"].clone()))
    };
    assert_eq!(states(), ["lapsed", "lapsed"]);

    let ran = network.ask(0, &["revoke", "--reissue", old_key, "--key", "new.key"]);
    assert_eq!((ran.status, ran.json()["targets"].as_array().unwrap().len()), (0, 2));
    assert_eq!(states(), ["replaced", "replaced", "in_force"]);
    assert!(!network.trusts(0, &revoked) && !network.report(0).contains("--reissue"));
    let unknown = network.ask(0, &["revoke", "--reissue", GHOST, "--key", "new.key"]);
    assert!(unknown.status == 2 && unknown.stderr.contains("no revocation"), "{}", unknown.stderr);
}

#[test]
fn a_revoked_node_is_told_so_and_stops_dialling() {
    for (mode, flag) in [("open", "--node"), ("open", "--hardware"), ("permissioned", "--member")] {
        let network = Network::init(2, &["--platforms", "tdx", "--mode", mode, "--lifetime", "6s"]);
        let mut nodes = network.start_trusting(2);
        let member = ["consortium", "id", "member-1.pem", "--config", "consortium.toml"];
        let target = match flag {
            "--node" => network.id(1),
            "--member" => network.command(&member).stdout,
            _ => network.ask(0, &["peers"]).json()[0]["hardware"].as_str().unwrap().into(),
        };
        // It is down at the time, so no link brings it the news.
        nodes.pop();
        assert_eq!(network.revoke(0, &[flag, target.trim()]).status, 0);
        nodes.push(network.start(1));
        until("it says so", || network.report(1).contains("an operator has revoked this node"));
        assert_warns(&network, 1, "an operator has revoked this node");
        assert_eq!(network.get(1, "/readyz").0, 503);

        // With this lifetime a node that has no link dials about once a second.
        let peer = format!("address={}", network.status(0)["addresses"][0].as_str().unwrap());
        let dials = || network.log(1).matches(&peer).count();
        until("it has stopped dialling", || {
            let before = dials();
            std::thread::sleep(Duration::from_secs(3));
            dials() == before
        });
    }
}

#[test]
fn retired_profiles_is_not_zero_while_trust_rests_on_an_image_that_has_been_replaced() {
    let network = Network::init(3, &["--platforms", "sev-snp"]);
    network.edit("node-0.toml", |text| text.replace("\ncode = \"", "\ncode = \"old "));
    assert_eq!(network.ask(0, &["attest", "--out", "old"]).status, 0);
    let shown = {
        let files = ["old/evidence.bin", "--endorsements", "old/endorsements"];
        network
            .command(&[&["verify", "--policy", "policy.toml", "--json"], &files[..]].concat())
            .json()
    };
    let old = shown["claims"]["measurement"].as_str().unwrap();
    network.edit("policy.toml", |text| {
        let (head, new) = text.split_once("measurement = ").unwrap();
        format!("{head}measurement = [\"{old}\", {}", new.replacen('\n', "]\n", 1))
    });
    let mut nodes = network.start_trusting(3);
    nodes.remove(0);
    until("the metric shows it", || network.metric(1, "retired_profiles") == 1);
    assert!(network.report(1).contains(&old[..16]), "{}", network.report(1));

    assert_eq!(network.ask(1, &["check", &network.id(2), "--reattest"]).status, 0);
    assert_eq!(network.metric(1, "retired_profiles"), 0);
}

/// A small file system at a path, until it is dropped.
struct SmallDisk(std::path::PathBuf);

impl SmallDisk {
    fn at(path: std::path::PathBuf) -> Self {
        fs::create_dir(&path).unwrap();
        let mount = ["-t", "tmpfs", "-o", "size=4m", "tmpfs"];
        assert_eq!(finish(Command::new("mount").args(mount).arg(&path)).status, 0);
        Self(path)
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        finish(Command::new("umount").arg("--lazy").arg(&self.0));
    }
}

#[test]
#[ignore = "needs root, to mount a small file system"]
fn a_full_disk_shows_everywhere_and_costs_no_revocation_once_there_is_room() {
    let network = Network::init(1, &["--platforms", "tdx"]);
    let _disk = SmallDisk::at(network.path("node-0"));
    let node = network.start(0);
    assert!(fs::write(network.path("node-0/ballast"), vec![1; 8 << 20]).is_err());

    // Enough targets that the store's file has to grow.
    let targets = Vec::from_iter((1..=3000).map(|number| format!("--node={number:064x}")));
    let ran = network.revoke(0, &Vec::from_iter(targets.iter().map(String::as_str)));
    assert_eq!((ran.status, &ran.json()["stored"]), (0, &false.into()), "{}", ran.stderr);
    assert!(ran.stderr.contains("No space left"), "{}", ran.stderr);
    assert_warns(&network, 0, "No space left");
    assert!(!network.report(0).contains("sealed on disk"));
    assert_eq!(network.get(0, "/readyz").0, 503);

    fs::remove_file(network.path("node-0/ballast")).unwrap();
    until("it is ready again", || network.get(0, "/readyz").0 == 200);
    drop(node);
    let _node = network.start(0);
    assert_eq!(network.status(0)["revocations"], 1);
}

#[test]
fn what_a_key_signs_after_it_has_left_the_policy_is_not_signed_again() {
    let network = Network::init(2, &["--platforms", "tdx"]);
    fs::copy(network.path("policy.toml"), network.path("old.toml")).unwrap();
    network.edit("node-1.toml", |text| text.replace("policy.toml", "old.toml"));
    let nodes = network.start_trusting(2);
    let old_key = network.revoke(0, &["--node", GHOST]).json()["signer"].clone();
    let old_key = old_key.as_str().unwrap();
    let new_key = network.command(&["keygen", "new.key"]).stdout;
    network.edit("policy.toml", |text| text.replace(old_key, new_key.trim()));
    network.reload(0, &nodes[0]);

    // A thief hands one to a node that still names the key.
    assert_eq!(network.revoke(1, &["--node", &"77".repeat(32)]).status, 0);
    until("it has spread", || network.status(0)["revocations"] == 2);
    let ran = network.ask(0, &["revoke", "--reissue", old_key, "--key", "new.key"]);
    assert_eq!(ran.json()["targets"], serde_json::json!([format!("node {GHOST}")]));
    assert!(ran.stderr.contains("left out 1 revocation"), "{}", ran.stderr);
}
