//! One TCP stream on a punched path, and through a member's relay.

use anyhow::Result;
use vswitch_lab::{Lab, Nat};

use super::{Pair, TOOLS};
use crate::metric::Metric;
use crate::metric::Target::{Absolute, TimesBestPeer};
use crate::scenarios::Scenario;
use crate::stream::{self, Course, DAEMON_CPU, ROUND_TRIP, THROUGHPUT};
use crate::subjects::{Rendezvous, Role, Traverse};
use crate::trial::{Sample, Trial};

const ROUTED: Metric = Metric::gain("routed", "without NAT", "Gbit/s");
const TRANSLATED: Metric = Metric::gain("punched", "punched", "Gbit/s");
const SHARE: Metric =
    Metric::gain("share", "punched, to without NAT", "times").aiming(Absolute(0.9));

/// The scenario of the punched path.
pub const PUNCHED: Scenario = Scenario {
    name: "punched",
    about: "One TCP stream between two port-restricted NATs, and between the same routers without NAT",
    seconds: Some(5),
    tools: TOOLS,
    metrics: &[ROUTED, TRANSLATED, SHARE],
    procedure: |subject| {
        let traverse = subject.traverse.filter(|_| subject.role == Role::Product)?;
        Some(Box::new(move |trial| punched(trial, traverse)))
    },
};

/// The scenario of the relay.
pub const RELAYED: Scenario = Scenario {
    name: "relayed",
    about: "One TCP stream between two port-randomizing NATs, through a member's relay",
    seconds: Some(5),
    tools: TOOLS,
    metrics: &[THROUGHPUT.aiming(TimesBestPeer(2.0)), ROUND_TRIP, DAEMON_CPU],
    procedure: |subject| {
        let traverse = subject.traverse?;
        Some(Box::new(move |trial| measure(trial, traverse, Nat::Randomizing)))
    },
};

fn measure(trial: &Trial, traverse: Traverse, nat: Nat) -> Result<Sample> {
    let pair = Pair::joined(trial, traverse, [nat; 2], nat != Nat::Randomizing)?;
    let (daemons, Pair { rendezvous: Rendezvous { hosts: [from, to], .. }, watch, .. }) =
        (pair.daemons(), pair);
    // It would capture the stream.
    drop(watch);
    stream::measure(
        trial,
        &Course { from: &from, to: &to, address: Rendezvous::ADDRESSES[1], daemons, warm_up: 1 },
    )
}

/// The two take turns at going first.
fn punched(trial: &Trial, traverse: Traverse) -> Result<Sample> {
    let mut cases = [(ROUTED, Nat::None), (TRANSLATED, Nat::PortRestricted)];
    cases.rotate_left(trial.round as usize % 2);
    let mut sample = Sample::default();
    for (metric, nat) in cases {
        let measured = measure(&Trial { lab: &Lab::new()?, ..*trial }, traverse, nat)?;
        sample = Sample { congestion: measured.congestion, ..sample }
            .with(metric, measured.values[THROUGHPUT.key]);
    }
    let share = sample.values[TRANSLATED.key] / sample.values[ROUTED.key];
    Ok(sample.with(SHARE, share))
}
