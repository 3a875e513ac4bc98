//! E3, E4 and a larger failure: nodes are killed, and the others find their way round them.

use std::time::{Duration, Instant};

use anyhow::Result;
use vswitch_lab::{Canvass, Cluster, Node};

use super::{largest, product_only, retune, settled};
use crate::metric::Metric;
use crate::metric::Target::Absolute;
use crate::scenarios::Scenario;
use crate::trial::{Sample, Trial};

const ALL_REACH: Metric =
    Metric::cost("all_reach", "until all reach each other", "s").aiming(Absolute(5.0));
const ONE: Metric = Metric::cost("one", "s = 1, successor killed: repair", "s");
const ONE_SPARED: Metric = Metric::gain("one_spared", "s = 1: paths that lose nothing", "%");
const TWO: Metric = Metric::cost("two", "s = 2, both killed: repair", "s");
const TWO_SPARED: Metric = Metric::gain("two_spared", "s = 2: paths that lose nothing", "%");

/// The scenario in which any four die.
pub const SCENARIO: Scenario = Scenario {
    name: "failure",
    about: "4 of 24 nodes are killed at once, the founder among them",
    seconds: None,
    tools: &[],
    metrics: &[ALL_REACH],
    procedure: |subject| product_only(subject, kill_four),
};

/// The scenario in which one node's successors die.
pub const SUCCESSORS: Scenario = Scenario {
    name: "successors",
    about: "A node among 64 loses all its successors, with k = 2 (E3, E4)",
    seconds: None,
    tools: &[],
    metrics: &[ONE, ONE_SPARED, TWO, TWO_SPARED],
    procedure: |subject| product_only(subject, kill_successors),
};

/// IDs are random, so the first four nodes are anywhere on the ring.
fn kill_four(trial: &Trial) -> Result<Sample> {
    let cluster = settled(trial, 24, "")?;
    let nodes: Vec<_> = cluster.nodes.iter().collect();
    let (doomed, others) = nodes.split_at(4);
    Ok(Sample::default().with(ALL_REACH, largest(&outages(doomed, others, others.len())?)))
}

fn kill_successors(trial: &Trial) -> Result<Sample> {
    let cluster = settled(trial, 64, "--successors 2 --long-links 2")?;
    let two = lose_successors(&cluster, 2)?;
    retune(&cluster, "--successors 1")?;
    let one = lose_successors(&cluster, 1)?;
    let spared = |all: &[f64]| {
        100.0 * all.iter().filter(|&&outage| outage == 0.0).count() as f64 / all.len() as f64
    };
    Ok(Sample::default()
        .with(ONE, largest(&one))
        .with(ONE_SPARED, spared(&one))
        .with(TWO, largest(&two))
        .with(TWO_SPARED, spared(&two)))
}

/// The outages between the first node of the ring and all that are left.
fn lose_successors(cluster: &Cluster, count: usize) -> Result<Vec<f64>> {
    let mut ring: Vec<_> = cluster.ring()?.into_iter().map(|index| &cluster.nodes[index]).collect();
    let doomed: Vec<_> = ring.drain(1..=count).collect();
    outages(&doomed, &ring, 1)
}

/// In seconds.
fn outages(doomed: &[&Node], others: &[&Node], senders: usize) -> Result<Vec<f64>> {
    let canvass = Canvass::new(others, senders)?;
    canvass.outages(Instant::now())?;
    let start = Instant::now();
    doomed.iter().for_each(|node| node.switch.kill());
    Ok(canvass.outages(start)?.iter().map(Duration::as_secs_f64).collect())
}
