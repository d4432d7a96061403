//! What to expose and what to forward, in code and in `node.toml`.

use std::net::{Ipv4Addr, SocketAddr};

use careful_whisper_core::text::printable;
use careful_whisper_core::{Address, NodeId, Policy};
use serde::Deserialize;
use serde::de::{self, Deserializer};

use super::Admit;
use crate::{Builder, Config, Error};

const MAX_NAME_BYTES: usize = 64;
/// Above the connection pools of most applications. Each takes two open files.
const CONNECTIONS: u32 = 1024;

/// A local TCP service that other nodes may reach by name. See [`Builder::expose`].
#[derive(Debug, Clone)]
#[must_use]
pub struct Expose {
    pub(super) service: String,
    pub(super) to: Address,
    pub(super) admit: Admit,
    pub(super) connections: u32,
}

impl Expose {
    /// Offers what listens at `to`, under the name `service`, to the nodes that `admit` covers.
    pub fn new(service: impl Into<String>, to: Address, admit: Admit) -> Self {
        Self { service: service.into(), to, admit, connections: CONNECTIONS }
    }

    /// Sets how many tunnels may be open to it at once, in place of 1,024.
    pub fn connections(self, connections: u32) -> Self {
        Self { connections, ..self }
    }

    pub(super) fn check(&self, policy: &Policy) -> Result<(), Error> {
        let checked = match self.to {
            Address::Ip(_, 1..) | Address::Name(_, 1..) => {
                check(&self.service, &self.admit, self.connections, policy)
            }
            _ => Err("`to` must be a TCP port, or a host and a port".into()),
        };
        checked.map_err(|fault| blame("expose", &self.service, &fault))
    }
}

/// A local port that leads to a service on another node. See [`Builder::forward`].
#[derive(Debug, Clone)]
#[must_use]
pub struct Forward {
    pub(super) service: String,
    pub(super) listen: SocketAddr,
    pub(super) admit: Admit,
    pub(super) address: Option<Address>,
    pub(super) connections: u32,
}

impl Forward {
    /// Leads connections to `listen` to `service` on a node that `admit` covers. Whoever can reach
    /// `listen` acts as this node, so keep it on loopback.
    pub fn new(service: impl Into<String>, listen: SocketAddr, admit: Admit) -> Self {
        Self { service: service.into(), listen, admit, address: None, connections: CONNECTIONS }
    }

    /// Adds an address to try first, for a node that the table does not know. It gives no trust.
    pub fn address(self, address: Address) -> Self {
        Self { address: Some(address), ..self }
    }

    /// Sets how many tunnels may be open through it at once, in place of 1,024.
    pub fn connections(self, connections: u32) -> Self {
        Self { connections, ..self }
    }

    pub(super) fn check(&self, policy: &Policy) -> Result<(), Error> {
        check(&self.service, &self.admit, self.connections, policy)
            .map_err(|fault| blame("forward", &self.service, &fault))
    }
}

fn check(service: &str, admit: &Admit, connections: u32, policy: &Policy) -> Result<(), String> {
    let is_plain =
        service.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if !is_plain || !(1..=MAX_NAME_BYTES).contains(&service.len()) {
        Err(format!("a service's name has 1 to {MAX_NAME_BYTES} letters, digits, '-', '_' or '.'"))
    } else if !(1..=1_000_000).contains(&connections) {
        Err("`connections` must be from 1 to 1000000".into())
    } else {
        admit.check_rules(policy)
    }
}

pub(super) fn blame(table: &str, service: &str, fault: &str) -> Error {
    Error::Config(format!("[[{table}]] \"{}\": {fault}", printable(service)))
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ExposeSettings {
    service: String,
    #[serde(deserialize_with = "port_or_address")]
    to: Address,
    #[serde(default, deserialize_with = "names")]
    rules: Option<Vec<String>>,
    connections: Option<u32>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ForwardSettings {
    service: String,
    #[serde(deserialize_with = "port_or_address")]
    listen: Address,
    node: Option<NodeId>,
    #[serde(default, deserialize_with = "names")]
    rules: Option<Vec<String>>,
    address: Option<Address>,
    connections: Option<u32>,
}

/// An empty list stays apart from none, which would admit every trusted node.
fn names<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Vec<String>>, D::Error> {
    let names: Vec<String> = crate::config::one_or_many(deserializer)?;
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

impl ForwardSettings {
    fn resolve(self) -> Result<Forward, Error> {
        let Self { service, listen, node, rules, address, connections } = self;
        let service = service.trim();
        let listen = match listen {
            Address::Ip(ip, port) => SocketAddr::new(ip, port),
            Address::Name(name, port) if &*name == "localhost" => {
                (Ipv4Addr::LOCALHOST, port).into()
            }
            _ => {
                return Err(blame(
                    "forward",
                    service,
                    "`listen` must be a port, or an IP address and a port",
                ));
            }
        };
        // Else any trusted node could draw the traffic to itself, by exposing the name.
        if node.is_none() && rules.is_none() {
            return Err(blame("forward", service, "say who may serve it, with `node` or `rules`"));
        }
        let forward = Forward { address, ..Forward::new(service, listen, Admit { node, rules }) };
        Ok(forward.connections(connections.unwrap_or(CONNECTIONS)))
    }
}

pub(crate) fn configure(mut builder: Builder, config: &Config) -> Result<Builder, Error> {
    for ExposeSettings { service, to, rules, connections } in config.expose.iter().cloned() {
        let expose = Expose::new(service.trim(), to, Admit { node: None, rules });
        builder = builder.expose(expose.connections(connections.unwrap_or(CONNECTIONS)));
    }
    for settings in config.forward.iter().cloned() {
        builder = builder.forward(settings.resolve().map_err(|error| config.fault(error))?);
    }
    Ok(builder)
}
