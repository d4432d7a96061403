//! Where a node may be reached. An address is a hint and never a reason to trust.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use crate::codec::{DecodeError, Put, Reader};
use crate::text::printable;

const MAX_NAME_BYTES: usize = 253;

/// `192.0.2.1:7400`, `[2001:db8::1]:7400`, `node.example:7400` or `vsock:3:7400`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Address {
    /// TCP over IPv4 or IPv6, with a port.
    Ip(IpAddr, u16),
    /// TCP to whatever a DNS name resolves to, with a port.
    Name(Box<str>, u16),
    /// A context ID and a port. `vsock:any:PORT` listens on every context.
    Vsock(u32, u32),
}

/// The text is not an address.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error(
    "\"{0}\" is not an address; write it like 192.0.2.1:7400, [::1]:7400, node.example:7400 or vsock:3:7400"
)]
pub struct AddressError(String);

fn is_name(name: &str) -> bool {
    (1..=MAX_NAME_BYTES).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
}

impl Address {
    /// Whether it stands for all of a machine's interfaces.
    pub(crate) fn is_wildcard(&self) -> bool {
        self.clone().seen_from(None).is_none()
    }

    /// A listener on all interfaces is to be reached at the address that its connection came from.
    pub(crate) fn seen_from(self, source: Option<&Address>) -> Option<Self> {
        let address = match self {
            Self::Ip(ip, port) => Self::Ip(ip.to_canonical(), port),
            other => other,
        };
        match (address, source) {
            (Self::Ip(ip, port), Some(Self::Ip(seen, _))) if ip.is_unspecified() => {
                Some(Self::Ip(*seen, port))
            }
            (Self::Vsock(u32::MAX, port), Some(Self::Vsock(seen, _))) => {
                Some(Self::Vsock(*seen, port))
            }
            (Self::Ip(ip, _), _) if ip.is_unspecified() || ip.is_multicast() => None,
            (Self::Vsock(u32::MAX, _), _) => None,
            (address, _) => Some(address),
        }
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        let port = match self {
            Self::Ip(IpAddr::V4(ip), port) => {
                out.push(4);
                out.put(&ip.octets());
                port
            }
            Self::Ip(IpAddr::V6(ip), port) => {
                out.push(6);
                out.put(&ip.octets());
                port
            }
            Self::Name(name, port) => {
                out.push(1);
                out.put_bytes(name.as_bytes());
                port
            }
            Self::Vsock(context, port) => {
                out.push(2);
                out.put(&context.to_be_bytes());
                return out.put(&port.to_be_bytes());
            }
        };
        out.put(&port.to_be_bytes());
    }

    pub(crate) fn decode(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let port = |reader: &mut Reader<'_>| reader.array().map(u16::from_be_bytes);
        Ok(match reader.byte()? {
            4 => Self::Ip(reader.array::<4>()?.into(), port(reader)?),
            6 => Self::Ip(reader.array::<16>()?.into(), port(reader)?),
            2 => Self::Vsock(
                u32::from_be_bytes(reader.array()?),
                u32::from_be_bytes(reader.array()?),
            ),
            1 => match reader.text(MAX_NAME_BYTES, "a host name")? {
                name if is_name(name) => Self::Name(name.into(), port(reader)?),
                _ => return Err(DecodeError::Invalid("a host name")),
            },
            _ => return Err(DecodeError::Invalid("an address")),
        })
    }
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        Self::Ip(address.ip().to_canonical(), address.port())
    }
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let text = text.trim();
        if let Ok(address) = text.parse::<SocketAddr>() {
            return Ok(address.into());
        }
        let parse = || {
            let (host, port) = text.rsplit_once(':')?;
            match host.strip_prefix("vsock:") {
                Some("any") => Some(Self::Vsock(u32::MAX, port.parse().ok()?)),
                Some(context) => Some(Self::Vsock(context.parse().ok()?, port.parse().ok()?)),
                None => is_name(host).then_some(Self::Name(host.into(), port.parse().ok()?)),
            }
        };
        parse().ok_or_else(|| AddressError(printable(text)))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(ip, port) => SocketAddr::new(*ip, *port).fmt(f),
            Self::Name(name, port) => write!(f, "{name}:{port}"),
            Self::Vsock(u32::MAX, port) => write!(f, "vsock:any:{port}"),
            Self::Vsock(context, port) => write!(f, "vsock:{context}:{port}"),
        }
    }
}

crate::text::serde_as_text!(Address);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_round_trips_as_text_and_on_the_wire() {
        for text in [
            "192.0.2.1:7400",
            "[2001:db8::1]:1",
            "node-0.example:7400",
            "vsock:3:70000",
            "vsock:any:1",
        ] {
            let address: Address = text.parse().unwrap();
            assert_eq!(address.to_string(), text);
            let mut bytes = Vec::new();
            address.encode(&mut bytes);
            assert_eq!(Address::decode(&mut Reader(&bytes)), Ok(address));
        }
        for text in ["node", "::1:7400", "a b:1", "node:70000", "vsock:x:1"] {
            assert!(text.parse::<Address>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_wildcard_takes_the_connections_source() {
        let [any, seen, meant] = ["0.0.0.0:7400", "192.0.2.1:5555", "192.0.2.1:7400"]
            .map(|text| text.parse::<Address>().unwrap());
        assert_eq!(any.clone().seen_from(Some(&seen)), Some(meant));
        assert_eq!(any.seen_from(None), None);
    }
}
