//! How hard a worker works, period by period.
//!
//! A worker that spins always seems busy to the kernel, and one that sleeps does its sending inside
//! the call that waits. So busy time is the thread's processor time, less its turns without work.
//! Its share is of the time that the worker could have had: one that fills half a core, and waits
//! for the other half, has none to spare.

use std::fs::File;
use std::io::Read;
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};
use vswitch_flow::CacheStats;

const PERIOD: Duration = Duration::from_secs(1);
/// An idle turn that takes longer has lost the core to another thread.
const LONGEST_IDLE_TURN: Duration = Duration::from_micros(50);

/// Batches are counted by size: 1, up to 2, up to 4, and so on, and the last for all that are larger.
pub const BATCH_CLASSES: usize = 7;

/// What a worker did in one period: a second, or longer if it slept.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Load {
    /// The period's length.
    pub span: Duration,
    /// The part of it in which the worker was ready to run, and other threads had its core.
    pub held_up: Duration,
    /// The time spent on frames.
    pub busy: Duration,
    /// The frames that it took from queues and links.
    pub frames: u64,
    /// The batches that went through a bridge, by size.
    pub batches: [u64; BATCH_CLASSES],
    /// The frames in those.
    pub batched: u64,
    /// Its flow caches' hits and misses in the period, and their size at its end.
    pub cache: CacheStats,
    /// Its receive queues.
    pub queues: Vec<QueueLoad>,
}

/// The part of a [`Load`] that one receive queue brought.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QueueLoad {
    /// Its port's index.
    pub port: u32,
    /// Its number in the port.
    pub number: usize,
    /// Its frames.
    pub frames: u64,
    /// The time spent on them.
    pub busy: Duration,
}

impl Load {
    /// `time` as a share of what the worker had of the period, from 0 to 1.
    pub fn share(&self, time: Duration) -> f64 {
        let had = self.span.saturating_sub(self.held_up).max(self.busy);
        if had.is_zero() { 0.0 } else { time.div_duration_f64(had).min(1.0) }
    }

    /// Queues in memory are timed by the clock, which runs on while the thread is held up, and what
    /// the kernel does for many queues at once cannot be timed at all. That is shared by frames.
    fn apportion(&mut self) {
        let timed: Duration = self.queues.iter().map(|queue| queue.busy).sum();
        for queue in self.queues.iter_mut().filter(|queue| queue.frames > 0) {
            queue.busy = match self.busy.checked_sub(timed) {
                Some(rest) => queue.busy + rest.mul_f64(queue.frames as f64 / self.frames as f64),
                None => self.busy.mul_f64(queue.busy.div_duration_f64(timed)),
            };
        }
    }
}

/// The period that is running, and the last whole one.
pub struct Meter {
    began: Instant,
    processor_time: Duration,
    held_up: Duration,
    cache: CacheStats,
    idle: Duration,
    current: Load,
    last: Load,
}

fn processor_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

/// How long this thread has waited for a core, if the kernel keeps count.
fn time_held_up() -> Option<Duration> {
    let mut line = [0; 64];
    let len = File::open("/proc/thread-self/schedstat").ok()?.read(&mut line).ok()?;
    str::from_utf8(&line[..len]).ok()?.split(' ').nth(1)?.parse().ok().map(Duration::from_nanos)
}

impl Meter {
    pub fn new(began: Instant) -> Meter {
        let (cache, idle, current, last) = Default::default();
        let held_up = time_held_up().unwrap_or_default();
        Meter { began, processor_time: processor_time(), held_up, cache, idle, current, last }
    }

    #[inline]
    pub fn note_idle_turn(&mut self, length: Duration) {
        self.idle += length.min(LONGEST_IDLE_TURN);
    }

    #[inline]
    pub fn note_batch(&mut self, frames: usize) {
        let class = frames.next_power_of_two().ilog2() as usize;
        self.current.batches[class.min(BATCH_CLASSES - 1)] += 1;
        self.current.batched += frames as u64;
    }

    #[inline]
    pub fn note_link_frames(&mut self, frames: usize) {
        self.current.frames += frames as u64;
    }

    #[inline]
    pub fn is_due(&self, now: Instant) -> bool {
        now >= self.began + PERIOD
    }

    /// Ends the period. `cache` counts from the worker's start.
    pub fn close(
        &mut self,
        now: Instant,
        cache: CacheStats,
        queues: impl Iterator<Item = QueueLoad>,
    ) -> &Load {
        let (used, mut load) = (processor_time(), std::mem::take(&mut self.current));
        load.span = now - self.began;
        let held_up = time_held_up().unwrap_or(self.held_up);
        load.held_up = held_up.saturating_sub(std::mem::replace(&mut self.held_up, held_up));
        load.queues = std::mem::take(&mut self.last.queues);
        load.queues.clear();
        load.queues.extend(queues);
        load.frames += load.queues.iter().map(|queue| queue.frames).sum::<u64>();
        if load.frames > 0 {
            load.busy = (used - self.processor_time).saturating_sub(self.idle);
        }
        let (hits, misses) = (cache.hits - self.cache.hits, cache.misses - self.cache.misses);
        load.cache = CacheStats { hits, misses, ..cache };
        load.apportion();
        (self.began, self.processor_time, self.cache) = (now, used, cache);
        (self.idle, self.last) = (Duration::ZERO, load);
        &self.last
    }

    pub fn last(&self) -> &Load {
        &self.last
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn apportioned(busy: u64, frames: u64, queues: [(u64, u64); 2]) -> Vec<u128> {
        let queue = |(frames, ms)| QueueLoad { port: 0, number: 0, frames, busy: ms_of(ms) };
        let queues = queues.map(queue).to_vec();
        let mut load = Load { busy: ms_of(busy), frames, queues, ..Load::default() };
        load.apportion();
        load.queues.iter().map(|queue| queue.busy.as_millis()).collect()
    }

    fn ms_of(ms: u64) -> Duration {
        Duration::from_millis(ms)
    }

    #[test]
    fn time_that_was_not_measured_is_shared_by_frames_with_the_links() {
        assert_eq!(apportioned(900, 40, [(10, 100), (20, 0)]), [300, 400]);
    }

    #[test]
    fn time_in_which_the_thread_was_held_up_is_left_out() {
        assert_eq!(apportioned(500, 20, [(10, 750), (10, 250)]), [375, 125]);
    }
}
