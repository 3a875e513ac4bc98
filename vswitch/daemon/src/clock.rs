//! The time since the daemon started, and the date.

use std::time::{Duration, Instant, SystemTime};

use vswitch_api::{Error, Kind};
use vswitch_overlay::Now;

/// The start of 2026. A clock that is earlier has not been set.
const EARLIEST_DATE: u64 = 1_767_225_600;
/// How far a clock may be behind the admin's: certificates are valid this long before they are made.
const SLACK: u64 = 24 * 60 * 60;

/// Counts from the same moment as the workers.
#[derive(Clone, Copy)]
pub struct Clock {
    pub epoch: Instant,
}

impl Clock {
    pub fn ms(self) -> u64 {
        self.epoch.elapsed().as_millis() as u64
    }

    pub fn us(self) -> u64 {
        self.epoch.elapsed().as_micros() as u64
    }

    pub fn seconds(self) -> u32 {
        self.epoch.elapsed().as_secs() as u32
    }

    pub fn now(self) -> Now {
        Now { ms: self.ms(), wall: SystemTime::now() }
    }

    pub fn until(self, ms: u64) -> Duration {
        Duration::from_millis(ms).saturating_sub(self.epoch.elapsed())
    }
}

pub fn unix(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_secs())
}

/// Fails if `now` cannot be right, given that the Unix time `past` has been.
pub fn check_date(now: SystemTime, past: u64) -> Result<(), Error> {
    if unix(now) >= past.saturating_sub(SLACK).max(EARLIEST_DATE) {
        return Ok(());
    }
    let date = humantime::format_rfc3339_seconds(now.max(SystemTime::UNIX_EPOCH));
    Err(Kind::Clock.because(format!(
        "this machine's clock reads {date}, which is in the past, and certificates need the right date"
    )))
}
