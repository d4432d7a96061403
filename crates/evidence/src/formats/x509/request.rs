//! The key that someone asks to have certified.

use super::asn1::{BIT_STRING, INTEGER, Nodes, SEQUENCE};

/// A `SubjectPublicKeyInfo`, of any algorithm.
#[derive(Debug, Clone)]
pub struct RequestedKey {
    /// All of it, in DER.
    pub spki: Vec<u8>,
    /// The key, without its algorithm.
    pub bits: Vec<u8>,
}

impl RequestedKey {
    /// Reads a certificate request (RFC 2986), whose signature is not checked, or a bare key.
    pub fn parse(der: &[u8]) -> Option<Self> {
        Self::in_request(der).or_else(|| Self::bare(der))
    }

    fn in_request(der: &[u8]) -> Option<Self> {
        let mut fields = Nodes(der).sequence()?.sequence()?;
        let _version = fields.tagged(INTEGER)?;
        let _subject = fields.tagged(SEQUENCE)?;
        Self::bare(fields.tagged(SEQUENCE)?.raw)
    }

    fn bare(der: &[u8]) -> Option<Self> {
        let mut parts = Nodes(der).sequence()?;
        let _algorithm = parts.tagged(SEQUENCE)?;
        Some(Self { spki: der.to_vec(), bits: parts.tagged(BIT_STRING)?.bits()?.to_vec() })
    }
}
