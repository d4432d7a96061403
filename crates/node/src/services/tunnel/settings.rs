//! What to expose and what to forward, in code and in `node.toml`.

use std::net::{Ipv4Addr, SocketAddr};

use careful_whisper_core::text::printable;
use careful_whisper_core::{Address, Policy};

use crate::Error;
use crate::config::tunnel::{Balance, ExposeSettings, ForwardSettings};
use crate::trust::Admit;

const MAX_NAME_BYTES: usize = 64;
/// Above the connection pools of most applications. Each takes two open files.
const CONNECTIONS: u32 = 1024;

/// A local TCP service that other nodes may reach by name. See [`Builder::expose`](crate::Builder::expose).
#[derive(Debug, Clone, PartialEq, Eq)]
#[must_use]
pub struct Expose {
    pub(super) service: String,
    pub(super) to: Address,
    pub(super) admit: Admit,
    pub(super) connections: u32,
    pub(super) proxy_protocol: bool,
}

impl Expose {
    /// Offers what listens at `to`, under the name `service`, to the nodes that `admit` covers.
    pub fn new(service: impl Into<String>, to: Address, admit: Admit) -> Self {
        Self { service: service.into(), to, admit, connections: CONNECTIONS, proxy_protocol: false }
    }

    /// Sets how many tunnels may be open to it at once, in place of 1,024.
    pub fn connections(self, connections: u32) -> Self {
        Self { connections, ..self }
    }

    /// Starts each connection to the service with a PROXY protocol header, of version 2, that has
    /// the caller's address, node ID and rules. The service has to expect it.
    pub fn proxy_protocol(self, proxy_protocol: bool) -> Self {
        Self { proxy_protocol, ..self }
    }

    pub(crate) fn from_settings(settings: ExposeSettings) -> Self {
        let ExposeSettings { service, to, rules, connections, proxy_protocol } = settings;
        let expose = Self::new(service.trim(), to, Admit::of(None, rules));
        expose.connections(connections.unwrap_or(CONNECTIONS)).proxy_protocol(proxy_protocol)
    }

    pub(super) fn check(&self, policy: Option<&Policy>) -> Result<(), Error> {
        let checked = match self.to {
            Address::Ip(_, 1..) | Address::Name(_, 1..) => {
                check(&self.service, &self.admit, self.connections, policy)
            }
            _ => Err("`to` must be a TCP port, or a host and a port".into()),
        };
        checked.map_err(|fault| self.blame(&fault))
    }

    pub(super) fn label(&self) -> String {
        label("expose", &self.service)
    }

    pub(super) fn blame(&self, fault: &str) -> Error {
        Error::Config(format!("{}: {fault}", self.label()))
    }
}

/// A local port that leads to a service on another node. See [`Builder::forward`](crate::Builder::forward).
#[derive(Debug, Clone, PartialEq, Eq)]
#[must_use]
pub struct Forward {
    pub(super) service: String,
    pub(super) listen: SocketAddr,
    pub(super) admit: Admit,
    pub(super) address: Option<Address>,
    pub(super) balance: Balance,
    pub(super) local: bool,
    pub(super) connections: u32,
}

impl Forward {
    /// Leads connections to `listen` to `service` on a node that `admit` covers. Whoever can reach
    /// `listen` acts as this node, so keep it on loopback.
    pub fn new(service: impl Into<String>, listen: SocketAddr, admit: Admit) -> Self {
        Self {
            service: service.into(),
            listen,
            admit,
            address: None,
            balance: Balance::Sticky,
            local: false,
            connections: CONNECTIONS,
        }
    }

    /// Adds an address to try first, for a node that the table does not know. It gives no trust.
    pub fn address(self, address: Address) -> Self {
        Self { address: Some(address), ..self }
    }

    /// Sets how many tunnels may be open through it at once, in place of 1,024.
    pub fn connections(self, connections: u32) -> Self {
        Self { connections, ..self }
    }

    /// Sets how it chooses among the nodes that offer the service.
    pub fn balance(self, balance: Balance) -> Self {
        Self { balance, ..self }
    }

    /// Lets it use this node's own service too, if the node exposes one of that name.
    pub fn local(self, local: bool) -> Self {
        Self { local, ..self }
    }

    pub(crate) fn from_settings(settings: ForwardSettings) -> Result<Self, Error> {
        let ForwardSettings { service, listen, node, rules, address, balance, local, connections } =
            settings;
        let service = service.trim();
        let fault = |fault| Error::Config(format!("{}: {fault}", label("forward", service)));
        let listen = match listen {
            Address::Ip(ip, port) => SocketAddr::new(ip, port),
            Address::Name(name, port) if &*name == "localhost" => {
                (Ipv4Addr::LOCALHOST, port).into()
            }
            _ => return Err(fault("`listen` must be a port, or an IP address and a port")),
        };
        // Else any trusted node could draw the traffic to itself, by exposing the name.
        if node.is_none() && rules.is_none() {
            return Err(fault("say who may serve it, with `node` or `rules`"));
        }
        let forward =
            Self { address, balance, local, ..Self::new(service, listen, Admit::of(node, rules)) };
        Ok(forward.connections(connections.unwrap_or(CONNECTIONS)))
    }

    pub(super) fn check(&self, policy: Option<&Policy>) -> Result<(), Error> {
        check(&self.service, &self.admit, self.connections, policy)
            .map_err(|fault| Error::Config(format!("{}: {fault}", self.label())))
    }

    pub(super) fn label(&self) -> String {
        label("forward", &self.service)
    }
}

fn check(
    service: &str,
    admit: &Admit,
    connections: u32,
    policy: Option<&Policy>,
) -> Result<(), String> {
    let is_plain =
        service.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if !is_plain || !(1..=MAX_NAME_BYTES).contains(&service.len()) {
        Err(format!("a service's name has 1 to {MAX_NAME_BYTES} letters, digits, '-', '_' or '.'"))
    } else if !(1..=1_000_000).contains(&connections) {
        Err("`connections` must be from 1 to 1000000".into())
    } else {
        policy.map_or(Ok(()), |policy| admit.check_rules(policy))
    }
}

/// How messages name a table of the configuration.
fn label(table: &str, service: &str) -> String {
    format!("[[{table}]] \"{}\"", printable(service))
}
