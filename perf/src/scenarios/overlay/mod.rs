//! Networks of many nodes. E1 to E11 are the experiments of the EdgeVPN paper.
//!
//! No peer does this work, so these scenarios have one subject, and targets of their own.

pub mod chord;
pub mod churn;
pub mod demand;
pub mod detour;
pub mod entry;
pub mod failure;
pub mod hops;
pub mod leases;
pub mod mixed;
pub mod paths;
pub mod probing;
pub mod relay;
pub mod simulated;

use std::time::Duration;

use anyhow::{Context, Result};
use vswitch_lab::{Cluster, Node};

use crate::subjects::{Program, Subject};
use crate::trial::{Procedure, Sample, Trial};

const PING: &[Program] = &[Program { name: "ping", package: "iputils-ping" }];

pub(super) fn product_only(
    subject: &Subject,
    run: fn(&Trial) -> Result<Sample>,
) -> Option<Procedure> {
    (subject.role.is_vswitch()).then(|| Box::new(run) as Procedure)
}

/// A network whose links have stopped changing. Each node has these options of `net set`.
fn settled<'a>(trial: &Trial<'a>, size: usize, settings: &str) -> Result<Cluster<'a>> {
    let mut cluster = Cluster::new(trial.lab, trial.vswitch)?;
    cluster.grow(size, settings)?;
    cluster.settle()?;
    Ok(cluster)
}

/// The same, but these options are the whole network's.
fn sharing<'a>(trial: &Trial<'a>, size: usize, shared: &str) -> Result<Cluster<'a>> {
    let mut cluster = Cluster::new(trial.lab, trial.vswitch)?;
    cluster.grow(1, shared)?;
    cluster.grow(size - 1, "")?;
    cluster.settle()?;
    Ok(cluster)
}

/// Changes the settings of every running node, and waits for the links to follow.
fn retune(cluster: &Cluster, settings: &str) -> Result<()> {
    for node in cluster.running() {
        node.switch.cli(&format!("net set lab {settings}"))?;
    }
    Ok(cluster.settle()?)
}

fn hops(from: &Node, to: &Node) -> Result<f64> {
    let hops = from.hops_to(to)?;
    Ok(hops.with_context(|| format!("{} does not reach {}", from.name, to.name))? as f64)
}

/// The hops from every node to every other.
fn all_hops(cluster: &Cluster) -> Result<Vec<f64>> {
    let pairs =
        cluster.nodes.iter().flat_map(|from| cluster.nodes.iter().map(move |to| (from, to)));
    pairs.filter(|(from, to)| from.name != to.name).map(|(from, to)| hops(from, to)).collect()
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

fn largest(values: &[f64]) -> f64 {
    values.iter().copied().fold(0.0, f64::max)
}

pub(super) fn median(mut values: Vec<f64>) -> Result<f64> {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().context("nothing was answered")
}

pub(super) fn milliseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}
