//! The pieces of work, each with its metrics and targets.

pub mod dataplane;
mod idle;
mod lossy;
mod nat;
mod overlay;
mod rules;
mod small_frames;
mod tunnel;
mod tunnelless;
mod veth;

use crate::metric::Metric;
use crate::subjects::{Program, Subject};
use crate::trial::Procedure;

/// Every scenario, in the order of the report.
pub const ALL: &[Scenario] = &[
    tunnel::SCENARIO,
    small_frames::SCENARIO,
    lossy::SCENARIO,
    veth::SCENARIO,
    rules::SCENARIO,
    idle::SCENARIO,
    overlay::relay::SCENARIO,
    overlay::entry::SCENARIO,
    overlay::hops::SCENARIO,
    overlay::failure::SCENARIO,
    overlay::failure::SUCCESSORS,
    overlay::mixed::SCENARIO,
    overlay::demand::SCENARIO,
    overlay::churn::SCENARIO,
    overlay::simulated::TREE,
    overlay::simulated::SCALE,
    overlay::paths::DELAYS,
    overlay::paths::JITTER,
    overlay::detour::SCENARIO,
    overlay::probing::SCENARIO,
    overlay::chord::SCENARIO,
    overlay::leases::SCENARIO,
    nat::grid::WITH_MEMBER,
    nat::grid::WITH_TURN,
    nat::roaming::SCENARIO,
    nat::streams::PUNCHED,
    nat::streams::RELAYED,
    tunnelless::control::POLICIES,
    tunnelless::control::POPS,
    tunnelless::traffic::STREAM,
    tunnelless::traffic::FIRST_PACKET,
];

/// A piece of work.
pub struct Scenario {
    /// Its name on the command line and in reports.
    pub name: &'static str,
    /// What it does, in one line.
    pub about: &'static str,
    /// How long a measurement usually lasts, unless the work has an end of its own.
    pub seconds: Option<u64>,
    /// The programs that it measures with.
    pub tools: &'static [Program],
    /// What it reports, in order.
    pub metrics: &'static [Metric],
    /// How a subject does it, if that subject can.
    pub procedure: fn(&Subject) -> Option<Procedure>,
}

impl Scenario {
    /// Whether it runs iperf3 for a length of time.
    pub fn streams(&self) -> bool {
        self.seconds.is_some() && self.tools.iter().any(|tool| tool.name == "iperf3")
    }
}
