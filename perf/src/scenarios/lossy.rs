//! A tunnel over a long link that loses frames at random.
//!
//! The inner TCP's congestion control decides most of the result: CUBIC backs off at every
//! loss and BBR ignores this much, so runs with different ones do not compare.

use std::time::Duration;

use vswitch_lab::{Conditions, Emulator};

use super::{Scenario, tunnel};
use crate::metric::Metric;
use crate::metric::Target::TimesBestPeer;
use crate::stream::{self, Course, DAEMON_CPU, MACHINE_CPU, ROUND_TRIP, THROUGHPUT};
use crate::subjects::Subject;
use crate::trial::Procedure;

/// Under CUBIC the stream carries a few megabits.
const MEGABITS: Metric = Metric { key: "throughput_mbit", unit: "Mbit/s", ..THROUGHPUT };

/// The scenario.
pub const SCENARIO: Scenario = Scenario {
    name: "tunnel-lossy",
    about: "One TCP stream through the tunnel, at 20 ms round trip and 0.5% loss each way",
    // A thousand round trips, in which even CUBIC meets dozens of losses.
    seconds: Some(20),
    tools: stream::TOOLS,
    metrics: &[MEGABITS.aiming(TimesBestPeer(0.9)), ROUND_TRIP, DAEMON_CPU, MACHINE_CPU],
    procedure,
};

const ONE_WAY: Duration = Duration::from_millis(10);
const LOSS: f64 = 0.005;

/// How far slow start gets before its first loss is luck, and takes this long to wear off.
const WARM_UP_SECONDS: u64 = 3;

fn procedure(subject: &Subject) -> Option<Procedure> {
    let join = subject.tunnel?;
    Some(Box::new(move |trial| {
        let [a, b] = trial.lab.hosts(["a", "b"])?;
        let distant = Conditions { delay: ONE_WAY, ..Conditions::default() };
        let link = Emulator::new((&a, "eth0"), (&b, "eth0"), distant, trial.round.into())?;
        let nodes = tunnel::nodes([a, b])?;
        join(trial, &nodes)?;
        // Loss starts once the tunnel is up: some peers retry a handshake only after many seconds.
        nodes[0].host.reach(nodes[1].overlay)?;
        link.set(Conditions { loss: LOSS, ..distant });
        let course = Course { warm_up: WARM_UP_SECONDS, ..tunnel::course(&nodes) };
        let sample = stream::measure(trial, &course)?;
        let megabits = sample.values[THROUGHPUT.key] * 1e3;
        Ok(sample.with(MEGABITS, megabits))
    }))
}
