#![allow(missing_docs, clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod collateral;
mod corpus;
mod emulated;
mod input;
mod real;
mod support;
mod tampering;
