#![allow(missing_docs, clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod edges;
mod paper;
mod scenarios;
