//! `publish`, and reading a node from outside.

use std::fs;

use serde_json::json;

use crate::consortium;
use crate::support::{Network, Ran, until};

#[track_caller]
fn assert_refused(ran: &Ran, why: &str) {
    assert_eq!(ran.status, 1, "{}{}", ran.stdout, ran.stderr);
    assert!(ran.json()["reason"].as_str().unwrap().contains(why), "{}", ran.stdout);
}

#[test]
fn a_node_with_no_policy_trusts_nobody_and_then_joins_from_its_seed() {
    let network = Network::sealed(3, &[], "");
    let _first = [network.start(0), network.start(1)];
    assert_eq!(network.status(1)["trusted"], 0);
    assert_eq!(network.get(1, "/readyz").0, 503);
    assert!(network.report(1).contains("has no policy yet"));

    assert_eq!(network.order(0, 1, &["demo"], &[])["stored"], true);
    let _late = network.start(2);
    until("all know each other", || (0..3).all(|node| network.live(node) == 2));
    assert_eq!(network.status(2)["policy_version"], 1);
    assert_eq!(network.get(2, "/readyz").0, 200);
}

#[test]
fn a_hardened_node_with_no_policy_joins_from_its_seed() {
    let network = Network::sealed(3, &["--mode", "hardened"], "");
    let _generator = consortium::serve(&network);
    let _nodes = network.launch(3);
    assert_eq!(network.order(2, 2, &["demo"], &["--wait"])["rollout"]["reached"], 3);
}

#[test]
fn an_older_forged_foreign_or_under_signed_policy_is_refused_with_the_reason() {
    let network = Network::sealed(2, &[], "policy_threshold = 2\nmin_policy_version = 1");
    let _nodes = network.launch(2);
    network.order(0, 5, &["demo"], &["--wait"]);
    network.public_key("stranger.key");
    let both = &["operator.key", "second.key"][..];
    let next = network.policy_text(6, &["demo", "evil"]);
    for (text, keys, why) in [
        (network.policy_text(4, &["demo"]), both, "version"),
        (network.policy_text(5, &["demo", "evil"]), both, "version"),
        (next.replace("\"emulated\"", "\"test\""), both, "for the network \"test\""),
        (format!("name = \"db\"\n{next}"), both, "\"db\""),
        (next.clone(), &[], "not signed"),
        (next.clone(), &["stranger.key"], "does not name signed it"),
        (next.clone(), &["operator.key"], "1 of the 2 signatures"),
        (next.clone(), &["operator.key", "operator.key", "stranger.key"], "1 of the 2 signatures"),
    ] {
        network.sign(&text, keys);
        assert_refused(&network.publish(1, "order.toml", &[]), why);
        assert_refused(&network.ask(1, &["publish", "order.toml"]), why);
    }
    network.sign(&next, both);
    network.edit("order.toml", |text| text.replace("version = 6", "version = 7"));
    assert_refused(&network.publish(1, "order.toml", &["--force"]), "changed after signing");
    assert!((0..2).all(|node| network.status(node)["policy_version"] == 5));
}

#[test]
fn a_node_that_was_down_catches_up_and_a_restart_keeps_what_was_published() {
    let network = Network::sealed(3, &[], "");
    let mut nodes = network.launch(3);
    let revoked = "ab".repeat(32);
    drop(nodes.pop());
    network.order(1, 2, &["demo"], &[]);
    let revoke = ["revoke", "--node", &revoked, "--key", "operator.key", "--network", "emulated"];
    assert_eq!(network.command(&[&revoke[..], &["--out", "gone"]].concat()).status, 0);
    assert_eq!(network.publish(1, "gone", &[]).json()["outcome"], "taken");
    assert_eq!(network.publish(1, "gone", &[]).json()["outcome"], "known");

    let has_both = |node| {
        let status = network.status(node);
        status["policy_version"] == 2 && status["revocations"] == 1
    };
    nodes.push(network.start(2));
    until("the node that was down has both", || has_both(2));
    nodes.clear();
    let _alone = network.start(1);
    assert!(has_both(1));
}

#[test]
fn a_dry_run_names_who_would_lose_or_gain_and_cutting_off_most_needs_force() {
    let network = Network::sealed(4, &[], "");
    network.edit("node-3.toml", |text| text.replace("code = \"demo\"", "code = \"new\""));
    let _nodes = (network.launch(3), network.start(3));
    let newcomer = network.id(3);
    until("it is refused", || network.get(0, "/v1/refusals").1.contains(&newcomer));
    network.sign(&network.policy_text(1, &["demo"]), &[]);
    fs::rename(network.path("order.toml"), network.path("old.toml")).unwrap();
    network.sign(&network.policy_text(2, &["new"]), &["operator.key"]);

    let impact = network.publish(0, "order.toml", &["--dry-run"]).json()["impact"].clone();
    assert_eq!((&impact["live"], &impact["gain"][0]["id"]), (&json!(3), &json!(newcomer)));
    assert_eq!(impact["lose"].as_array().unwrap().len(), 3);
    assert!(impact["lose"][0]["reasons"][0].as_str().unwrap().contains("mrtd"));
    let diff = network.ask(0, &["policy", "diff", "old.toml", "order.toml"]).json();
    assert_eq!(diff["impact"], impact);
    assert!(diff["changes"].to_string().contains("mrtd"), "{diff}");

    let guarded = network.publish(0, "order.toml", &[]);
    assert_eq!((guarded.status, &guarded.json()["outcome"]), (1, &json!("needs_force")));
    assert_eq!(network.status(0)["policy_version"], 1);
    assert_eq!(network.publish(0, "order.toml", &["--force"]).status, 0);
    until("the newcomer is trusted", || network.trusts(0, &newcomer));
    assert!(!network.trusts(0, &network.id(1)));
}

#[test]
fn only_an_operator_reads_a_node_from_outside() {
    let network = Network::sealed(2, &[], "");
    let _nodes = network.launch(2);
    network.public_key("stranger.key");
    let read = |what: &str, key| {
        network.command(&[what, "--to", &network.address(0), "--key", key, "--json"])
    };
    assert_eq!(read("status", "operator.key").json()["id"], network.id(0));
    assert_eq!(read("peers", "second.key").json()[0]["id"], network.id(1));
    for what in ["status", "peers", "revocations"] {
        let ran = read(what, "stranger.key");
        assert_eq!((ran.status, ran.stdout.as_str()), (2, ""));
        assert!(ran.stderr.contains("policy_keys"), "{}", ran.stderr);
    }
}

#[test]
fn half_a_file_is_never_published() {
    let network = Network::sealed(1, &[], "");
    let _node = network.launch(1);
    network.sign(&network.policy_text(2, &["demo"]), &["operator.key"]);
    let code = "ab".repeat(48);
    let revoke = ["revoke", "--measurement", &code, "--key", "operator.key", "--out", "gone"];
    assert_eq!(network.command(&[&revoke[..], &["--network", "emulated"]].concat()).status, 0);
    for file in ["order.toml", "gone"] {
        let whole = fs::read(network.path(file)).unwrap();
        for length in (0..whole.len() - 1).step_by(37) {
            fs::write(network.path("half"), &whole[..length]).unwrap();
            let ran = network.publish(0, "half", &["--force"]);
            assert!([1, 2].contains(&ran.status), "{file} cut at {length}: {}", ran.stdout);
        }
    }
    let status = network.status(0);
    assert_eq!((&status["policy_version"], &status["revocations"]), (&json!(1), &json!(0)));
}
