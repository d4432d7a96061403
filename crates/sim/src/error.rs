//! The crate's one error.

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
        /// What [`Resources`](crate::Resources) allows, in bytes.
        free: u64,
    },
    /// The protocol did what it never should between well-formed nodes.
    #[error("the protocol failed, which is a bug: {0}")]
    Protocol(String),
}

impl Error {
    pub(crate) fn protocol(cause: impl std::fmt::Display) -> Self {
        Self::Protocol(cause.to_string())
    }
}
