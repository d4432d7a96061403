//! What a node says of itself while it runs. It is a hint for choosing and showing, never for trust.

use std::sync::Arc;
use std::time::Duration;

use crate::address::Address;
use crate::codec::{DecodeError, Put, Reader};
use crate::hash::hash512;
use crate::id::{Identity, NodeId, PublicKey};
use crate::limits::{MAX_ANNOUNCED_SERVICES, MAX_POLICY_NAME_BYTES};
use crate::time::{Timestamp, millis};

const MAX_SERVICE_BYTES: usize = 64;

/// A node's own word.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Statement {
    /// Rises with each statement of one node.
    pub(crate) number: u64,
    pub(crate) is_goodbye: bool,
    pub(crate) address: Option<Address>,
    /// `None` if it has more than can be listed.
    pub(crate) services: Option<Vec<String>>,
    pub(crate) policy_version: u64,
    /// `None` if it takes no published policy.
    pub(crate) policy_name: Option<String>,
}

impl Statement {
    fn encode(&self, out: &mut Vec<u8>) {
        out.put_uint(self.number);
        out.push(self.is_goodbye.into());
        out.put_option(self.address.as_ref(), |out, address| address.encode(out));
        out.put_option(self.services.as_ref(), |out, services| {
            out.put_list(services, |out, service| out.put_bytes(service.as_bytes()));
        });
        out.put_uint(self.policy_version);
        out.put_option(self.policy_name.as_ref(), |out, name| out.put_bytes(name.as_bytes()));
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(Self {
            number: reader.uint()?,
            is_goodbye: reader.bool()?,
            address: reader.option(Address::decode)?,
            services: reader.option(|reader| {
                reader.list(MAX_ANNOUNCED_SERVICES, "the number of services", |it| {
                    word(it, MAX_SERVICE_BYTES)
                })
            })?,
            policy_version: reader.uint()?,
            policy_name: reader.option(|it| word(it, MAX_POLICY_NAME_BYTES))?,
        })
    }

    /// Whether peers would read this list.
    pub(crate) fn can_list(services: &[String]) -> bool {
        services.len() <= MAX_ANNOUNCED_SERVICES
            && services.iter().all(|it| it.len() <= MAX_SERVICE_BYTES && is_word(it))
    }
}

fn is_word(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_graphic() || byte == b' ')
}

/// A name, which is safe to print as it stands.
pub(crate) fn word(reader: &mut Reader<'_>, most: usize) -> Result<String, DecodeError> {
    let text = reader.text(most, "a name")?;
    is_word(text).then(|| text.into()).ok_or(DecodeError::Invalid("a name"))
}

/// A statement, signed with the node's key.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Announcement {
    pub(crate) key: PublicKey,
    pub(crate) statement: Statement,
    signature: [u8; 64],
}

fn digest(network: &str, statement: &Statement) -> [u8; 64] {
    let mut bytes = Vec::new();
    statement.encode(&mut bytes);
    hash512("presence", &[network.as_bytes(), &bytes])
}

impl Announcement {
    pub(crate) fn sign(identity: &Identity, network: &str, statement: Statement) -> Self {
        let signature = identity.sign(&digest(network, &statement));
        Self { key: identity.public_key(), statement, signature }
    }

    pub(crate) fn is_signed_for(&self, network: &str) -> bool {
        self.key.verifies(&digest(network, &self.statement), &self.signature)
    }
}

/// An announcement as it is passed on, with what others have seen of its node.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Sighting {
    pub(crate) announcement: Arc<Announcement>,
    /// Where a neighbour found a node that listens on all interfaces.
    pub(crate) seen_at: Option<Address>,
    /// How long ago a neighbour lost it, or it said goodbye.
    pub(crate) absent_for: Option<Duration>,
}

impl Sighting {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        let Announcement { key, statement, signature } = &*self.announcement;
        out.put(&key.0);
        statement.encode(out);
        out.put(signature);
        out.put_option(self.seen_at.as_ref(), |out, address| address.encode(out));
        out.put_option(self.absent_for, |out, span| out.put_uint(millis(span)));
    }

    pub(crate) fn decode(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let key = PublicKey(reader.array()?);
        let statement = Statement::decode(reader)?;
        Ok(Self {
            announcement: Arc::new(Announcement { key, statement, signature: reader.array()? }),
            seen_at: reader.option(Address::decode)?,
            absent_for: reader.option(|reader| reader.uint().map(Duration::from_millis))?,
        })
    }
}

/// What is known of whether a node runs. All of it is absent for a node of the first release.
#[derive(Debug, Clone, Default, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Presence {
    /// Whether it runs; `None` if it has not said.
    pub alive: Option<bool>,
    /// When it stopped, or a neighbour lost it.
    pub absent_since: Option<Timestamp>,
    /// Whether it stopped in good order.
    pub said_goodbye: bool,
    /// The services that it exposes.
    pub services: Option<Vec<String>>,
    /// The version of its policy.
    pub policy_version: Option<u64>,
    /// The name of the published policy that it takes: empty for the unnamed one, and `None` for none.
    pub policy_name: Option<String>,
}

/// A node has gone, or come back.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct PresenceChange {
    /// The node.
    pub id: NodeId,
    /// Whether it runs now.
    pub alive: bool,
    /// When the absence began that this begins or ends.
    pub absent_since: Timestamp,
    /// How long that has lasted.
    pub absent_seconds: u64,
    /// Whether it had stopped in good order.
    pub said_goodbye: bool,
}
