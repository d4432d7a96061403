//! Drives the Careful Whisper protocol through generated networks.
//!
//! A trial is a number of rounds, and in each some random edges of a graph meet. The
//! [`Variant::Exact`] variant runs the core's own state machine and wire encoding, with stand-ins
//! for TLS and for evidence. The other three count bytes as the paper does.
//!
//! ```
//! use careful_whisper_sim::{Resources, Settings, Topology};
//!
//! let mut settings = Settings::default();
//! (settings.nodes, settings.rounds, settings.topology) = (30, 20, Topology::BarabasiAlbert);
//! let report = careful_whisper_sim::run(&settings, Resources::detect(), &|| {})?;
//! assert_eq!(report.final_trust, 1.0);
//! # Ok::<(), careful_whisper_sim::Error>(())
//! ```

mod bits;
mod edges;
mod exact;
mod graph;
mod layout;
mod model;
pub mod paper;
mod plot;
mod report;
mod resources;
mod runner;
mod settings;
mod trial;

pub use edges::{EdgeList, EdgeListError};
pub use report::{Report, Round};
pub use resources::Resources;
pub use runner::run;
pub use settings::{Join, Partition, Settings, Topology, Variant};

/// Why a simulation gave no result.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting is out of range, or two do not go together.
    #[error("{0}")]
    Settings(String),
    /// Even one trial at a time would not fit.
    #[error(
        "one trial would need about {} MiB of memory, and {} MiB is free; use fewer nodes",
        needed >> 20,
        free >> 20
    )]
    Memory {
        /// The estimate, in bytes.
        needed: u64,
        /// What [`Resources`] allows, in bytes.
        free: u64,
    },
    /// The protocol did what it never should between well-formed nodes.
    #[error("the protocol failed, which is a bug: {0}")]
    Protocol(String),
}

impl Error {
    fn protocol(cause: impl std::fmt::Display) -> Self {
        Self::Protocol(cause.to_string())
    }
}
