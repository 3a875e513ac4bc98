//! What a node costs while nothing happens. Each figure is that of the costlier of two nodes.

use std::time::{Duration, Instant};

use anyhow::Result;
use vswitch_lab::{Process, observe_for};

use super::{Scenario, tunnel};
use crate::metric::Metric;
use crate::metric::Target::Absolute;
use crate::subjects::{Program, Subject};
use crate::trial::{Procedure, Sample};

const CPU: Metric = Metric::cost("cpu", "CPU", "% of a core").aiming(Absolute(1.0));
const MEMORY: Metric = Metric::cost("memory", "resident memory", "MiB").aiming(Absolute(48.0));

/// The scenario.
pub const SCENARIO: Scenario = Scenario {
    name: "idle",
    about: "One worker at rest, with a bridge and a live link",
    seconds: Some(10),
    tools: &[Program { name: "ping", package: "iputils-ping" }],
    metrics: &[CPU, MEMORY],
    procedure,
};

/// A new link probes its MTU, and a new interface announces itself.
const SETTLING: Duration = Duration::from_secs(2);

fn procedure(subject: &Subject) -> Option<Procedure> {
    let join = subject.tunnel.filter(|_| subject.role.is_vswitch())?;
    Some(Box::new(move |trial| {
        let nodes = tunnel::cabled_nodes(trial)?;
        join(trial, &nodes)?;
        nodes[0].host.reach(nodes[1].overlay)?;
        observe_for(SETTLING)?;
        let sample = watch(&tunnel::daemons(&nodes), trial.length)?;
        // A node whose link had died would be cheap for the wrong reason.
        nodes[0].host.reach(nodes[1].overlay)?;
        Ok(sample)
    }))
}

fn watch(daemons: &[Process], window: Duration) -> Result<Sample> {
    let start = Instant::now();
    let before = daemons.iter().map(Process::cpu_time).collect::<Result<Vec<_>, _>>()?;
    observe_for(window)?;
    let (mut share, mut memory) = (0.0_f64, 0.0_f64);
    for (daemon, before) in daemons.iter().zip(before) {
        share = share.max((daemon.cpu_time()? - before).div_duration_f64(start.elapsed()));
        memory = memory.max(daemon.resident_mib()?);
    }
    Ok(Sample::default().with(CPU, share * 100.0).with(MEMORY, memory))
}
