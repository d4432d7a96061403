//! X.509 certificates (RFC 5280, section 4.1).

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use careful_whisper_core::Fingerprint;
use careful_whisper_core::text::printable;

use super::asn1::{
    self, BIT_STRING, BOOLEAN, INTEGER, Node, Nodes, OCTET_STRING, OID, Oid, SEQUENCE,
};
use super::{PublicKey, Signature};
use crate::formats::digest::sha256;
use crate::formats::period::Period;

pub(crate) const COMMON_NAME: Oid = Oid::new_unwrap("2.5.4.3");
pub(crate) const KEY_USAGE: Oid = Oid::new_unwrap("2.5.29.15");
pub(crate) const BASIC_CONSTRAINTS: Oid = Oid::new_unwrap("2.5.29.19");

/// Extensions that may be critical: the two that we enforce, and those that only describe the
/// subject (alternative name, policies, extended key usage), which TPM makers mark so.
const UNDERSTOOD: [Oid; 5] = [
    KEY_USAGE,
    BASIC_CONSTRAINTS,
    Oid::new_unwrap("2.5.29.17"),
    Oid::new_unwrap("2.5.29.32"),
    Oid::new_unwrap("2.5.29.37"),
];

/// The signed part of a certificate or CRL, as received, and its signature.
#[derive(Debug)]
pub(crate) struct Signed {
    pub message: Vec<u8>,
    /// `None` if the algorithm is not supported, which does no harm in a root.
    pub signature: Option<Signature>,
}

impl Signed {
    /// Also gives the signed fields, and the algorithm that one of them has to repeat.
    pub fn parse(der: &[u8]) -> Option<(Self, Nodes<'_>, &[u8])> {
        let mut parts = Nodes(der).sequence()?;
        let (body, algorithm) = (parts.tagged(SEQUENCE)?, parts.tagged(SEQUENCE)?);
        let signature = Signature::x509(algorithm, parts.tagged(BIT_STRING)?.bits()?);
        let signed = Self { message: body.raw.to_vec(), signature };
        parts.is_empty().then_some((signed, body.children(), algorithm.raw))
    }
}

#[derive(Debug)]
struct Extension {
    /// `None` if too long to be one that we know.
    oid: Option<Oid>,
    critical: bool,
    value: Vec<u8>,
}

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
    pub der: Vec<u8>,
    pub fingerprint: Fingerprint,
    pub signed: Signed,
    pub serial: Vec<u8>,
    pub issuer: Vec<u8>,
    pub subject: Vec<u8>,
    pub period: Period,
    pub key: PublicKey,
    /// The common names, escaped and cut short.
    pub name: String,
    pub issuer_name: String,
    /// Stands for the subject and its key, which a certificate issued anew keeps.
    pub holder: [u8; 32],
    extensions: Vec<Extension>,
}

impl Certificate {
    /// Reads exactly one DER element.
    pub fn parse(der: &[u8]) -> Option<Self> {
        let (signed, mut fields, algorithm) = Signed::parse(der)?;
        fields.tagged(asn1::explicit(0));
        let serial = fields.tagged(INTEGER)?.value.to_vec();
        fields.tagged(SEQUENCE).filter(|inner| inner.raw == algorithm)?;
        let issuer = fields.tagged(SEQUENCE)?.value.to_vec();
        let mut validity = fields.sequence()?;
        let period = Period { from: validity.time()?, until: validity.time()? };
        let subject = fields.tagged(SEQUENCE)?.value.to_vec();
        let key = PublicKey::from_spki(fields.tagged(SEQUENCE)?.raw)?;
        let _unique_ids = (fields.tagged(0x81), fields.tagged(0x82));
        let extensions = match fields.tagged(asn1::explicit(3)) {
            Some(wrapper) => parse_extensions(wrapper.children().sequence()?)?,
            None => Vec::new(),
        };
        let read = Fields {
            der: der.to_vec(),
            fingerprint: Fingerprint::from_bytes(sha256(der)),
            name: common_name(&subject),
            issuer_name: common_name(&issuer),
            holder: sha256(&[subject.as_slice(), &key.spki].concat()),
            signed,
            serial,
            issuer,
            subject,
            period,
            key,
            extensions,
        };
        fields.is_empty().then(|| Self(Arc::new(read)))
    }

    pub fn extension(&self, oid: &Oid) -> Option<&[u8]> {
        let found = self.extensions.iter().find(|extension| extension.oid == Some(*oid));
        found.map(|extension| extension.value.as_slice())
    }

    pub fn has_unknown_critical_extension(&self) -> bool {
        self.extensions.iter().any(|extension| {
            extension.critical && UNDERSTOOD.iter().all(|known| Some(*known) != extension.oid)
        })
    }

    /// If this is a CA that may sign certificates, how many more CAs may follow it.
    pub fn issuing_depth(&self) -> Option<u64> {
        const KEY_CERT_SIGN: u8 = 0x04;
        let mut constraints = Nodes(self.extension(&BASIC_CONSTRAINTS)?).sequence()?;
        constraints.tagged(BOOLEAN).filter(|&ca| is_true(ca) && self.allows(KEY_CERT_SIGN))?;
        constraints.tagged(INTEGER).map_or(Some(u64::MAX), Node::number)
    }

    /// Whether its key may sign evidence or collateral.
    pub fn may_sign_data(&self) -> bool {
        const DIGITAL_SIGNATURE: u8 = 0x80;
        self.allows(DIGITAL_SIGNATURE)
    }

    pub fn may_sign_crls(&self) -> bool {
        const CRL_SIGN: u8 = 0x02;
        self.allows(CRL_SIGN)
    }

    fn allows(&self, usage: u8) -> bool {
        self.extension(&KEY_USAGE).is_none_or(|value| {
            let bits = Nodes(value).tagged(BIT_STRING);
            bits.and_then(|bits| bits.value.get(1)).is_some_and(|bits| bits & usage != 0)
        })
    }

    pub fn is_self_issued(&self) -> bool {
        self.subject == self.issuer
    }
}

impl fmt::Display for Certificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the certificate \"{}\"", self.name)
    }
}

fn is_true(boolean: Node<'_>) -> bool {
    boolean.value.iter().any(|&byte| byte != 0)
}

/// Whether a list of extensions is well formed and has none that a reader must understand.
pub(super) fn are_ignorable(list: Nodes<'_>) -> bool {
    parse_extensions(list).is_some_and(|all| all.iter().all(|extension| !extension.critical))
}

fn parse_extensions(mut list: Nodes<'_>) -> Option<Vec<Extension>> {
    let mut extensions = Vec::new();
    while !list.is_empty() {
        let mut parts = list.sequence()?;
        extensions.push(Extension {
            oid: Oid::from_bytes(parts.tagged(OID)?.value).ok(),
            critical: parts.tagged(BOOLEAN).is_some_and(is_true),
            value: parts.tagged(OCTET_STRING)?.value.to_vec(),
        });
    }
    Some(extensions)
}

/// Escaped, and cut to a length fit for a message.
pub(super) fn common_name(name: &[u8]) -> String {
    let value = Nodes(name).flat_map(Node::children).find_map(|attribute| {
        let mut parts = attribute.children();
        parts.tagged(OID).filter(|oid| oid.is(&COMMON_NAME)).and_then(|_| parts.next())
    });
    let value = value.map_or(&[][..], |node| node.value);
    printable(&String::from_utf8_lossy(&value[..value.len().min(128)]))
}
