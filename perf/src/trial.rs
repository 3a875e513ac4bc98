//! One subject's one run of a scenario: what it is given, and what it yields.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use vswitch_lab::{Lab, Nat};

use crate::metric::{Metric, Plot};
use crate::options::OwnWorkload;

/// The setting of a trial.
pub struct Trial<'a> {
    /// An empty lab, which is dropped after the trial.
    pub lab: &'a Lab,
    /// The vswitch binary.
    pub vswitch: &'a Path,
    /// How long to measure for, where the work has no end of its own.
    pub length: Duration,
    /// The TCP congestion control to ask for.
    pub congestion: Option<&'a str>,
    /// The user's own workload, if one was given.
    pub own: Option<&'a OwnWorkload>,
    /// The round's number. It seeds chance, so the subjects of one round have the same luck.
    pub round: u32,
}

/// A trial that lacks only its setting.
pub type Procedure = Box<dyn Fn(&Trial) -> Result<Sample>>;

/// What a trial measured.
#[derive(Debug, Default)]
pub struct Sample {
    /// By [`Metric::key`].
    pub values: BTreeMap<&'static str, f64>,
    /// Every round trip that was timed.
    pub round_trips: Vec<Duration>,
    /// Every time that two sites were joined.
    pub meetings: Vec<Meeting>,
    /// Every line that was traced.
    pub traces: Vec<(Plot, Trace)>,
    /// The congestion control that the TCP sender used.
    pub congestion: Option<String>,
}

/// One line of a plot. Every round has its points at the same places on the horizontal axis.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Trace {
    /// Its name in the legend.
    pub name: String,
    /// From left to right.
    pub points: Vec<(f64, f64)>,
}

/// What came of joining two sites behind NATs. The times count from the second one's start.
#[derive(Clone, Copy, Debug)]
pub struct Meeting {
    /// Their kinds of NAT.
    pub nats: [Nat; 2],
    /// Until a datagram had crossed each way.
    pub connected: Option<Duration>,
    /// Until both had done so with no relay.
    pub direct: Option<Duration>,
}

impl Sample {
    /// Adds a value.
    pub fn with(mut self, metric: Metric, value: f64) -> Self {
        self.values.insert(metric.key, value);
        self
    }

    /// Adds a line to a plot.
    pub fn tracing(mut self, plot: Plot, name: impl ToString, points: Vec<(f64, f64)>) -> Self {
        self.traces.push((plot, Trace { name: name.to_string(), points }));
        self
    }
}
