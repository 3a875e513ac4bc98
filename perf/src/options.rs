//! The command line.

use std::path::PathBuf;

use clap::builder::{PossibleValue, PossibleValuesParser};
use clap::{Parser, value_parser};

use crate::scenarios::{self, Scenario};
use crate::subjects::{self, Subject};

/// Measures vswitch beside other switches and tunnels, in network namespaces of its own.
///
/// Run it as root on a quiet machine, and compare figures only within one run. It exits with 1 if
/// a trial fails; a missed target or a peer that is not installed is only reported.
#[derive(Debug, Parser)]
#[command(version)]
pub struct Options {
    /// The scenarios to run [default: all]
    #[arg(value_name = "SCENARIO", value_parser = scenario_names())]
    scenarios: Vec<String>,

    /// The subjects to measure, with commas between [default: all]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = subject_names())]
    subjects: Vec<String>,

    /// How many times to measure each subject
    #[arg(long, value_name = "N", default_value_t = 5)]
    #[arg(value_parser = value_parser!(u32).range(1..))]
    pub rounds: u32,

    /// The length of each measurement [default: each scenario's own]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=3600))]
    pub seconds: Option<u64>,

    /// The congestion control of the measured TCP stream, such as cubic [default: the machine's]
    #[arg(long, value_name = "NAME")]
    pub congestion: Option<String>,

    /// The binary to measure [default: VSWITCH_BIN, or the vswitch beside this program]
    #[arg(long, value_name = "PATH")]
    pub vswitch: Option<PathBuf>,

    /// The folder for report.txt, report.json and report.svg
    #[arg(long, value_name = "DIR", default_value = "target/perf")]
    pub output: PathBuf,

    /// Print JSON instead of the table
    #[arg(long)]
    pub json: bool,
}

impl Options {
    /// The chosen scenarios.
    pub fn scenarios(&self) -> impl Iterator<Item = &'static Scenario> {
        scenarios::ALL.iter().filter(|scenario| chosen(&self.scenarios, scenario.name))
    }

    /// The chosen subjects.
    pub fn subjects(&self) -> impl Iterator<Item = &'static Subject> {
        subjects::ALL.iter().filter(|subject| chosen(&self.subjects, subject.name))
    }
}

fn chosen(names: &[String], name: &str) -> bool {
    names.is_empty() || names.iter().any(|chosen| chosen == name)
}

fn scenario_names() -> PossibleValuesParser {
    scenarios::ALL.iter().map(|it| PossibleValue::new(it.name).help(it.about)).into()
}

fn subject_names() -> PossibleValuesParser {
    subjects::ALL.iter().map(|subject| subject.name).into()
}
