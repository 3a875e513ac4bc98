//! Rates from a pair of counters, and the wait until they are steady.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use vswitch_lab::observe_for;

use crate::metric::Metric;
use crate::subjects::forwarder::Counts;

/// Frames that come out of the switch.
pub const FORWARDED: Metric = Metric::gain("forwarded", "forwarded", "Mpps").guarded();

/// For a resumed switch to refill the processor's caches, and to do the chores that fell due.
pub const SETTLING: Duration = Duration::from_millis(150);

const WARM_UP_WINDOW: Duration = Duration::from_millis(400);
/// Open vSwitch reorders its look-ups once a second, and with many flows gets to do so twice.
pub const SHORTEST_WARM_UP: Duration = Duration::from_secs(2);
/// For traffic that no cache ever gets warm on.
const LONGEST_WARM_UP: Duration = Duration::from_secs(8);
/// A window that beats all before it by this factor shows that caches are still filling.
const STILL_RISING: f64 = 1.1;

/// Millions of frames a second.
#[derive(Clone, Copy)]
pub struct Rates {
    /// Into the switch.
    pub received: f64,
    /// Out of it.
    pub sent: f64,
    /// Past its caches.
    pub missed: f64,
}

/// Watches the counters for a while. It is an error if no frame goes in.
pub fn measure(counts: impl Fn() -> Result<Counts>, window: Duration) -> Result<Rates> {
    let rates = watch(&counts, window)?;
    ensure!(rates.received > 0.0, "it received no frames");
    Ok(rates)
}

/// Waits until the switch has had two frames for each flow, and its rate has stopped rising.
pub fn warm_up(counts: impl Fn() -> Result<Counts>, flows: usize) -> Result<()> {
    let (start, mut best) = (Instant::now(), 0.0_f64);
    let shortest = if flows > 1 { SHORTEST_WARM_UP } else { Duration::ZERO };
    while start.elapsed() < LONGEST_WARM_UP {
        let rate = watch(&counts, WARM_UP_WINDOW)?.received;
        let is_steady = rate <= best * STILL_RISING && start.elapsed() >= shortest;
        if is_steady && counts()?.received >= 2 * flows as u64 {
            break;
        }
        best = best.max(rate);
    }
    Ok(())
}

fn watch(counts: impl Fn() -> Result<Counts>, window: Duration) -> Result<Rates> {
    // Both readings take about as long to arrive, so that time cancels.
    let (before, start) = (counts()?, Instant::now());
    observe_for(window)?;
    let (after, micros) = (counts()?, start.elapsed().as_secs_f64() * 1e6);
    let rate = |after: u64, before| after.saturating_sub(before) as f64 / micros;
    Ok(Rates {
        received: rate(after.received, before.received),
        sent: rate(after.sent, before.sent),
        missed: rate(after.missed, before.missed),
    })
}
