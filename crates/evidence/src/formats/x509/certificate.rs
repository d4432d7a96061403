//! A certificate in evidence, with all that building paths asks of it worked out once.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use careful_whisper_core::Fingerprint;

use super::name::common_name;
use super::{Contents, PublicKey};
use crate::formats::digest::sha256;

/// Cheap to clone.
#[derive(Debug, Clone)]
pub(crate) struct Certificate(Arc<Fields>);

impl Deref for Certificate {
    type Target = Fields;

    fn deref(&self) -> &Fields {
        &self.0
    }
}

#[derive(Debug)]
pub(crate) struct Fields {
    contents: Contents,
    pub fingerprint: Fingerprint,
    pub key: PublicKey,
    /// The common names, escaped and cut short.
    pub name: String,
    pub issuer_name: String,
    /// Stands for the subject and its key, which a certificate issued anew keeps.
    pub holder: [u8; 32],
}

impl Deref for Fields {
    type Target = Contents;

    fn deref(&self) -> &Contents {
        &self.contents
    }
}

impl Certificate {
    /// Reads exactly one DER element. `None` also if no platform uses its kind of key.
    pub fn parse(der: &[u8]) -> Option<Self> {
        let contents = Contents::parse(der)?;
        Some(Self(Arc::new(Fields {
            fingerprint: Fingerprint::from_bytes(sha256(der)),
            key: PublicKey::from_spki(&contents.spki)?,
            name: common_name(&contents.subject),
            issuer_name: common_name(&contents.issuer),
            holder: sha256(&[contents.subject.as_slice(), &contents.spki].concat()),
            contents,
        })))
    }
}

impl fmt::Display for Certificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the certificate \"{}\"", self.name)
    }
}
