//! Finding who can take part, and running their trials in turn.

use std::collections::BTreeMap;
use std::path::{self, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use vswitch_lab::{Host, Lab, quote};

use crate::options::Options;
use crate::report::{Absence, Failure, Outcome, figure};
use crate::scenarios::Scenario;
use crate::subjects::{Program, Role, Subject};
use crate::trial::{Procedure, Sample, Trial};

/// Which of the chosen subjects this machine has.
pub struct Roster {
    /// Empty if vswitch is not among the chosen subjects.
    vswitch: PathBuf,
    /// What each installed subject says of its version.
    pub versions: BTreeMap<&'static str, String>,
    /// The Debian packages that each other subject lacks.
    lacking: BTreeMap<&'static str, Vec<&'static str>>,
}

impl Roster {
    /// Looks for the subjects, and fails if vswitch or a measuring tool is missing.
    pub fn survey(options: &Options) -> Result<Self> {
        let lab = Lab::new()?;
        let host = lab.host("survey")?;
        let tools = missing(&host, options.scenarios().flat_map(|scenario| scenario.tools))?;
        ensure!(tools.is_empty(), "tools are missing: apt-get install {}", tools.join(" "));

        let vswitch = vswitch_binary(options)?;
        host.set_env("VSWITCH_BIN", &vswitch);
        let mut roster = Self { vswitch, versions: BTreeMap::new(), lacking: BTreeMap::new() };
        for subject in options.subjects() {
            let packages = missing(&host, subject.programs)?;
            if packages.is_empty() {
                let version = host.attempt(subject.version)?.stdout;
                let version = version.lines().next().unwrap_or("unknown version");
                roster.versions.insert(subject.name, version.to_owned());
            } else {
                roster.lacking.insert(subject.name, packages);
            }
        }
        Ok(roster)
    }
}

fn vswitch_binary(options: &Options) -> Result<PathBuf> {
    let path = match &options.vswitch {
        _ if !options.subjects().any(|it| it.role == Role::Product) => return Ok(PathBuf::new()),
        Some(path) if !path.is_file() => bail!("--vswitch {} is not a file", path.display()),
        Some(path) => path::absolute(path)?,
        None => vswitch_lab::binary()?,
    };
    if path.ends_with("debug/vswitch") {
        eprintln!("{} is a development build; measure one built with --release", path.display());
    }
    Ok(path)
}

/// The packages of those programs that are not installed.
fn missing<'a>(
    host: &Host,
    programs: impl IntoIterator<Item = &'a Program>,
) -> Result<Vec<&'static str>> {
    let mut packages = Vec::new();
    for Program { name, package } in programs {
        let found = host.attempt(&format!("command -v {}", quote(name)))?.status.success();
        if !found && !packages.contains(package) {
            packages.push(*package);
        }
    }
    Ok(packages)
}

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
    let seconds = scenario.seconds.map(|usual| options.seconds.unwrap_or(usual));
    let length = Duration::from_secs(seconds.unwrap_or_default());
    let (vswitch, congestion) = (&roster.vswitch, options.congestion.as_deref());
    let (count, mut failures) = (entrants.len(), Vec::new());
    for round in 1..=options.rounds {
        // Each round starts one subject later, so that none always goes first.
        for place in 0..count {
            let entrant = &mut entrants[(round as usize - 1 + place) % count];
            let name = entrant.subject.name;
            eprint!("{}, round {round} of {}, {name}: ", scenario.name, options.rounds);
            let trial = Trial { lab: &Lab::new()?, vswitch, length, congestion, round };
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
        match roster.lacking.get(subject.name).cloned() {
            Some(packages) => absent.push(Absence { subject: subject.name, packages }),
            None => entrants.push(Entrant { subject, procedure, samples: Vec::new() }),
        }
    }
    (entrants, absent)
}

impl Entrant {
    /// Runs one trial and ends its line of progress. Only an interruption is an error.
    fn attempt(&mut self, scenario: &Scenario, trial: &Trial) -> Result<Option<Failure>> {
        let error = match (self.procedure)(trial) {
            Ok(sample) => {
                eprintln!("{}", headline(scenario, &sample));
                self.samples.push(sample);
                return Ok(None);
            }
            Err(error) => error,
        };
        if let Some(vswitch_lab::Error::Interrupted) = error.downcast_ref() {
            eprintln!();
            return Err(error);
        }
        let (cause, logs) = (format!("{error:#}"), trial.lab.logs());
        eprint!("failed: {cause}\n{logs}");
        Ok(Some(Failure { subject: self.subject.name, round: trial.round, cause, logs }))
    }
}

/// The values of a sample that have a target, or all if none has.
fn headline(scenario: &Scenario, sample: &Sample) -> String {
    let has_targets = scenario.metrics.iter().any(|metric| metric.target.is_some());
    let aimed = scenario.metrics.iter().filter(|metric| metric.target.is_some() == has_targets);
    let values = aimed.filter_map(|metric| {
        Some(format!("{} {}", figure(*sample.values.get(metric.key)?), metric.unit))
    });
    values.collect::<Vec<_>>().join(", ")
}
