//! What it costs to add a policy or a PoP: the tunnelless paper's Figures 4 and 5.

use std::time::Instant;

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use vswitch_sim::Network;

use super::{ROUTERS, sites};
use crate::metric::Metric;
use crate::metric::Target::Absolute;
use crate::scenarios::Scenario;
use crate::scenarios::overlay::{median, milliseconds, product_only};
use crate::trial::{Sample, Trial};

const FILLING: Metric =
    Metric::cost("filling", "each of the first 10,000, in batches of 1,000", "ms")
        .aiming(Absolute(0.2));
const BATCHED: Metric =
    Metric::cost("batched", "each of 1,000 more, in one batch", "ms").aiming(Absolute(0.2));
const FIRST: Metric = Metric::cost("first", "the first, on a new path", "ms");
const ALONE: Metric = Metric::cost("alone", "one alone, among 10,000", "ms");

/// The scenario of policies.
pub const POLICIES: Scenario = Scenario {
    name: "policies",
    about: "Adding policies over three PoPs, until they are stored and in force on all three",
    seconds: None,
    tools: &[ROUTERS],
    metrics: &[FILLING, BATCHED, FIRST, ALONE],
    procedure: |subject| product_only(subject, policies),
};

fn policies(trial: &Trial) -> Result<Sample> {
    let sites = sites(trial)?;
    let (mut control, mut ports) = (sites[0].switch.control()?, 1..);
    // The milliseconds for each of so many.
    let mut add = |count: usize| {
        let step = |port: u16| {
            let (src, path) = (format!("172.16.1.{}", port % 200), ["s1", "s2", "s3"]);
            let params = json!({"network": "lab", "src": src, "dst": "172.16.3.0/24", "dport": port, "path": path});
            json!({"method": "policy.add", "params": params})
        };
        let steps: Vec<Value> = ports.by_ref().take(count).map(step).collect();
        let start = Instant::now();
        let answer = control.call("batch", json!({"steps": steps}))?;
        ensure!(answer["error"].is_null(), "{}", answer["error"]);
        Ok(milliseconds(start.elapsed()) / count as f64)
    };
    let first = add(1)?;
    let filling = (0..10).map(|_| add(1000)).sum::<Result<f64>>()? / 10.0;
    let alone = median((0..21).map(|_| add(1)).collect::<Result<_>>()?)?;
    Ok(Sample::default()
        .with(FILLING, filling)
        .with(BATCHED, add(1000)?)
        .with(FIRST, first)
        .with(ALONE, alone))
}

const fn cost(key: &'static str, label: &'static str) -> Metric {
    Metric::cost(key, label, "ms").aiming(Absolute(0.5))
}

/// For each number of PoPs, the work of the member that becomes one, and that of each other.
const WORK: [(usize, [Metric; 2]); 2] = [
    (
        100,
        [
            cost("own_100", "among 100: its own work"),
            Metric::cost("each_100", "among 100: each member's work", "ms"),
        ],
    ),
    (
        1000,
        [
            cost("own_1000", "among 1,000: its own work"),
            Metric::cost("each_1000", "among 1,000: each member's work", "ms"),
        ],
    ),
];

/// The scenario of PoPs.
pub const POPS: Scenario = Scenario {
    name: "pops",
    about: "The processor time that adding a PoP takes, in a simulated network",
    seconds: None,
    tools: &[],
    metrics: &[WORK[0].1[0], WORK[1].1[0], WORK[0].1[1], WORK[1].1[1]],
    procedure: |subject| product_only(subject, pops),
};

fn pops(trial: &Trial) -> Result<Sample> {
    const ADDED: usize = 9;
    WORK.into_iter().try_fold(Sample::default(), |sample, (pops, [own, each])| {
        let mut network = Network::with_pops(trial.round.into(), pops + ADDED, pops);
        network.settle();
        let (mut owns, mut eaches) = (Vec::new(), Vec::new());
        for machine in pops..pops + ADDED {
            let start = Instant::now();
            network.add_pop(machine);
            owns.push(milliseconds(start.elapsed()));
            // This counts the simulator's own work, and the network's upkeep meanwhile.
            network.run_for(500);
            eaches.push(milliseconds(start.elapsed()) / (pops + ADDED) as f64);
            ensure!(network.is_known_pop(machine), "a member has not heard of it");
        }
        Ok(sample.with(own, median(owns)?).with(each, median(eaches)?))
    })
}
