//! The paths that each routing finds, and how steadily it keeps to them, on virtual time.

use anyhow::Result;
use vswitch_sim::Routing;
use vswitch_sim::measure::{Internet, route_changes};

use super::product_only;
use crate::metric::Target::Absolute;
use crate::metric::{Metric, Plot};
use crate::scenarios::Scenario;
use crate::trial::{Sample, Trial};

const NODES: usize = 30;
/// `race` tries a few relays at a time, and needs many minutes to have tried them all.
const RUN_MS: u64 = 3_600_000;

const IP: Metric = Metric::cost("ip", "mean delay, plain IP", "ms");
const MESH: Metric = Metric::cost("mesh", "mean delay, mesh", "ms");
const DELAY: Metric = Metric::cost("delay", "mean delay, delay", "ms");
const RACE: Metric = Metric::cost("race", "mean delay, race", "ms");
const BEST: Metric = Metric::cost("best", "mean delay, best possible", "ms");
const EXCESS: Metric =
    Metric::cost("excess", "delay's mean above the best possible", "%").aiming(Absolute(5.0));
const SPREAD: Plot = Plot {
    title: "Delay between pairs of nodes",
    x: "one-way delay, ms",
    y: "% of pairs within it",
};

/// ovstack's Figure 8. Each round is one draw of the links' delays.
pub const DELAYS: Scenario = Scenario {
    name: "paths",
    about: "Simulated delay among 30 nodes, over links of 10 to 50 ms (ovstack's Figure 8)",
    seconds: None,
    tools: &[],
    metrics: &[IP, MESH, DELAY, RACE, BEST, EXCESS],
    procedure: |subject| product_only(subject, delays),
};

fn delays(trial: &Trial) -> Result<Sample> {
    let internet = Internet::new(trial.round.into(), NODES);
    let ways = [
        (IP, "plain IP", internet.by_ip()),
        (MESH, "mesh", internet.by(Routing::Mesh, 30_000)),
        (DELAY, "delay", internet.by(Routing::Delay, 30_000)),
        (RACE, "race", internet.by(Routing::Race, RUN_MS)),
        (BEST, "best possible", internet.at_best()),
    ];
    let sample = ways.into_iter().fold(Sample::default(), |sample, (metric, name, delays)| {
        let pairs = delays.len() as f64;
        let within = |ms: u64| delays.iter().filter(|&&delay| delay <= ms).count() as f64;
        let points = (0..=160).step_by(4).map(|ms| (ms as f64, 100.0 * within(ms) / pairs));
        let mean = delays.iter().sum::<u64>() as f64 / pairs;
        sample.with(metric, mean).tracing(SPREAD, name, points.collect())
    });
    let excess = 100.0 * (sample.values[DELAY.key] / sample.values[BEST.key] - 1.0);
    Ok(sample.with(EXCESS, excess))
}

const fn changes(key: &'static str, label: &'static str) -> Metric {
    Metric::cost(key, label, "changes").aiming(Absolute(2.0))
}

const CHANGES: [Metric; 4] = [
    changes("delay_direct", "delay: the direct path or a detour"),
    changes("delay_detours", "delay: two detours"),
    changes("race_direct", "race: the direct path or a detour"),
    changes("race_detours", "race: two detours"),
];

/// The scenario of flapping.
pub const JITTER: Scenario = Scenario {
    name: "jitter",
    about: "Changes of route in ten simulated minutes, between two equal paths with 20% jitter",
    seconds: None,
    tools: &[],
    metrics: &CHANGES,
    procedure: |subject| product_only(subject, jitter),
};

fn jitter(trial: &Trial) -> Result<Sample> {
    let cases = [Routing::Delay, Routing::Race].map(|routing| [(routing, false), (routing, true)]);
    let count = |&(routing, both): &_| route_changes(trial.round.into(), routing, both) as f64;
    let counts = CHANGES.into_iter().zip(cases.as_flattened().iter().map(count));
    Ok(counts.fold(Sample::default(), |sample, (metric, count)| sample.with(metric, count)))
}
