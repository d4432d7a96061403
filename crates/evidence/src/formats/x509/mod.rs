//! Certificates, CRLs and keys. Signatures are checked on the bytes as received, by aws-lc-rs.

pub(crate) mod asn1;
mod certificate;
mod crl;
mod key;
pub(crate) mod mark;

pub(crate) use certificate::{BASIC_CONSTRAINTS, COMMON_NAME, Certificate, KEY_USAGE, Signed};
pub(crate) use crl::Crl;
pub(crate) use key::{Curve, PublicKey, Scheme, Signature, SignatureId, oid};
