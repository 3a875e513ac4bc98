//! E6: heavy flows with few long links and on-demand links, beside more long links alone.

use std::time::{Duration, Instant};

use anyhow::Result;
use vswitch_lab::{Cluster, Ping, Traffic};

use super::{PING, hops, mean, median, product_only, retune, settled};
use crate::metric::Metric;
use crate::scenarios::Scenario;
use crate::trial::{Sample, Trial};

const WITH: [Metric; 3] = [
    Metric::gain("with_throughput", "k = 4, on demand: throughput", "Gbit/s"),
    Metric::cost("with_round_trip", "k = 4, on demand: round trip", "µs"),
    Metric::cost("with_hops", "k = 4, on demand: path", "hops"),
];
const WITHOUT: [Metric; 3] = [
    Metric::gain("without_throughput", "k = 7: throughput", "Gbit/s"),
    Metric::cost("without_round_trip", "k = 7: round trip", "µs"),
    Metric::cost("without_hops", "k = 7: path", "hops"),
];

/// The scenario. Five rounds have the paper's hundred pairs.
pub const SCENARIO: Scenario = Scenario {
    name: "on-demand",
    about: "TCP between 20 random pairs of 128 nodes, with and without on-demand links (E6)",
    seconds: None,
    tools: PING,
    metrics: &[WITH[0], WITHOUT[0], WITH[1], WITHOUT[1], WITH[2], WITHOUT[2]],
    procedure: |subject| product_only(subject, run),
};

const NODES: usize = 128;
const PAIRS: usize = 20;
const TRANSFER: usize = 64 << 20;
/// Workers report their traffic once a second.
const WARM_UP: Duration = Duration::from_millis(1200);

fn run(trial: &Trial) -> Result<Sample> {
    let cluster = settled(trial, NODES, "--demand-up 0")?;
    let sample = flows(&cluster, Duration::ZERO, WITHOUT, Sample::default())?;
    retune(&cluster, "--long-links 4 --demand-up 1000000 --demand-down 10000 --demand-idle 2")?;
    flows(&cluster, WARM_UP, WITH, sample)
}

/// IDs are random, so nodes that joined in a row are a random pair.
fn flows(
    cluster: &Cluster,
    warm_up: Duration,
    metrics: [Metric; 3],
    sample: Sample,
) -> Result<Sample> {
    let (mut rates, mut round_trips, mut lengths) = (Vec::new(), Vec::new(), Vec::new());
    for [from, to] in cluster.nodes.as_chunks().0.iter().take(PAIRS) {
        let traffic = Traffic::new(&from.host, &to.host, &format!("{}:80", to.address))?;
        let start = Instant::now();
        while start.elapsed() < warm_up {
            traffic.tcp(TRANSFER / 8)?;
        }
        rates.push(8.0 * TRANSFER as f64 / traffic.tcp(TRANSFER)?.as_nanos() as f64);
        let pings = Ping { count: 20, interval: Duration::from_millis(2), ..Ping::default() };
        let pings = pings.send(&from.host, &to.address)?;
        round_trips.push(median(pings.iter().map(|time| time.as_secs_f64() * 1e6).collect())?);
        lengths.push(hops(from, to)?);
    }
    let values = [median(rates)?, median(round_trips)?, mean(&lengths)];
    Ok(metrics.into_iter().zip(values).fold(sample, |all, (metric, value)| all.with(metric, value)))
}
