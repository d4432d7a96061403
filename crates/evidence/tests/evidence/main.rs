#![allow(missing_docs, clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod clouds;
mod collateral;
#[allow(dead_code)]
mod corpus;
mod emulated;
mod input;
mod logs;
mod real;
mod search;
mod support;
mod tampering;
