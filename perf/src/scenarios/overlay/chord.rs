//! P2P-XBone's Figures 4 to 6, on virtual time.

use anyhow::{Context, Result};
use vswitch_sim::measure::{Change, Turnover, availability, convergence_ms, turnover};

use super::product_only;
use crate::metric::Target::Absolute;
use crate::metric::{Metric, Plot};
use crate::scenarios::Scenario;
use crate::trial::{Sample, Trial};

/// Stabilization periods, in seconds. The second is the usual one.
const PERIODS: [u64; 3] = [1, 5, 10];
const USUAL_MS: u64 = 1000 * PERIODS[1];

const AVAILABLE: Metric = Metric::cost("available", "100 join at once: all paths work", "s");
const JOINED: Metric = Metric::cost("joined", "50 join 100: all fingers", "s");
const DEPARTED: Metric = Metric::cost("departed", "50 of 100 stop: all fingers", "s");
const TURNOVER: Metric = Metric::cost("turnover", "1,000 nodes, one event a second", "links/s");
const DURING: Metric = Metric::gain("during", "keys at their owner, at 10 events a second", "%");
const SETTLED: Metric =
    Metric::gain("settled", "keys at their owner once settled", "%").aiming(Absolute(100.0));

const PATHS: Plot =
    Plot { title: "Figure 4: 100 nodes join at once", x: "time, s", y: "% of paths that work" };
const JOINS: Plot = convergence("Figure 5: nodes join 100");
const DEPARTURES: Plot = convergence("Figure 5: nodes of 100 stop");
const BY_SIZE: Plot = links("Figure 6: one stop or return a second", "nodes");
const BY_CHURN: Plot = links("Figure 6: 1,000 nodes", "stops and returns a second");

const fn convergence(title: &'static str) -> Plot {
    Plot { title, x: "nodes at once", y: "s until all have their successors and fingers" }
}

const fn links(title: &'static str, x: &'static str) -> Plot {
    Plot { title, x, y: "links made or released a second" }
}

/// The scenario.
pub const SCENARIO: Scenario = Scenario {
    name: "chord",
    about: "Simulated Chord, as nodes come and go (P2P-XBone's Figures 4 to 6)",
    seconds: None,
    tools: &[],
    metrics: &[AVAILABLE, JOINED, DEPARTED, TURNOVER, DURING, SETTLED],
    procedure: |subject| product_only(subject, run),
};

fn run(trial: &Trial) -> Result<Sample> {
    let (seed, mut shares) = (trial.round.into(), Vec::new());
    let sample = figure_4(Sample::default(), seed)?;
    let sample = figure_5(sample, seed, &mut shares)?;
    let sample = figure_6(sample, seed, &mut shares);
    Ok(sample.with(SETTLED, 100.0 * shares.into_iter().fold(1.0, f64::min)))
}

fn name(period: u64) -> String {
    format!("period {period} s")
}

fn figure_4(mut sample: Sample, seed: u64) -> Result<Sample> {
    for period in PERIODS {
        let shares = availability(seed, 100, 1000 * period, 10_000);
        let points: Vec<_> = shares.iter().map(|&(ms, it)| (ms as f64 / 1e3, 100.0 * it)).collect();
        if 1000 * period == USUAL_MS {
            let lasting = points.iter().rev().take_while(|point| point.1 == 100.0).last();
            sample = sample.with(AVAILABLE, lasting.context("some path never works")?.0);
        }
        sample = sample.tracing(PATHS, name(period), points);
    }
    Ok(sample)
}

/// `shares` gets that of the keys which reach their owner, for each network that has settled.
fn figure_5(mut sample: Sample, seed: u64, shares: &mut Vec<f64>) -> Result<Sample> {
    let changes: [fn(usize) -> Change; 2] = [Change::Joins, Change::Departures];
    for ((plot, metric), change) in
        [(JOINS, JOINED), (DEPARTURES, DEPARTED)].into_iter().zip(changes)
    {
        for period in PERIODS {
            let mut points = Vec::new();
            for count in (10..=50).step_by(10) {
                let converged = convergence_ms(seed, 100, 1000 * period, change(count));
                let (ms, share) = converged.context("Chord does not converge")?;
                points.push((count as f64, ms as f64 / 1e3));
                shares.push(share);
            }
            if 1000 * period == USUAL_MS {
                sample = sample.with(metric, points[points.len() - 1].1);
            }
            sample = sample.tracing(plot, name(period), points);
        }
    }
    Ok(sample)
}

fn figure_6(sample: Sample, seed: u64, shares: &mut Vec<f64>) -> Sample {
    const RATES: [u64; 4] = [1, 2, 5, 10];
    let largest = turnover(seed, 1000, USUAL_MS, RATES);
    let by_churn: [_; 4] = std::array::from_fn(|at| (RATES[at] as f64, largest[at]));
    let of_size =
        |nodes| if nodes == 1000 { largest[0] } else { turnover(seed, nodes, USUAL_MS, [1])[0] };
    let by_size = [100, 250, 500, 1000].map(|nodes| (nodes as f64, of_size(nodes)));
    shares.extend(by_size.iter().chain(&by_churn).map(|(_, it)| it.keys_reaching_owner.1));
    let points = |all: [(f64, Turnover); 4]| all.map(|(x, it)| (x, it.links_per_second)).to_vec();
    sample
        .with(TURNOVER, by_churn[0].1.links_per_second)
        .with(DURING, 100.0 * by_churn[3].1.keys_reaching_owner.0)
        .tracing(BY_SIZE, name(PERIODS[1]), points(by_size))
        .tracing(BY_CHURN, name(PERIODS[1]), points(by_churn))
}
