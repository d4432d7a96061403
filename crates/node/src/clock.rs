//! The wall clock, watched against the steady one so that steps show.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use careful_whisper_core::Timestamp;
use tokio::time::Instant;

/// Slewing by NTP stays far below this between two readings.
const STEP: Duration = Duration::from_secs(1);

pub(crate) type WallClock = Arc<dyn Fn() -> Timestamp + Send + Sync>;

pub(crate) fn system() -> WallClock {
    Arc::new(|| SystemTime::now().into())
}

pub(crate) struct Clock {
    wall: WallClock,
    last: (Timestamp, Instant),
}

impl Clock {
    pub(crate) fn new(wall: WallClock) -> Self {
        Self { last: (wall(), Instant::now()), wall }
    }

    /// The time and, if the clock has stepped, the time that it should have read. Short of a
    /// step, time never runs backwards.
    pub(crate) fn read(&mut self) -> (Timestamp, Option<Timestamp>) {
        let (wall, steady) = ((self.wall)(), Instant::now());
        let expected = self.last.0 + steady.duration_since(self.last.1);
        let has_stepped = wall.since(expected).max(expected.since(wall)) > STEP;
        self.last = (if has_stepped { wall } else { wall.max(self.last.0) }, steady);
        (self.last.0, has_stepped.then_some(expected))
    }
}
