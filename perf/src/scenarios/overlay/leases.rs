//! How fast addresses are leased. Each is on its holder's disk before it counts.

use std::collections::BTreeSet;
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use vswitch_lab::Node;

use super::{product_only, sharing};
use crate::metric::Metric;
use crate::metric::Target::Absolute;
use crate::scenarios::Scenario;
use crate::trial::{Sample, Trial};

const NODES: usize = 8;

const ALONE: Metric = Metric::gain("alone", "one program, one address a call", "leases/s");
const SINGLY: Metric =
    Metric::gain("singly", "16 programs, one address a call", "leases/s").aiming(Absolute(1000.0));
const IN_BULK: Metric = Metric::gain("in_bulk", "one program, 256 addresses a call", "leases/s")
    .aiming(Absolute(1000.0));

/// The scenario. A trial fails if an address is leased twice.
pub const SCENARIO: Scenario = Scenario {
    name: "leases",
    about: "Leases from a pool that eight members keep",
    seconds: None,
    tools: &[],
    metrics: &[ALONE, SINGLY, IN_BULK],
    procedure: |subject| product_only(subject, run),
};

fn run(trial: &Trial) -> Result<Sample> {
    let cluster = sharing(trial, NODES, "--routing chord --pool 10.64.0.0/16")?;
    // Keepers grant nothing until they are sure of their keys.
    vswitch_lab::observe_for(std::time::Duration::from_secs(10))?;
    let (mut sample, mut all) = (Sample::default(), BTreeSet::new());
    for (metric, programs, calls, each) in
        [(ALONE, 1, 2000, 1), (SINGLY, 16, 500, 1), (IN_BULK, 1, 32, 256)]
    {
        let (start, before) = (Instant::now(), all.len());
        thread::scope(|scope| {
            let run = |(program, node)| {
                scope.spawn(move || take(node, &format!("{}-{program}", metric.key), calls, each))
            };
            let threads: Vec<_> =
                (0..programs).zip(cluster.nodes.iter().cycle()).map(run).collect();
            threads.into_iter().try_for_each(|thread| {
                all.extend(thread.join().expect("leasing does not panic")?);
                anyhow::Ok(())
            })
        })?;
        let count = programs * calls * each;
        sample = sample.with(metric, count as f64 / start.elapsed().as_secs_f64());
        ensure!(all.len() == before + count, "an address was leased twice");
    }
    Ok(sample)
}

fn take(node: &Node, prefix: &str, calls: usize, each: usize) -> Result<Vec<String>> {
    let (mut control, mut addresses) = (node.switch.control()?, Vec::new());
    for call in 0..calls {
        let clients: Vec<_> = (0..each).map(|client| format!("{prefix}-{call}-{client}")).collect();
        let answer = control.call("lease.take", json!({"network": "lab", "clients": clients}))?;
        let leases = answer["result"].as_array().with_context(|| answer["error"].to_string())?;
        addresses.extend(leases.iter().map(|lease| lease["address"].to_string()));
    }
    Ok(addresses)
}
