//! When a worker with nothing to do spins, and when it sleeps.
//!
//! Waking from sleep takes several times as long as forwarding a frame. So an adaptive worker spins
//! after a frame: briefly, for an answer, or through the pauses of traffic that has proved steady.
//! It offers its core to other threads at every idle turn. If one of them keeps it, the worker goes
//! back to sleeping, because the scheduler hurries a thread that wakes and not one that has yielded.

use std::time::{Duration, Instant};

const BRIEF: Duration = Duration::from_micros(200);
/// Traffic is steady if its pauses are no longer than this.
const STEADY: Duration = Duration::from_millis(5);
/// A thread that keeps the core for this long has work of its own.
const CROWDED: Duration = Duration::from_micros(500);
/// The time for which a worker then does not spin doubles between these, while the crowding lasts.
const RESTRAINT: (Duration, Duration) = (Duration::from_millis(4), Duration::from_millis(256));

/// What a worker does when it has nothing to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PollMode {
    /// It spins while there is traffic and its core is free, and otherwise sleeps.
    Adaptive,
    /// It spins.
    Busy,
    /// It sleeps.
    Sleep,
}

pub struct Spin {
    mode: PollMode,
    last_frame: Instant,
    window: Duration,
    restraint: Duration,
    restrained_until: Instant,
}

impl Spin {
    pub fn new(mode: PollMode, now: Instant) -> Spin {
        let (window, restraint) = (Duration::ZERO, Duration::ZERO);
        Spin { mode, last_frame: now, window, restraint, restrained_until: now }
    }

    /// Notes a turn that had frames.
    pub fn note_frames(&mut self, began: Instant, ended: Instant) {
        match began - std::mem::replace(&mut self.last_frame, ended) {
            pause if pause > STEADY => self.window = BRIEF,
            pause if pause > BRIEF => self.window = STEADY,
            _ => {}
        }
    }

    pub fn goes_on(&self, now: Instant) -> bool {
        match self.mode {
            PollMode::Adaptive => {
                (self.restrained_until..self.last_frame + self.window).contains(&now)
            }
            PollMode::Busy => true,
            PollMode::Sleep => false,
        }
    }

    /// Lets other threads run, after a turn that had nothing to do.
    pub fn give_way(&mut self, now: Instant) {
        if self.mode == PollMode::Adaptive && self.goes_on(now) {
            std::thread::yield_now();
            self.note_absence(now, Instant::now());
        }
    }

    fn note_absence(&mut self, began: Instant, ended: Instant) {
        if ended - began > CROWDED {
            let lasts = began < self.restrained_until + RESTRAINT.1 / 4;
            self.restraint =
                (self.restraint * 2 * u32::from(lasts)).clamp(RESTRAINT.0, RESTRAINT.1);
            self.restrained_until = ended + self.restraint;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    /// A worker that has had frames after these pauses, and the time of the last.
    fn after(mode: PollMode, pauses_us: &[u64]) -> (Spin, Instant) {
        let mut now = Instant::now();
        let mut spin = Spin::new(mode, now);
        for &pause in pauses_us {
            now += Duration::from_micros(pause);
            spin.note_frames(now, now);
        }
        (spin, now)
    }

    #[test]
    fn a_rare_request_and_its_answer_bring_only_a_brief_spin() {
        let (spin, now) = after(PollMode::Adaptive, &[20_000, 100, 20_000, 100]);
        assert!(spin.goes_on(now + MS / 10) && !spin.goes_on(now + MS));
    }

    #[test]
    fn steady_traffic_is_awaited_and_then_given_up() {
        let (spin, now) = after(PollMode::Adaptive, &[20_000, 100, 3000, 100]);
        assert!(spin.goes_on(now + 4 * MS) && !spin.goes_on(now + 5 * MS));
    }

    #[test]
    fn the_other_modes_take_no_notice_of_traffic() {
        let (busy, now) = after(PollMode::Busy, &[]);
        assert!(busy.goes_on(now + 1000 * MS));
        let (sleeper, now) = after(PollMode::Sleep, &[1000, 1000]);
        assert!(!sleeper.goes_on(now));
    }

    #[test]
    fn lasting_crowding_stops_the_spinning_for_longer_and_longer() {
        let (mut spin, mut now) = after(PollMode::Adaptive, &[1000]);
        for restraint in [4, 8, 16, 32, 64, 128, 256, 256] {
            spin.note_absence(now, now + MS);
            assert!(!spin.goes_on(now + 2 * MS));
            now += MS + restraint * MS;
            assert_eq!(spin.restrained_until, now);
        }
        spin.note_absence(now + 100 * MS, now + 101 * MS);
        assert_eq!(spin.restrained_until, now + 105 * MS);
    }
}
