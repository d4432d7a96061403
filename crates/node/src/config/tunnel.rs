//! The `[[expose]]` and `[[forward]]` tables.

use std::net::Ipv4Addr;

use careful_whisper_core::{Address, NodeId};
use serde::Deserialize;
use serde::de::{self, Deserializer};

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ExposeSettings {
    pub(crate) service: String,
    #[serde(deserialize_with = "port_or_address")]
    pub(crate) to: Address,
    #[serde(default, deserialize_with = "names")]
    pub(crate) rules: Option<Vec<String>>,
    pub(crate) connections: Option<u32>,
    #[serde(default)]
    pub(crate) proxy_protocol: bool,
}

/// How a forward chooses among the nodes that offer its service.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Balance {
    /// It stays with one node for as long as that answers.
    #[default]
    Sticky,
    /// Each connection goes to the next node.
    RoundRobin,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ForwardSettings {
    pub(crate) service: String,
    #[serde(deserialize_with = "port_or_address")]
    pub(crate) listen: Address,
    pub(crate) node: Option<NodeId>,
    #[serde(default, deserialize_with = "names")]
    pub(crate) rules: Option<Vec<String>>,
    pub(crate) address: Option<Address>,
    #[serde(default)]
    pub(crate) balance: Balance,
    #[serde(default)]
    pub(crate) local: bool,
    pub(crate) connections: Option<u32>,
}

/// An empty list stays apart from none, which would admit every trusted node.
fn names<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Vec<String>>, D::Error> {
    let names: Vec<String> = crate::toml_forms::one_or_many(deserializer)?;
    Ok(Some(names.iter().map(|name| name.trim().into()).collect()))
}

/// A port alone is on loopback.
fn port_or_address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Address, D::Error> {
    let text = match toml::Value::deserialize(deserializer)? {
        toml::Value::String(text) => text,
        other => other.to_string(),
    };
    match text.trim().parse::<i64>().map(u16::try_from) {
        Ok(Ok(port)) => Ok(Address::Ip(Ipv4Addr::LOCALHOST.into(), port)),
        Ok(Err(_)) => Err(de::Error::custom("a port is a number up to 65535")),
        Err(_) => text.parse().map_err(de::Error::custom),
    }
}
