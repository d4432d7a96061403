//! The dates between which a certificate or document is valid.

use std::fmt::Display;
use std::time::Duration;

use careful_whisper_core::Timestamp;

use crate::Fault;

/// How far ahead of the verifier's clock a certificate or document may start. Expiry has no grace.
pub const CLOCK_SKEW: Duration = Duration::from_secs(300);

/// The time in which something is valid, with both ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Period {
    pub from: Timestamp,
    pub until: Timestamp,
}

impl Period {
    pub fn contains(self, time: Timestamp) -> bool {
        self.from <= time + CLOCK_SKEW && time <= self.until
    }

    pub fn require(self, now: Timestamp, what: impl Display) -> Result<(), Fault> {
        if self.contains(now) {
            Ok(())
        } else if now > self.until {
            Err(Fault::Expired { what: what.to_string(), until: self.until, now })
        } else {
            Err(Fault::NotYetValid { what: what.to_string(), from: self.from, now })
        }
    }

    pub fn within(self, other: Self) -> Self {
        Self { from: self.from.max(other.from), until: self.until.min(other.until) }
    }
}
