//! `COSE_Sign1` with ECDSA, and `COSE_Key` (RFC 9052 and RFC 9053).

use super::cbor::Cbor;
use super::digest::Hash;
use super::x509::{Curve, PublicKey, Signature};
use crate::Fault;

pub(crate) const SIGN1_TAG: u64 = 18;
pub(crate) const ALGORITHM: i64 = 1;
const CRITICAL: i64 = 2;
const X5CHAIN: i64 = 33;
pub(crate) const ES384: i64 = -35;

pub(crate) struct Sign1 {
    /// The payload, parsed.
    pub claims: Cbor,
    /// Any certificates in the headers (RFC 9360).
    pub certificates: Vec<Vec<u8>>,
    message: Vec<u8>,
    signature: Signature,
    signature_size: usize,
}

impl Sign1 {
    /// Reads one, tagged or not.
    pub fn parse(bytes: &[u8], what: &str) -> Result<Self, Fault> {
        let whole = Cbor::parse(bytes, what)?;
        let Some(
            [Cbor::Bytes(protected), unprotected, Cbor::Bytes(payload), Cbor::Bytes(signature)],
        ) = whole.untagged(&[SIGN1_TAG]).array()
        else {
            return Err(Fault::malformed(what));
        };
        let header = Cbor::parse(protected, what)?;
        let hash = match (header.get(ALGORITHM).and_then(Cbor::int), header.get(CRITICAL)) {
            (Some(-7), None) => Hash::Sha256,
            (Some(ES384), None) => Hash::Sha384,
            (Some(-36), None) => Hash::Sha512,
            _ => return Err(Fault::Unsupported(format!("the COSE header of {what}"))),
        };
        let chain = header.get(X5CHAIN).or(unprotected.get(X5CHAIN));
        let chain = chain.map_or(&[][..], |it| it.array().unwrap_or(std::slice::from_ref(it)));
        Ok(Self {
            claims: Cbor::parse(payload, what)?,
            certificates: chain.iter().filter_map(Cbor::bytes).map(Vec::from).collect(),
            message: to_be_signed(protected, payload),
            signature: Signature::ecdsa_fixed(hash, signature),
            signature_size: signature.len(),
        })
    }

    #[must_use]
    pub fn is_signed_by(&self, key: &PublicKey) -> bool {
        key.curve.is_some_and(|curve| 2 * curve.size() == self.signature_size)
            && key.verifies(&self.message, &self.signature)
    }
}

pub(crate) fn to_be_signed(protected: &[u8], payload: &[u8]) -> Vec<u8> {
    Cbor::Array(vec![
        "Signature1".into(),
        protected.into(),
        Cbor::Bytes(Vec::new()),
        payload.into(),
    ])
    .to_vec()
}

/// Reads an EC2 `COSE_Key`.
pub(crate) fn key(bytes: &[u8]) -> Option<PublicKey> {
    let key = Cbor::parse(bytes, "a key").ok()?;
    let curve = match (key.get(1)?.int()?, key.get(-1)?.int()?) {
        (2, 1) => Curve::P256,
        (2, 2) => Curve::P384,
        (2, 3) => Curve::P521,
        _ => return None,
    };
    PublicKey::from_coordinates(curve, key.get(-2)?.bytes()?, key.get(-3)?.bytes()?)
}
