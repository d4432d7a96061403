//! Why a connection ended before its meeting did.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use careful_whisper_core::text::printable;
use careful_whisper_core::{Address, MeetingError};

use super::Counters;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("cannot connect: {0}")]
    Connect(io::Error),
    #[error("the TLS handshake failed: {}", printable(&.0.to_string()))]
    Handshake(io::Error),
    #[error("the connection broke: {}", printable(&.0.to_string()))]
    Io(#[from] io::Error),
    #[error("the peer closed the connection")]
    Closed,
    #[error("the peer was silent for too long")]
    Silent,
    #[error("the peer drew the meeting out for too long")]
    Slow,
    #[error(transparent)]
    Meeting(#[from] MeetingError),
}

impl Failure {
    pub(super) fn is_no_answer(&self) -> bool {
        matches!(self, Self::Connect(_) | Self::Silent)
    }

    pub(super) fn log(&self, counters: &Counters, address: &Address) {
        match self {
            // A seed list that names every node names this one too.
            Self::Meeting(MeetingError::Myself) => return,
            // Peers come and go.
            Self::Connect(_) | Self::Io(_) | Self::Closed => {
                tracing::info!(%address, "connection ended: {self}")
            }
            _ => tracing::warn!(%address, "connection ended: {self}"),
        }
        counters.connections_failed.fetch_add(1, Relaxed);
    }
}
