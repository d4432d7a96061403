//! Tests that drive whole endpoints through meetings, in simulated time.

mod binding;
mod bounds;
mod clocks;
mod direct;
mod expiry;
pub(crate) mod flaw;
mod framing;
mod hardened;
mod meetings;
mod model;
mod net;
mod observers;
mod omitted;
mod properties;
mod reload;
mod renewal;
mod revocation_lists;
mod revocations;
mod signatures;
mod snapshots;
mod upgrades;
mod vectors;
