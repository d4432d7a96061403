//! What an X.509 certificate says (RFC 5280, section 4.1), for evidence and for members alike.
//!
//! The x509-cert crate would make verifying Intel's quotes slower, and it refuses a certificate
//! with an extension named by a UUID. So the fields are walked here, with the `der` crate.

use careful_whisper_core::Timestamp;

use super::Signature;
use super::asn1::{
    self, BIT_STRING, BOOLEAN, INTEGER, Node, Nodes, OCTET_STRING, OID, Oid, SEQUENCE,
};
use crate::formats::period::Period;

pub(crate) const KEY_USAGE: Oid = Oid::new_unwrap("2.5.29.15");
pub(crate) const BASIC_CONSTRAINTS: Oid = Oid::new_unwrap("2.5.29.19");
const EXTENDED_KEY_USAGE: Oid = Oid::new_unwrap("2.5.29.37");

/// Extensions that may be critical: the two that we enforce, and those that only describe the
/// subject (alternative name, policies, extended key usage), which TPM makers mark so.
const UNDERSTOOD: [Oid; 5] = [
    KEY_USAGE,
    BASIC_CONSTRAINTS,
    Oid::new_unwrap("2.5.29.17"),
    Oid::new_unwrap("2.5.29.32"),
    EXTENDED_KEY_USAGE,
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
        let body = parts.tagged(SEQUENCE)?;
        let algorithm = parts.tagged(SEQUENCE)?;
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

/// A certificate's fields, none of which has been checked.
#[derive(Debug)]
pub struct Contents {
    /// The whole certificate.
    pub der: Vec<u8>,
    /// The content of the issuer's name, in DER.
    pub issuer: Vec<u8>,
    /// The content of the subject's name, in DER.
    pub subject: Vec<u8>,
    /// The subject's key, as a `SubjectPublicKeyInfo`.
    pub spki: Vec<u8>,
    /// Whether it lacks the version field.
    pub is_version_1: bool,
    pub(crate) signed: Signed,
    pub(crate) serial: Vec<u8>,
    pub(crate) period: Period,
    extensions: Vec<Extension>,
}

impl Contents {
    /// Reads the DER element at the start of `der`.
    pub fn parse(der: &[u8]) -> Option<Self> {
        let (signed, mut fields, algorithm) = Signed::parse(der)?;
        let is_version_1 = fields.tagged(asn1::explicit(0)).is_none();
        let serial = fields.tagged(INTEGER)?.value.to_vec();
        fields.tagged(SEQUENCE).filter(|inner| inner.raw == algorithm)?;
        let issuer = fields.tagged(SEQUENCE)?.value.to_vec();
        let mut validity = fields.sequence()?;
        let period = Period { from: validity.time()?, until: validity.time()? };
        let subject = fields.tagged(SEQUENCE)?.value.to_vec();
        let spki = fields.tagged(SEQUENCE)?.raw.to_vec();
        let _unique_ids = (fields.tagged(0x81), fields.tagged(0x82));
        let extensions = match fields.tagged(asn1::explicit(3)) {
            Some(wrapper) => parse_extensions(wrapper.children().sequence()?)?,
            None => Vec::new(),
        };
        let der = der.to_vec();
        let contents =
            Self { der, issuer, subject, spki, is_version_1, signed, serial, period, extensions };
        fields.is_empty().then_some(contents)
    }

    /// The first moment at which it is valid.
    pub fn not_before(&self) -> Timestamp {
        self.period.from
    }

    /// The last moment at which it is valid.
    pub fn not_after(&self) -> Timestamp {
        self.period.until
    }

    fn find_extension(&self, oid: &Oid) -> Option<&Extension> {
        self.extensions.iter().find(|extension| extension.oid == Some(*oid))
    }

    pub(crate) fn extension(&self, oid: &Oid) -> Option<&[u8]> {
        self.find_extension(oid).map(|extension| extension.value.as_slice())
    }

    pub(crate) fn extension_values(&self) -> impl Iterator<Item = &[u8]> {
        self.extensions.iter().map(|extension| extension.value.as_slice())
    }

    /// Whether it is fit for one of `purposes`. Only a critical extended key usage says no.
    pub fn may_serve(&self, purposes: &[Oid]) -> bool {
        let binding = self.find_extension(&EXTENDED_KEY_USAGE).filter(|usage| usage.critical);
        binding.is_none_or(|usage| {
            let mut listed = Nodes(&usage.value).sequence().into_iter().flatten();
            listed.any(|listed| purposes.iter().any(|purpose| listed.is(purpose)))
        })
    }

    /// If its basic constraints say that it is a CA's, the rest of them.
    fn constraints_as_ca(&self) -> Option<Nodes<'_>> {
        let mut constraints = Nodes(self.extension(&BASIC_CONSTRAINTS)?).sequence()?;
        constraints.tagged(BOOLEAN).is_some_and(is_true).then_some(constraints)
    }

    /// Whether it is a CA's.
    pub fn is_ca(&self) -> bool {
        self.constraints_as_ca().is_some()
    }

    pub(crate) fn has_unknown_critical_extension(&self) -> bool {
        self.extensions.iter().any(|extension| {
            extension.critical && UNDERSTOOD.iter().all(|known| Some(*known) != extension.oid)
        })
    }

    /// If this is a CA that may sign certificates, how many more CAs may follow it.
    pub(crate) fn issuing_depth(&self) -> Option<u64> {
        const KEY_CERT_SIGN: u8 = 0x04;
        let mut constraints = self.constraints_as_ca().filter(|_| self.allows(KEY_CERT_SIGN))?;
        constraints.tagged(INTEGER).map_or(Some(u64::MAX), Node::number)
    }

    /// Whether its key may sign anything but certificates and CRLs.
    pub fn may_sign_data(&self) -> bool {
        const DIGITAL_SIGNATURE: u8 = 0x80;
        self.allows(DIGITAL_SIGNATURE)
    }

    pub(crate) fn may_sign_crls(&self) -> bool {
        const CRL_SIGN: u8 = 0x02;
        self.allows(CRL_SIGN)
    }

    fn allows(&self, usage: u8) -> bool {
        self.extension(&KEY_USAGE).is_none_or(|value| {
            let bits = Nodes(value).tagged(BIT_STRING);
            bits.and_then(|bits| bits.value.get(1)).is_some_and(|bits| bits & usage != 0)
        })
    }

    /// Whether its subject and issuer have the same name.
    pub fn is_self_issued(&self) -> bool {
        self.subject == self.issuer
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
