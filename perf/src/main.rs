//! Measures vswitch beside other switches and tunnels.
//!
//! A *scenario* is a piece of work with metrics and targets. A *subject* is a program that can do
//! some of that work. A *trial* runs one subject through one scenario in a lab of its own, and a
//! *round* is one trial of each subject, so that a machine's slow minutes fall on all alike.
//!
//! A *series* is a scenario made of *cases*. Each subject is set up once for a case, as a *stand*,
//! and is paused except during its *turn* in each round.
//!
//! To add a scenario or a subject, write its file in `scenarios/` or `subjects/` and list it in
//! that folder's `ALL`.

mod cores;
mod dpdk;
mod generator;
mod machine;
mod metric;
mod options;
mod report;
mod roster;
mod rounds;
mod scenarios;
mod series;
mod stall;
mod stream;
mod subjects;
mod trial;
mod turns;

use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::Parser;

use machine::Machine;
use options::Options;
use report::Report;
use roster::Roster;

fn main() -> ExitCode {
    match run(&Options::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("vswitch-perf: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(options: &Options) -> Result<()> {
    vswitch_lab::stop_on_signals()?;
    options.check()?;
    let roster = Roster::survey(options)?;
    std::fs::create_dir_all(&options.output)
        .with_context(|| format!("cannot make {}", options.output.display()))?;
    let mut report = Report {
        machine: Machine::describe()?,
        versions: roster.versions.clone(),
        scenarios: Vec::new(),
    };
    let by_turns = options.series().map(|series| turns::run(series, &roster, options));
    let by_trials = options.scenarios().map(|scenario| rounds::run(scenario, &roster, options));
    for outcome in by_turns.chain(by_trials) {
        let Some(mut outcome) = outcome? else { continue };
        outcome.hold_against_baseline(options.tolerance);
        report.scenarios.push(outcome);
        // After each scenario, so that an interrupted run keeps what it has finished.
        report.save(&options.output)?;
    }
    ensure!(!report.scenarios.is_empty(), "no chosen subject takes part in a chosen scenario");
    println!("{}", if options.json { report.json()? } else { report.to_string() });
    eprintln!("The table, JSON and chart are in {}", options.output.display());
    let failed: usize = report.scenarios.iter().map(|outcome| outcome.failures.len()).sum();
    ensure!(failed == 0, "failed trials: {failed}");
    if options.baseline.is_some() { report.check_for_regressions() } else { Ok(()) }
}
