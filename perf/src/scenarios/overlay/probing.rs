//! All that an idle member sends, under each routing.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use vswitch_lab::{Cluster, observe_for};

use super::{largest, product_only, sharing};
use crate::metric::Metric;
use crate::metric::Target::Absolute;
use crate::scenarios::Scenario;
use crate::trial::{Sample, Trial};

const NODES: usize = 50;
/// For the old routing to end, and for the new one's first measurements to have been shared.
const LEAD: Duration = Duration::from_secs(10);
const ETHERNET_HEADER: f64 = 14.0;

const fn busiest(routing: &'static str, label: &'static str) -> Metric {
    Metric::cost(routing, label, "kbit/s").aiming(Absolute(100.0))
}

const ROUTINGS: [Metric; 4] = [
    busiest("chord", "the busiest node: chord"),
    busiest("mesh", "the busiest node: mesh"),
    busiest("delay", "the busiest node: delay"),
    busiest("race", "the busiest node: race"),
];

/// The scenario.
pub const SCENARIO: Scenario = Scenario {
    name: "probing",
    about: "The IP packets that each of 50 idle nodes sends: probes, keep-alives and reports",
    seconds: Some(15),
    tools: &[],
    metrics: &ROUTINGS,
    procedure: |subject| product_only(subject, run),
};

fn run(trial: &Trial) -> Result<Sample> {
    let cluster = sharing(trial, NODES, "")?;
    ROUTINGS.into_iter().try_fold(Sample::default(), |sample, metric| {
        cluster.nodes[0].switch.cli(&format!("net set lab --routing {}", metric.key))?;
        cluster.settle()?;
        observe_for(LEAD)?;
        let (before, start) = (bytes_sent(&cluster)?, Instant::now());
        observe_for(trial.length)?;
        let (after, ms) = (bytes_sent(&cluster)?, start.elapsed().as_millis() as f64);
        let rates: Vec<_> =
            after.iter().zip(before).map(|(now, then)| 8.0 * (now - then) / ms).collect();
        for node in cluster.nodes.iter().filter(|_| metric.key != "chord") {
            ensure!(node.neighbours()?.len() == NODES - 1, "{} lacks a link", node.name);
        }
        Ok(sample.with(metric, largest(&rates)))
    })
}

/// What each node has sent so far, by the router's count.
fn bytes_sent(cluster: &Cluster) -> Result<Vec<f64>> {
    let devices: Vec<Value> = serde_json::from_str(&cluster.router.sh("ip -j -s link")?)?;
    let of = |name: &str| {
        let counts = &devices.iter().find(|device| device["ifname"] == name)?["stats64"]["rx"];
        Some(counts["bytes"].as_f64()? - ETHERNET_HEADER * counts["packets"].as_f64()?)
    };
    cluster.nodes.iter().map(|node| of(&node.name).context("no counter")).collect()
}
