//! The node's connections: who may come in, whom it dials, and how a meeting is driven.

mod accept;
mod connection;
mod dial;
mod events;
mod gate;
mod links;
mod work;

pub(crate) use accept::accept;
pub(crate) use connection::Failure;
pub(crate) use dial::{Purpose, connect, dial, observe, stay_connected};
pub(crate) use gate::{Gate, Pass, Source};
pub(crate) use links::Links;
pub(crate) use work::perform;
