//! How long a TCP stream stalls when an end's address changes under it.

use std::time::Duration;

use anyhow::Result;
use vswitch_lab::{Lab, Nat, Site, Traffic, observe_for};

use super::{Pair, TOOLS};
use crate::metric::Metric;
use crate::metric::Target::Absolute;
use crate::scenarios::Scenario;
use crate::stall::longest_stall;
use crate::subjects::{Rendezvous, Role, Traverse};
use crate::trial::{Sample, Trial};

const fn stall(key: &'static str, label: &'static str) -> Metric {
    Metric::cost(key, label, "ms").aiming(Absolute(3000.0))
}

const OUTSIDE: Metric = stall("outside", "the router gets a new address");
const INSIDE: Metric = stall("inside", "the host gets a new address");
const FORGETS: Metric = stall("forgets", "a randomizing NAT forgets its mappings");
const RELAYED: Metric = stall("relayed", "the same, on a relayed link");

/// The scenario. A trial fails if a stream does.
pub const SCENARIO: Scenario = Scenario {
    name: "roaming",
    about: "The longest stall of a TCP stream between two NATs, as one end's address changes",
    seconds: None,
    tools: TOOLS,
    metrics: &[OUTSIDE, INSIDE, FORGETS, RELAYED],
    procedure: |subject| {
        let traverse = subject.traverse.filter(|_| subject.role == Role::Product)?;
        Some(Box::new(move |trial| run(trial, traverse)))
    },
};

/// How long the stream runs before the change, and after it.
const LEAD: Duration = Duration::from_millis(1500);
const TAIL: Duration = Duration::from_secs(3);

type Change = fn(&mut Site) -> vswitch_lab::Result<()>;

fn run(trial: &Trial, traverse: Traverse) -> Result<Sample> {
    let cases: [(Metric, [Nat; 2], Change); 4] = [
        (OUTSIDE, [Nat::PortRestricted; 2], |site| site.renumber(50)),
        (INSIDE, [Nat::PortRestricted; 2], |site| site.give_address(&site.host, 50)),
        (FORGETS, [Nat::Randomizing, Nat::PortRestricted], |site| site.forget()),
        (RELAYED, [Nat::Randomizing; 2], |site| site.forget()),
    ];
    cases.into_iter().try_fold(Sample::default(), |sample, (metric, nats, change)| {
        let lab = Lab::new()?;
        let mut pair = Pair::joined(
            &Trial { lab: &lab, ..*trial },
            traverse,
            nats,
            nats[1] != Nat::Randomizing,
        )?;
        let [a, b] = &pair.rendezvous.hosts;
        let stream = Traffic::new(a, b, &format!("{}:80", Rendezvous::ADDRESSES[1]))?.connect()?;
        let stall = longest_stall(&stream, || {
            observe_for(LEAD)?;
            change(&mut pair.sites[0])?;
            Ok(observe_for(TAIL)?)
        })?;
        Ok(sample.with(metric, stall))
    })
}
