#![allow(missing_docs, clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod attachments;
mod consortium;
mod network;
mod operations;
mod policy_new;
mod published;
mod restarts;
mod sim;
mod support;
mod tunnel;
mod verify;
mod warnings;
