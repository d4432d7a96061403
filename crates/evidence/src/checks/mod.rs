//! The checks that all platforms share, and what they remember between calls.
//!
//! webpki cannot take AMD's certificates, and every platform needs the same few rules, so one path
//! builder serves them all.

mod chain;
mod check;
mod editions;
mod memory;
mod recent;
mod revocations;
mod signer;

pub(crate) use chain::{Chain, MAX_CANDIDATES, Trust, first_success, pinned};
pub(crate) use check::{Check, Proof};
pub(crate) use editions::Edition;
pub(crate) use memory::Memory;
pub(crate) use recent::Root;
pub(crate) use revocations::Revocations;
pub(crate) use signer::Role;
