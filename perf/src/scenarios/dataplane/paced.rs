//! Frames on a schedule, one way between two vhost-user ports: how many pass with no loss, and how
//! long they take.
//!
//! ```text
//! generator ══ 1 :switch: 2 ══ generator
//! ```

use std::thread;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use core_affinity::CoreId;

use super::load::{ACL, GATEWAY, Load, WIRE};
use super::meter::{SETTLING, SHORTEST_WARM_UP};
use super::vhost::start_switch;
use crate::generator::{Generator, WhenFull};
use crate::metric::Metric;
use crate::series::{Case, Series, SetUp, Stand};
use crate::subjects::Subject;
use crate::subjects::forwarder::{Forwarder, VHOST_SOCKETS};
use crate::trial::Sample;

const LOSS_FREE: Metric = Metric::gain("loss_free", "with no loss", "Mpps");
const SATURATED: Metric = Metric::gain("saturated", "when flooded", "Mpps");
const LOST: Metric = Metric::cost("lost", "lost", "frames");
const PERCENTILES: [(Metric, f64); 4] = [
    (Metric::cost("p50", "median delay", "µs"), 0.5),
    (Metric::cost("p99", "99th percentile", "µs"), 0.99),
    (Metric::cost("p99_9", "99.9th percentile", "µs"), 0.999),
    (Metric::cost("p100", "longest delay", "µs"), 1.0),
];
const DELAYS: &[Metric] =
    &[PERCENTILES[0].0, PERCENTILES[1].0, PERCENTILES[2].0, PERCENTILES[3].0, LOST];

/// More millions of frames a second than one core forwards.
const FLOOD: f64 = 100.0;
/// The load under which delays are measured, in the same unit.
const STEADY: f64 = 1.0;
/// The search halves its range this often, which leaves under 1% of the flooded rate.
const STEPS: usize = 7;

/// The throughput of RFC 2544, section 26.1.
pub const LOSS_FREE_RATE: Series = Series {
    name: "loss-free",
    about: "The highest rate of 64-byte frames between vhost-user ports that loses none (RFC 2544)",
    seconds: 0.3,
    tools: &[],
    cases: &cases(&[LOSS_FREE, SATURATED]),
    set_up: |subject, load| set_up(subject, load, search),
};

/// Delays under load.
pub const LATENCY: Series = Series {
    name: "latency",
    about: "The delay of 64-byte frames between vhost-user ports, at a million a second",
    seconds: 1.0,
    tools: &[],
    cases: &cases(DELAYS),
    set_up: |subject, load| set_up(subject, load, time),
};

const fn cases(metrics: &'static [Metric]) -> [Case; 3] {
    [
        Case::new("wire", WIRE, metrics),
        Case::new("gateway", GATEWAY, metrics),
        Case::new("acl", ACL, metrics),
    ]
}

type Method = fn(&mut Generator, Duration) -> Result<Sample>;

struct Paced {
    generator: Generator,
    switch: Box<dyn Forwarder>,
    core: usize,
    method: Method,
}

fn set_up(subject: &Subject, load: &'static Load, method: Method) -> Option<SetUp> {
    let start = subject.vhost?;
    Some(Box::new(move |trial| {
        let (switch, job) = start_switch(trial, start, load)?;
        let sockets = VHOST_SOCKETS.map(|name| trial.lab.dir().join(name));
        let generator = Generator::attach(sockets, &load.flows.frames(load.sizes))?;
        let mut stand = Paced { generator, switch, core: job.spare_core, method };
        stand.run(SHORTEST_WARM_UP, |_| Ok(()))?;
        Ok(Box::new(stand))
    }))
}

impl Paced {
    /// Floods the switch for `warm_up`, and then does `work`, on the generator's core.
    fn run<T: Send>(
        &mut self,
        warm_up: Duration,
        work: impl FnOnce(&mut Generator) -> Result<T> + Send,
    ) -> Result<T> {
        let (generator, id) = (&mut self.generator, self.core);
        let pinned = || {
            ensure!(core_affinity::set_for_current(CoreId { id }), "cannot use the core {id}");
            let arrived = generator.offer(FLOOD, warm_up, WhenFull::Lose)?.delays.len();
            ensure!(arrived > 0, "it forwarded no frames");
            work(generator)
        };
        self.switch.resume()?;
        let outcome = thread::scope(|scope| scope.spawn(pinned).join());
        self.switch.pause()?;
        outcome.map_err(|_| anyhow!("the generator panicked"))?
    }
}

impl Stand for Paced {
    fn turn(&mut self, length: Duration) -> Result<Sample> {
        let method = self.method;
        self.run(SETTLING, |generator| method(generator, length))
    }
}

fn search(generator: &mut Generator, length: Duration) -> Result<Sample> {
    let mut offer = |mpps| generator.offer(mpps, length, WhenFull::Lose);
    let saturated = offer(FLOOD)?.delays.len() as f64 / length.as_micros() as f64;
    ensure!(saturated > 0.0, "it forwarded no frames");
    let loss_free = highest_passing(saturated, |mpps| Ok(offer(mpps)?.lost() == 0))?;
    Ok(Sample::default().with(LOSS_FREE, loss_free).with(SATURATED, saturated))
}

/// The highest rate below `failing` that a binary search finds to pass, or zero.
fn highest_passing(mut failing: f64, mut passes: impl FnMut(f64) -> Result<bool>) -> Result<f64> {
    let mut passing = 0.0;
    for _ in 0..STEPS {
        let rate = f64::midpoint(passing, failing);
        *(if passes(rate)? { &mut passing } else { &mut failing }) = rate;
    }
    Ok(passing)
}

fn time(generator: &mut Generator, length: Duration) -> Result<Sample> {
    let tally = generator.offer(STEADY, length, WhenFull::Wait)?;
    ensure!(!tally.delays.is_empty(), "it forwarded no frames");
    let sample = Sample::default().with(LOST, tally.lost() as f64);
    Ok(PERCENTILES.into_iter().fold(sample, |sample, (metric, share)| {
        sample.with(metric, tally.delays.value_at_quantile(share) as f64 / 1e3)
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_search_reports_only_a_rate_that_passed_and_comes_within_a_hundredth() {
        for limit in [0.0, 0.3, 5.0, 9.99] {
            let found = highest_passing(10.0, |rate| Ok(rate <= limit)).unwrap();
            assert!((limit - 0.1..=limit).contains(&found), "{found} for {limit}");
        }
    }
}
