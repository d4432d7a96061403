//! Nodes whose image holds only the network's name, the operators' keys and seeds.

use std::fs;

use careful_whisper_evidence::emulate::{Guest, Vendor};
use serde_json::Value;

use crate::support::{Network, Ran, Running, until};

impl Network {
    /// As `init` writes it, but with no policy, and with `settings` on each node.
    pub fn sealed(nodes: u16, options: &[&str], settings: &str) -> Self {
        let network = Self::init(nodes, &[&["--platforms", "tdx"], options].concat());
        let keys = ["operator.key", "second.key"].map(|file| network.public_key(file));
        let image = format!("network = \"emulated\"\npolicy_keys = {keys:?}\n{settings}");
        for node in 0..nodes {
            network.edit(&format!("node-{node}.toml"), |text| {
                text.replace("policy = \"policy.toml\"", &image)
            });
        }
        network
    }

    pub fn public_key(&self, file: &str) -> String {
        self.command(&["keygen", file, "--json"]).json()["public_key"].as_str().unwrap().into()
    }

    pub fn address(&self, node: usize) -> String {
        format!("127.0.0.1:{}", self.port + node as u16)
    }

    /// A policy that admits each of `codes`, by a rule named "app".
    pub fn policy_text(&self, version: u64, codes: &[&str]) -> String {
        let vendor = Vendor::from_bytes(&fs::read(self.path("emulated-tdx.key")).unwrap()).unwrap();
        let operator = self.public_key("operator.key");
        let mut text =
            format!("network = \"emulated\"\nversion = {version}\noperators = \"{operator}\"\n");
        for code in codes {
            let rule = vendor.allow_rule(&Guest::new(code, "")).unwrap();
            text += &format!("[[allow]]\nname = \"app\"\n{rule}\n");
        }
        text
    }

    /// Writes `order.toml`, with a signature by each of `keys`.
    pub fn sign(&self, text: &str, keys: &[&str]) {
        fs::write(self.path("order.toml"), text).unwrap();
        for key in keys {
            let ran = self.command(&["policy", "sign", "order.toml", "--key", key]);
            assert_eq!(ran.status, 0, "{}", ran.stderr);
        }
    }

    pub fn publish(&self, node: usize, file: &str, options: &[&str]) -> Ran {
        self.command(&[&["publish", file, "--to", &self.address(node), "--json"], options].concat())
    }

    /// Signs and publishes a policy, which has to be taken.
    pub fn order(&self, node: usize, version: u64, codes: &[&str], options: &[&str]) -> Value {
        self.sign(&self.policy_text(version, codes), &["operator.key", "second.key"]);
        let ran = self.publish(node, "order.toml", options);
        assert_eq!(ran.status, 0, "{}{}", ran.stdout, ran.stderr);
        ran.json()
    }

    /// Starts nodes, and gives the first of them version 1 of a policy that admits them.
    pub fn launch(&self, count: usize) -> Vec<Running> {
        let running = (0..count).map(|node| self.start(node)).collect();
        self.order(0, 1, &["demo"], &[]);
        until("all know each other", || (0..count).all(|node| self.live(node) == count - 1));
        running
    }

    pub fn peers(&self, node: usize) -> Vec<Value> {
        serde_json::from_str(&self.get(node, "/v1/peers").1).unwrap()
    }

    /// How many trusted nodes this one holds to be alive.
    pub fn live(&self, node: usize) -> usize {
        self.peers(node).iter().filter(|peer| peer["alive"] == true).count()
    }
}
