//! Reading and writing formats. Nothing here decides what is trusted.
//!
//! Endorsements are told apart by their content, before the platform is known. So every format in
//! which one may come is here, even if only one vendor uses it.

pub(crate) mod attachment;
pub(crate) mod cbor;
pub(crate) mod cose;
pub(crate) mod digest;
pub(crate) mod encoding;
pub(crate) mod event_log;
pub(crate) mod ghcb;
pub(crate) mod intel_json;
pub(crate) mod period;
pub(crate) mod reader;
pub(crate) mod tpm2;
pub(crate) mod x509;
