//! What a node keeps across a restart, and what it must not.

use crate::support::{Network, Running, until};

#[test]
fn an_emulated_node_loses_its_identity_when_hardware_would() {
    let network = Network::init(1, &["--platforms", "tdx"]);
    let id_after_a_start = || {
        let _node = network.start(0);
        network.id(0)
    };
    let mut ids = vec![id_after_a_start()];
    assert_eq!(id_after_a_start(), ids[0]);
    for (from, to) in [
        ("\ncode = \"", "\ncode = \"other "),
        ("\nmachine = \"", "\nmachine = \"other "),
        ("[emulated]", "[emulated]\ndebug = true"),
        ("[emulated]", "[emulated]\nold_tcb = true"),
    ] {
        network.edit("node-0.toml", |text| text.replace(from, to));
        let id = id_after_a_start();
        assert!(!ids.contains(&id), "{to}");
        assert_eq!(id_after_a_start(), id, "{to}");
        ids.push(id);
    }
}

#[test]
fn an_emulated_node_that_cannot_seal_keeps_nothing() {
    let network = Network::init(1, &["--platforms", "tdx"]);
    network.edit("node-0.toml", |text| text.replace("[emulated]", "[emulated]\nseal = false"));
    let [first, second] = [(); 2].map(|()| {
        let _node = network.start(0);
        network.status(0)
    });
    assert!(first["id"] != second["id"] && second["persistent"] == false);
    assert_eq!(network.path("node-0").read_dir().unwrap().count(), 0);
}

#[test]
fn a_start_refuses_other_signed_text_at_the_same_version_and_takes_a_new_signature() {
    let network = Network::init(1, &["--platforms", "tdx"]);
    let keys = ["a.key", "b.key"].map(|file| network.command(&["keygen", file]).stdout);
    let [a, b] = keys.each_ref().map(|key| key.trim());
    network.edit("node-0.toml", |text| {
        format!("network = \"emulated\"\npolicy_keys = [\"{a}\", \"{b}\"]\n{text}")
    });
    let sign = |key| network.command(&["policy", "sign", "policy.toml", "--key", key]);
    for key in ["a.key", "b.key"] {
        sign(key);
        let mut node = network.start(0);
        node.signal(rustix::process::Signal::TERM);
        assert!(node.0.wait().unwrap().success());
    }

    network.edit("policy.toml", |text| text.replace("\"1h\"", "\"2h\""));
    sign("a.key");
    let Running(refused) = &mut network.spawn(&["run", "-c", "node-0.toml"], "node-0.log");
    until("the node stops", || refused.try_wait().unwrap().is_some());
    assert!(network.log(0).contains("raise `version`"), "{}", network.log(0));

    network.edit("policy.toml", |text| text.replace("version = 1", "version = 2"));
    sign("a.key");
    network.start(0);
}
