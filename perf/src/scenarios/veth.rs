//! One switch between two hosts that keep their default offloads.
//!
//! ```text
//! a: 10.99.0.1 ── p1 :switch: p2 ── 10.99.0.2 :b
//! ```

use super::Scenario;
use crate::metric::Target::Times;
use crate::stream::{self, Course, DAEMON_CPU, MACHINE_CPU, ROUND_TRIP, THROUGHPUT, WAKING};
use crate::subjects::Subject;
use crate::trial::Procedure;

/// The scenario.
pub const SCENARIO: Scenario = Scenario {
    name: "veth",
    about: "One TCP stream through the switch, veth to veth",
    seconds: Some(5),
    tools: stream::TOOLS,
    metrics: &[THROUGHPUT.aiming(Times(1.3, "ovs")), ROUND_TRIP, WAKING, DAEMON_CPU, MACHINE_CPU],
    procedure,
};

fn procedure(subject: &Subject) -> Option<Procedure> {
    let bridge = subject.bridge?;
    Some(Box::new(move |trial| {
        let [a, switch, b] = trial.lab.hosts(["a", "switch", "b"])?;
        for (port, host, address) in [("p1", &a, "10.99.0.1/24"), ("p2", &b, "10.99.0.2/24")] {
            switch.cable(port, host, "eth0")?;
            host.address("eth0", address)?;
        }
        bridge(trial, &switch)?;
        let daemons = switch.processes();
        let course = Course { from: &a, to: &b, address: "10.99.0.2", daemons, warm_up: 1 };
        stream::measure(trial, &course)
    }))
}
