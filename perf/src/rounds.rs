//! Running a scenario's trials in turn, each in a new lab.

use std::time::Duration;

use anyhow::Result;
use vswitch_lab::Lab;

use crate::metric::Metric;
use crate::options::Options;
use crate::report::{Absence, Failure, Outcome, figure};
use crate::roster::Roster;
use crate::scenarios::Scenario;
use crate::subjects::Subject;
use crate::trial::{Procedure, Sample, Trial};

struct Entrant {
    subject: &'static Subject,
    procedure: Procedure,
    samples: Vec<Sample>,
}

/// Runs every round of a scenario. There is no outcome if no chosen subject does such work.
pub fn run(scenario: &Scenario, roster: &Roster, options: &Options) -> Result<Option<Outcome>> {
    let (mut entrants, absent) = enter(scenario, roster, options);
    if entrants.is_empty() && absent.is_empty() {
        return Ok(None);
    }
    let seconds = scenario.seconds.map(|usual| options.seconds.unwrap_or(usual as f64));
    let length = Duration::from_secs_f64(seconds.unwrap_or_default());
    let (count, mut failures) = (entrants.len(), Vec::new());
    for round in 1..=options.rounds {
        // Each round starts one subject later, so that none always goes first.
        for place in 0..count {
            let entrant = &mut entrants[(round as usize - 1 + place) % count];
            let name = entrant.subject.name;
            eprint!("{}, round {round} of {}, {name}: ", scenario.name, options.rounds);
            let lab = Lab::new()?;
            let trial = roster.trial(entrant.subject, &lab, length, round);
            failures.extend(entrant.attempt(scenario, &trial)?);
        }
    }
    let samples: Vec<_> = entrants.into_iter().map(|it| (it.subject, it.samples)).collect();
    let measured = Outcome::summarise(scenario, &samples);
    Ok(Some(Outcome { rounds: options.rounds, seconds, absent, failures, ..measured }))
}

fn enter(scenario: &Scenario, roster: &Roster, options: &Options) -> (Vec<Entrant>, Vec<Absence>) {
    let (mut entrants, mut absent) = (Vec::new(), Vec::new());
    for subject in options.subjects() {
        let Some(procedure) = (scenario.procedure)(subject) else { continue };
        match roster.absence(subject) {
            Some(absence) => absent.push(absence),
            None => entrants.push(Entrant { subject, procedure, samples: Vec::new() }),
        }
    }
    (entrants, absent)
}

impl Entrant {
    /// Runs one trial and ends its line of progress. Only an interruption is an error.
    fn attempt(&mut self, scenario: &Scenario, trial: &Trial) -> Result<Option<Failure>> {
        match (self.procedure)(trial) {
            Ok(sample) => {
                eprintln!("{}", headline(scenario.metrics, &sample));
                self.samples.push(sample);
                Ok(None)
            }
            Err(error) => failure(error, self.subject, trial.round, trial.lab).map(Some),
        }
    }
}

/// Ends a line of progress with an error, and makes a record of it. An interruption is passed on.
pub fn failure(error: anyhow::Error, subject: &Subject, round: u32, lab: &Lab) -> Result<Failure> {
    if let Some(vswitch_lab::Error::Interrupted) = error.downcast_ref() {
        eprintln!();
        return Err(error);
    }
    let (cause, logs) = (format!("{error:#}"), lab.logs());
    eprint!("failed: {cause}\n{logs}");
    Ok(Failure { subject: subject.name, round, cause, logs })
}

/// The values of a sample that have a target or are guarded, or all if there are none such.
pub fn headline(metrics: &[Metric], sample: &Sample) -> String {
    let is_chief = |metric: &Metric| metric.guarded || metric.target.is_some();
    let has_chiefs = metrics.iter().any(is_chief);
    let values =
        metrics.iter().filter(|metric| is_chief(metric) == has_chiefs).filter_map(|metric| {
            Some(format!("{} {}", figure(*sample.values.get(metric.key)?), metric.unit))
        });
    values.collect::<Vec<_>>().join(", ")
}
