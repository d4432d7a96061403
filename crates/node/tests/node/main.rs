#![allow(missing_docs, clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod api;
mod collateral;
mod editions;
mod membership;
mod mesh;
mod orders;
mod support;
mod tunnel;
mod vendor_service;
