//! One TCP stream on a punched path, and through a member's relay.

use std::time::Duration;

use anyhow::Result;
use vswitch_lab::{Host, Lab, Nat, Process};

use super::{Pair, TOOLS};
use crate::metric::Metric;
use crate::metric::Target::{Absolute, TimesBestPeer};
use crate::scenarios::Scenario;
use crate::stream::{self, Course, DAEMON_CPU, ROUND_TRIP, THROUGHPUT};
use crate::subjects::{Rendezvous, Traverse};
use crate::trial::{Sample, Trial};

const ROUTED: Metric = Metric::gain("routed", "without NAT", "Gbit/s");
const TRANSLATED: Metric = Metric::gain("punched", "punched", "Gbit/s");
const SHARE: Metric =
    Metric::gain("share", "punched, to without NAT", "times").aiming(Absolute(0.9));

/// The scenario of the punched path.
pub const PUNCHED: Scenario = Scenario {
    name: "punched",
    about: "One TCP stream between two port-restricted NATs, and between the same routers without NAT",
    seconds: Some(8),
    tools: TOOLS,
    metrics: &[ROUTED, TRANSLATED, SHARE],
    procedure: |subject| {
        let traverse = subject.traverse.filter(|_| subject.role.is_vswitch())?;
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
        Some(Box::new(move |trial| relayed(trial, traverse)))
    },
};

/// The hosts of two sites that have a link of the kind that their NATs allow.
struct Ends {
    hosts: [Host; 2],
    daemons: Vec<Process>,
}

impl Ends {
    /// The pair's watch is dropped, since it would capture the stream.
    fn new(trial: &Trial, traverse: Traverse, nat: Nat) -> Result<Self> {
        let pair = Pair::joined(trial, traverse, [nat; 2], nat != Nat::Randomizing)?;
        Ok(Self { daemons: pair.daemons(), hosts: pair.rendezvous.hosts })
    }

    fn course(&self, warm_up: u64) -> Course<'_> {
        let ([from, to], daemons) = (&self.hosts, self.daemons.clone());
        Course { from, to, address: Rendezvous::ADDRESSES[1], daemons, warm_up }
    }
}

fn relayed(trial: &Trial, traverse: Traverse) -> Result<Sample> {
    stream::measure(trial, &Ends::new(trial, traverse, Nat::Randomizing)?.course(1))
}

/// The two take turns of a second, since their difference is smaller than a machine's drift.
fn punched(trial: &Trial, traverse: Traverse) -> Result<Sample> {
    let second_lab = Lab::new()?;
    let ways = [
        Ends::new(trial, traverse, Nat::None)?,
        Ends::new(&Trial { lab: &second_lab, ..*trial }, traverse, Nat::PortRestricted)?,
    ];
    let (turn, turns) =
        (Trial { length: Duration::from_secs(1), ..*trial }, trial.length.as_secs());
    let (mut sums, mut sample) = ([0.0; 2], Sample::default());
    for way in [0, 1, 1, 0].into_iter().cycle().take(2 * turns as usize) {
        let (rate, congestion) = stream::throughput(&turn, &ways[way].course(0))?;
        (sums[way], sample.congestion) = (sums[way] + rate, congestion);
    }
    let [routed, punched] = sums.map(|sum| sum / turns as f64);
    Ok(sample.with(ROUTED, routed).with(TRANSLATED, punched).with(SHARE, punched / routed))
}
