//! A tunnel over a perfect link with an MTU of 1500.
//!
//! ```text
//! 10.99.0.1 ═══════ tunnel ═══════ 10.99.0.2
//!     a: 10.98.0.1 ── veth ── 10.98.0.2 :b
//! ```

use anyhow::Result;
use vswitch_lab::{Host, Process};

use super::Scenario;
use crate::metric::Target::{Times, TimesBestPeer};
use crate::stream::{self, Course, DAEMON_CPU, MACHINE_CPU, ROUND_TRIP, THROUGHPUT, WAKING};
use crate::subjects::{Node, Subject};
use crate::trial::{Procedure, Trial};

/// The scenario.
pub const SCENARIO: Scenario = Scenario {
    name: "tunnel",
    about: "One TCP stream through the tunnel",
    seconds: Some(5),
    tools: stream::TOOLS,
    metrics: &[
        THROUGHPUT.aiming(Times(5.0, "nebula")),
        ROUND_TRIP.aiming(TimesBestPeer(1.0)),
        WAKING,
        DAEMON_CPU,
        MACHINE_CPU,
    ],
    procedure,
};

fn procedure(subject: &Subject) -> Option<Procedure> {
    let join = subject.tunnel?;
    Some(Box::new(move |trial| {
        let nodes = cabled_nodes(trial)?;
        join(trial, &nodes)?;
        stream::measure(trial, &course(&nodes))
    }))
}

/// Two nodes on a veth pair.
pub fn cabled_nodes(trial: &Trial) -> Result<[Node; 2]> {
    let [a, b] = trial.lab.hosts(["a", "b"])?;
    a.cable("eth0", &b, "eth0")?;
    nodes([a, b])
}

/// Makes nodes of two hosts whose devices `eth0` are joined.
pub fn nodes([a, b]: [Host; 2]) -> Result<[Node; 2]> {
    let nodes = [
        Node { host: a, underlay: "10.98.0.1", overlay: "10.99.0.1" },
        Node { host: b, underlay: "10.98.0.2", overlay: "10.99.0.2" },
    ];
    for node in &nodes {
        node.host.address("eth0", &format!("{}/24", node.underlay))?;
    }
    Ok(nodes)
}

/// The processes that the subject has started on both nodes.
pub fn daemons(nodes: &[Node; 2]) -> Vec<Process> {
    nodes.iter().flat_map(|node| node.host.processes()).collect()
}

/// The way through a tunnel that has been set up.
pub fn course(nodes: &[Node; 2]) -> Course<'_> {
    let [a, b] = nodes;
    Course { from: &a.host, to: &b.host, address: b.overlay, daemons: daemons(nodes), warm_up: 1 }
}
