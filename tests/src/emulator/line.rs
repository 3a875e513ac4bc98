//! One direction of an emulated link. It is handed time and frames, and touches no device.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// Bounds memory when a fast sender meets a long delay and no rate limit.
const MOST_BYTES_IN_FLIGHT: usize = 64 << 20;

/// What a link does to frames in one direction. The default is a perfect link.
#[derive(Clone, Copy, Debug, Default)]
pub struct Conditions {
    /// The one-way delay.
    pub delay: Duration,
    /// The chance that a frame is lost, from 0 to 1.
    pub loss: f64,
    /// The chance that a frame is held back, so that later ones overtake it.
    pub reorder: f64,
    /// For how long such a frame is held back.
    pub reorder_by: Duration,
    /// The bottleneck, if there is one.
    pub rate: Option<Rate>,
}

/// A bottleneck with a drop-tail queue.
#[derive(Clone, Copy, Debug)]
pub struct Rate {
    /// Its speed, counting whole Ethernet frames.
    pub bits_per_second: u64,
    /// The most that may wait, the frame being sent included.
    pub queue_bytes: usize,
}

impl Rate {
    fn time_for(&self, bytes: usize) -> Duration {
        Duration::from_secs_f64(bytes as f64 * 8.0 / self.bits_per_second.max(1) as f64)
    }
}

/// What became of the frames that entered in one direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Frames that entered.
    pub offered: u64,
    /// Frames that reached the far end.
    pub delivered: u64,
    /// Frames lost by chance.
    pub lost: u64,
    /// Frames that found the queue full.
    pub overflowed: u64,
    /// Frames that were held back.
    pub reordered: u64,
}

#[derive(Debug)]
pub struct Line {
    pub conditions: Conditions,
    pub tally: Tally,
    chance: fastrand::Rng,
    /// When the bottleneck will have sent all that it holds.
    drained: Option<Instant>,
    /// By time of arrival, then by order of entry.
    in_flight: BTreeMap<(Instant, u64), Vec<u8>>,
    bytes_in_flight: usize,
}

impl Line {
    pub fn new(conditions: Conditions, seed: u64) -> Self {
        Self {
            conditions,
            tally: Tally::default(),
            chance: fastrand::Rng::with_seed(seed),
            drained: None,
            in_flight: BTreeMap::new(),
            bytes_in_flight: 0,
        }
    }

    /// Takes in a frame, and decides its fate.
    pub fn offer(&mut self, now: Instant, frame: &[u8]) {
        let Conditions { delay, loss, reorder, reorder_by, .. } = self.conditions;
        // Always two draws, so that the luck of the nth frame depends on the seed alone.
        let (lost, held) = (self.chance.f64() < loss, self.chance.f64() < reorder);
        self.tally.offered += 1;
        let Some(sent) = self.pass_bottleneck(now, frame.len()) else {
            self.tally.overflowed += 1;
            return;
        };
        if lost {
            self.tally.lost += 1;
            return;
        }
        self.tally.reordered += u64::from(held);
        let arrival = sent + delay + if held { reorder_by } else { Duration::ZERO };
        self.bytes_in_flight += frame.len();
        self.in_flight.insert((arrival, self.tally.offered), frame.to_vec());
    }

    /// When a frame of `len` bytes leaves the bottleneck, or `None` if there is no room for it.
    fn pass_bottleneck(&mut self, now: Instant, len: usize) -> Option<Instant> {
        if self.bytes_in_flight + len > MOST_BYTES_IN_FLIGHT {
            return None;
        }
        let Some(rate) = self.conditions.rate else { return Some(now) };
        let sent = self.drained.map_or(now, |drained| drained.max(now)) + rate.time_for(len);
        (sent - now <= rate.time_for(rate.queue_bytes)).then(|| *self.drained.insert(sent))
    }

    /// When the next frame reaches the far end.
    pub fn next_arrival(&self) -> Option<Instant> {
        self.in_flight.first_key_value().map(|(&(arrival, _), _)| arrival)
    }

    /// Takes out a frame that has reached the far end by `now`.
    pub fn arrived(&mut self, now: Instant) -> Option<Vec<u8>> {
        let frame = self.in_flight.first_entry().filter(|first| first.key().0 <= now)?.remove();
        self.bytes_in_flight -= frame.len();
        self.tally.delivered += 1;
        Some(frame)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    /// Offers numbered frames of 1,000 bytes `gap` apart, and returns each arrival and its time.
    fn carry(line: &mut Line, count: u32, gap: Duration) -> Vec<(u32, Duration)> {
        let start = Instant::now();
        for n in 0..count {
            line.offer(start + gap * n, &n.to_be_bytes().repeat(250));
        }
        let arrivals = std::iter::from_fn(|| {
            let now = line.next_arrival()?;
            assert_eq!(line.arrived(now - Duration::from_nanos(1)), None);
            Some((u32::from_be_bytes(*line.arrived(now)?.first_chunk()?), now - start))
        });
        arrivals.collect()
    }

    #[test]
    fn delay_keeps_order() {
        let mut line = Line::new(Conditions { delay: 10 * MS, ..Conditions::default() }, 1);
        assert_eq!(carry(&mut line, 3, Duration::ZERO), [0, 1, 2].map(|n| (n, 10 * MS)));
    }

    #[test]
    fn loss_has_its_rate_and_follows_the_seed() {
        let conditions = Conditions { loss: 0.1, ..Conditions::default() };
        let run = |seed| carry(&mut Line::new(conditions, seed), 10_000, MS);
        assert!((8_900..9_100).contains(&run(1).len()));
        assert!(run(1) == run(1) && run(1) != run(2));
    }

    #[test]
    fn held_frames_are_overtaken_but_not_lost() {
        let conditions = Conditions { reorder: 0.2, reorder_by: 5 * MS, ..Conditions::default() };
        let mut line = Line::new(conditions, 1);
        let arrivals = carry(&mut line, 1_000, MS);
        let late = arrivals.iter().filter(|&&(n, time)| time == (n + 5) * MS).count();
        assert!(!arrivals.is_sorted() && (150..250).contains(&late));
        assert_eq!((line.tally.delivered, line.tally.reordered), (1_000, late as u64));
    }

    #[test]
    fn a_bottleneck_spaces_frames_and_drops_the_tail_of_a_burst() {
        let rate = Some(Rate { bits_per_second: 8_000_000, queue_bytes: 3_000 });
        let mut line = Line::new(Conditions { rate, ..Conditions::default() }, 1);
        assert_eq!(carry(&mut line, 5, Duration::ZERO), [(0, MS), (1, 2 * MS), (2, 3 * MS)]);
        assert_eq!(line.tally.overflowed, 2);
    }

    #[test]
    fn memory_is_bounded_without_a_bottleneck() {
        let mut line = Line::new(Conditions { delay: MS, ..Conditions::default() }, 1);
        assert_eq!(carry(&mut line, 70_000, Duration::ZERO).len(), MOST_BYTES_IN_FLIGHT / 1_000);
    }
}
