//! The terms on which a consortium issues epoch keys.

use std::time::Duration;

use careful_whisper_core::ibs::Epoch;
use careful_whisper_core::limits::{MAX_LIFETIME, MAX_NETWORK_BYTES};
use careful_whisper_core::text::format_duration;

use crate::Timestamp;
use crate::member::wire::MAX_KEYS;

/// The network that a consortium serves, and how far ahead it issues keys.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Terms {
    /// The network's name, as in the nodes' policy.
    pub network: String,
    /// How long one key lasts. An hour by default, as a record does.
    pub epoch: Duration,
    /// How long before its epoch a key may be fetched: the outage of the generator that nodes ride
    /// out, and the most of a denial's delay. A day by default.
    pub prefetch: Duration,
}

impl Terms {
    /// The default terms for `network`.
    pub fn new(network: impl Into<String>) -> Self {
        let epoch = Duration::from_secs(3600);
        Self { network: network.into(), epoch, prefetch: 24 * epoch }
    }

    /// Says which setting is out of range, if one is.
    pub fn check(&self) -> Result<(), crate::Error> {
        // The window also touches the present epoch, and part of one at its far end.
        let most = MAX_KEYS as u32 - 2;
        let fault = if !(1..=MAX_NETWORK_BYTES).contains(&self.network.len())
            || self.network.contains(char::is_control)
        {
            format!(
                "`network` must be 1 to {MAX_NETWORK_BYTES} bytes of plain text, as in the nodes' policy"
            )
        } else if !(Duration::from_secs(1)..=MAX_LIFETIME).contains(&self.epoch) {
            format!("`epoch` must be from 1s to {}", format_duration(MAX_LIFETIME))
        } else if self.prefetch > self.epoch * most {
            format!(
                "`prefetch` may span {most} epochs, which is {}; shorten it, or lengthen `epoch`",
                format_duration(self.epoch * most)
            )
        } else {
            return Ok(());
        };
        Err(crate::Error::Config(fault))
    }

    /// The epochs whose keys may be issued at `now`: the present one, and all that begin within
    /// the prefetch window. A past epoch's key could still sign a backdated record that is live.
    pub(super) fn window(&self, now: Timestamp) -> impl Iterator<Item = Epoch> {
        let length = self.epoch.as_millis() as u64;
        (now.as_millis() / length..=(now + self.prefetch).as_millis() / length).map(move |index| {
            Epoch {
                start: Timestamp::from_millis(index * length),
                end: Timestamp::from_millis((index + 1) * length),
            }
        })
    }

    /// How long until the window takes in another epoch.
    pub(super) fn next_opening(&self, now: Timestamp) -> Duration {
        self.window(now).last().map_or(self.epoch, |last| last.end.since(now + self.prefetch))
    }
}
