//! Running nodes that send event logs and their GPUs' reports.

use crate::support::{Network, until};

/// Three nodes under a rule that ends in `demand`, of which the last has `lesser` for `settings`.
fn refuses_the_lesser(options: &[&str], demand: &str, settings: &str, lesser: &str, claim: &str) {
    let network = Network::init(3, options);
    network.edit("policy.toml", |text| {
        let kept =
            text.lines().filter(|line| !line.starts_with("rtmr") && !line.starts_with("vouch"));
        kept.chain([demand, ""]).collect::<Vec<_>>().join("\n")
    });
    for (node, more) in [settings, settings, lesser].into_iter().enumerate() {
        network.edit(&format!("node-{node}.toml"), |text| {
            text.replace("[emulated]\n", &format!("[emulated]\n{more}\n"))
        });
    }
    let _generator = options.contains(&"hardened").then(|| crate::consortium::serve(&network));
    let _good = network.start_trusting(2);
    let _lesser = network.start(2);
    until("the lesser node is refused", || network.log(0).contains(&format!("{claim}: expected")));
    assert!(!network.trusts(0, &network.id(2)));
}

#[test]
fn a_rule_that_pins_a_command_line_refuses_a_node_with_another_or_with_no_log() {
    let line = "kernel_cmdline = \"/vmlinuz ro\"";
    for (mode, lesser) in [("open", ""), ("hardened", "kernel_cmdline = \"/vmlinuz rw\"")] {
        refuses_the_lesser(
            &["--platforms", "tdx", "--mode", mode],
            line,
            line,
            lesser,
            "kernel_cmdline",
        );
    }
}

#[test]
fn a_rule_that_demands_a_gpu_refuses_a_node_without() {
    refuses_the_lesser(
        &["--platforms", "gce"],
        "min_gpus = 1",
        "gpus = 1\ncpu_report = true",
        "",
        "gpus",
    );
}

#[test]
fn the_clouds_vtpms_form_one_network_with_tdx() {
    let network = Network::init(1, &[]);
    let ran =
        network.command(&["demo", "--nodes", "6", "--platforms", "gce,nitrotpm,tdx", "--json"]);
    assert!(ran.status == 0 && ran.json()["trusted_pairs"] == 30, "{}{}", ran.stdout, ran.stderr);
}
