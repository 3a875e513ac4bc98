//! What is measured, and what it must reach.

use std::fmt;

use serde::Serialize;

/// A quantity that a trial yields once.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Metric {
    /// Its name in JSON.
    pub key: &'static str,
    /// Its name for people.
    pub label: &'static str,
    /// Its unit.
    pub unit: &'static str,
    /// Which direction wins.
    pub better: Better,
    /// What vswitch's median must reach.
    pub target: Option<Target>,
    /// Whether a build fails if it does worse here than its baseline.
    #[serde(skip)]
    pub guarded: bool,
}

/// A chart of lines, whose points trials yield.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Plot {
    /// What it shows.
    pub title: &'static str,
    /// The horizontal axis, with its unit.
    pub x: &'static str,
    /// The vertical one.
    pub y: &'static str,
}

/// The direction in which a metric improves.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Better {
    /// As for throughput.
    Higher,
    /// As for cost.
    Lower,
}

/// A bound on a metric, which is met by equalling it or doing better.
#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    /// This multiple of the best peer's median.
    TimesBestPeer(f64),
    /// This multiple of the named peer's median.
    Times(f64, &'static str),
    /// This value, in the metric's unit.
    Absolute(f64),
}

impl Metric {
    /// A metric of which less is better.
    pub const fn cost(key: &'static str, label: &'static str, unit: &'static str) -> Self {
        Self { key, label, unit, better: Better::Lower, target: None, guarded: false }
    }

    /// A metric of which more is better.
    pub const fn gain(key: &'static str, label: &'static str, unit: &'static str) -> Self {
        Self { better: Better::Higher, ..Self::cost(key, label, unit) }
    }

    /// The same metric, held against the baseline.
    pub const fn guarded(self) -> Self {
        Self { guarded: true, ..self }
    }

    /// The same metric, with a target.
    pub const fn aiming(self, target: Target) -> Self {
        Self { target: Some(target), ..self }
    }
}

impl Better {
    /// Whether `value` is at least as good as `bound`.
    pub fn reaches(self, value: f64, bound: f64) -> bool {
        match self {
            Self::Higher => value >= bound,
            Self::Lower => value <= bound,
        }
    }
}

impl fmt::Display for Metric {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}, {}", self.label, self.unit)
    }
}
