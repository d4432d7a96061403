//! Tests that drive whole endpoints through meetings, in simulated time.

pub(crate) mod flaw;
mod meetings;
mod net;
mod properties;
