//! Tests that drive whole endpoints through meetings, in simulated time.

mod binding;
mod bounds;
mod clocks;
mod conditions;
mod direct;
mod expiry;
mod findings;
mod fixtures;
mod framing;
mod hardened;
mod meetings;
mod model;
mod net;
mod observers;
mod omitted;
mod properties;
mod relayed_revocations;
mod reload;
mod renewal;
mod revocation_lists;
mod revocations;
mod room;
mod signatures;
mod snapshots;
mod upgrades;
mod vectors;
