//! Certificates, CRLs and keys, read leniently enough for the vendors and checked on the bytes as
//! received.
//!
//! webpki cannot take AMD's certificates, and every platform needs the same few rules, so one path
//! builder serves them all. DER comes from the `der` crate, and all cryptography from aws-lc-rs.

pub(crate) mod asn1;
mod certificate;
mod chain;
mod crl;
mod key;
mod signer;

pub(crate) use certificate::{BASIC_CONSTRAINTS, COMMON_NAME, Certificate, KEY_USAGE};
pub(crate) use chain::{Chain, MAX_CANDIDATES, Root, Trust, first_success, pinned};
pub(crate) use crl::{Crl, Revocations};
pub(crate) use key::{Curve, PublicKey, Scheme, Signature, SignatureId, oid};
pub(crate) use signer::Role;
