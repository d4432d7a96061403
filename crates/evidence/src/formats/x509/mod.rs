//! Certificates, CRLs and keys. Signatures are checked on the bytes as received, by aws-lc-rs.

pub(crate) mod asn1;
mod certificate;
pub(crate) mod contents;
mod crl;
mod key;
pub(crate) mod mark;
pub(crate) mod name;
pub(crate) mod request;

pub(crate) use certificate::Certificate;
pub(crate) use contents::{BASIC_CONSTRAINTS, Contents, KEY_USAGE, Signed};
pub(crate) use crl::Crl;
pub(crate) use key::{Curve, PublicKey, Scheme, Signature, SignatureId, oid};
