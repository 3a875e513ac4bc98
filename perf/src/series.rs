//! Scenarios that are made of cases, whose subjects stay set up from round to round.

use std::time::Duration;

use anyhow::Result;

use crate::metric::Metric;
use crate::scenarios::dataplane::Load;
use crate::subjects::{Program, Subject};
use crate::trial::{Sample, Trial};

/// A case's first metric, divided by that of its base in the same round.
pub const SHARE: Metric = Metric::gain("share", "to its base case", "times");

/// One way of measuring, and the loads that it is applied to.
pub struct Series {
    /// Its name on the command line and in reports.
    pub name: &'static str,
    /// What it does, in one line.
    pub about: &'static str,
    /// How long a measurement usually lasts.
    pub seconds: f64,
    /// The programs that it measures with.
    pub tools: &'static [Program],
    /// Its cases, in order.
    pub cases: &'static [Case],
    /// How a subject is set up for a load, if that subject can take it.
    pub set_up: fn(&Subject, &'static Load) -> Option<SetUp>,
}

/// One load of a series.
pub struct Case {
    /// Its name on the command line and in reports.
    pub name: &'static str,
    /// What the subjects are given.
    pub load: Load,
    /// What it reports, in order.
    pub metrics: &'static [Metric],
    /// The case that its [`SHARE`] refers to, and which it takes turns with.
    pub base: Option<&'static str>,
}

impl Case {
    /// A case that stands alone.
    pub const fn new(name: &'static str, load: Load, metrics: &'static [Metric]) -> Self {
        Self { name, load, metrics, base: None }
    }

    /// The same case, compared with another of its series.
    pub const fn beside(self, base: &'static str) -> Self {
        Self { base: Some(base), ..self }
    }
}

/// Sets a subject up, warms it and pauses it.
pub type SetUp = Box<dyn Fn(&Trial) -> Result<Box<dyn Stand>>>;

/// A subject that is ready for one case. It uses no processor time between its turns.
pub trait Stand {
    /// Resumes, measures for about `length`, and pauses again.
    fn turn(&mut self, length: Duration) -> Result<Sample>;
}
