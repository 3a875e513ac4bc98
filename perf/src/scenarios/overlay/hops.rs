//! E7 and E1: path lengths as a network grows, and one ARP request among 128 nodes.

use std::time::{Duration, Instant};

use anyhow::Result;
use vswitch_lab::{Cluster, Wire, observe_for};

use super::{PING, all_hops, largest, mean, product_only};
use crate::metric::Metric;
use crate::metric::Target::Absolute;
use crate::scenarios::Scenario;
use crate::trial::{Sample, Trial};

const MEANS: [(usize, Metric); 4] = [
    (8, Metric::cost("hops_8", "mean among 8", "hops")),
    (32, Metric::cost("hops_32", "mean among 32", "hops")),
    (64, Metric::cost("hops_64", "mean among 64", "hops")),
    (128, Metric::cost("hops_128", "mean among 128", "hops").aiming(Absolute(2.6))),
];
const LARGEST: Metric = Metric::cost("largest", "largest among 128", "hops").aiming(Absolute(7.0));
const MEMORY: Metric = Metric::cost("memory", "largest node", "MiB").aiming(Absolute(48.0));
const CPU: Metric = Metric::cost("cpu", "mean node at rest", "% of a core");
const WRONG: Metric = Metric::cost("arp_faults", "one ARP request, missed or repeated", "nodes")
    .aiming(Absolute(0.0));

/// The scenario.
pub const SCENARIO: Scenario = Scenario {
    name: "hops",
    about: "Paths between all pairs of 8 to 128 nodes, with s = 2 and k = log2 n (E1, E7)",
    seconds: None,
    tools: PING,
    metrics: &[MEANS[0].1, MEANS[1].1, MEANS[2].1, MEANS[3].1, LARGEST, MEMORY, CPU, WRONG],
    procedure: |subject| product_only(subject, run),
};

fn run(trial: &Trial) -> Result<Sample> {
    let (mut cluster, mut sample) = (Cluster::new(trial.lab, trial.vswitch)?, Sample::default());
    for (size, metric) in MEANS {
        cluster.grow(size - cluster.nodes.len(), "")?;
        cluster.settle()?;
        let hops = all_hops(&cluster)?;
        sample = sample.with(metric, mean(&hops)).with(LARGEST, largest(&hops));
    }
    let memory = cluster.nodes.iter().map(|node| node.switch.process().resident_mib());
    Ok(sample
        .with(MEMORY, largest(&memory.collect::<Result<Vec<_>, _>>()?))
        .with(CPU, 100.0 * share_at_rest(&cluster)?)
        .with(WRONG, arp_faults(&cluster)? as f64))
}

fn share_at_rest(cluster: &Cluster) -> Result<f64> {
    let cpu_time = || -> vswitch_lab::Result<Duration> {
        cluster.nodes.iter().map(|node| node.switch.process().cpu_time()).sum()
    };
    let (start, before) = (Instant::now(), cpu_time()?);
    observe_for(Duration::from_secs(3))?;
    Ok((cpu_time()? - before).div_duration_f64(start.elapsed()) / cluster.nodes.len() as f64)
}

/// The founder asks for the second node's address, and must be answered.
fn arp_faults(cluster: &Cluster) -> Result<usize> {
    const REQUEST: [u8; 10] = [8, 6, 0, 1, 8, 0, 6, 4, 0, 1];
    let (asker, others) = (&cluster.nodes[0], &cluster.nodes[1..]);
    let wires = others.iter().map(|node| Wire::open(&node.host, "lab"));
    let wires = wires.collect::<Result<Vec<_>, _>>()?;
    asker.host.sh(&format!("ping -c1 -W1 {}", others[0].address))?;
    observe_for(Duration::from_secs(1))?;
    let mut faults = 0;
    for wire in wires {
        let requests = wire.drain()?.into_iter().filter(|it| it.bytes[12..].starts_with(&REQUEST));
        faults += usize::from(requests.count() != 1);
    }
    Ok(faults)
}
