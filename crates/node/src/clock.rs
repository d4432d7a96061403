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
    last_time: Timestamp,
    last_read: Instant,
}

pub(crate) struct Reading {
    /// Short of a step, it never runs backwards.
    pub(crate) now: Timestamp,
    /// If the clock has stepped, the time that it should have read.
    pub(crate) stepped_from: Option<Timestamp>,
}

impl Clock {
    pub(crate) fn new(wall: WallClock) -> Self {
        Self { last_time: wall(), last_read: Instant::now(), wall }
    }

    pub(crate) fn read(&mut self) -> Reading {
        let wall = (self.wall)();
        let steady = Instant::now();
        let expected = self.last_time + steady.duration_since(self.last_read);
        let has_stepped = wall.since(expected).max(expected.since(wall)) > STEP;
        self.last_time = if has_stepped { wall } else { wall.max(self.last_time) };
        self.last_read = steady;
        Reading { now: self.last_time, stepped_from: has_stepped.then_some(expected) }
    }
}
