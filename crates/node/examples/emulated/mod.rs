//! What the examples share: an emulated TDX vendor, and a policy that trusts its root.

use std::error::Error;

use careful_whisper_node::evidence::Registry;
use careful_whisper_node::evidence::emulate::{Guest, Vendor};
use careful_whisper_node::{Builder, Node, Platform, Policy};

pub type Result<T> = std::result::Result<T, Box<dyn Error>>;

pub struct Emulation {
    vendor: Vendor,
    policy: Policy,
}

impl Emulation {
    /// The policy has the settings in `top`, and one rule for each of `codes`, named after it.
    pub fn new(top: &str, codes: &[&str]) -> Result<Self> {
        let vendor = Vendor::generate(&Platform::TDX)?;
        let mut text = format!("network = \"example\"\n{top}\n");
        for code in codes {
            let rule = vendor.allow_rule(&Guest::new(code, "any"))?;
            text += &format!("[[allow]]\nname = \"{code}\"\n{rule}");
        }
        Ok(Self { policy: Policy::parse(&text, &Registry::built_in().schemas())?, vendor })
    }

    /// A node that runs `code`. In a real TEE, `Builder::from_file("node.toml")` takes its place.
    pub fn node(&self, code: &str) -> Result<Builder> {
        let attester = self.vendor.attester(&Guest::new(code, code))?;
        Ok(Node::builder(self.policy.clone()).attester(attester).listen("127.0.0.1:0".parse()?))
    }
}
