//! Running a series. A case and those that are compared with it make a *heat*, whose stands are
//! all set up first and then take turns through every round.

use std::time::Duration;

use anyhow::{Context, Result};
use vswitch_lab::Lab;

use crate::options::Options;
use crate::report::{Comparison, Outcome};
use crate::roster::Roster;
use crate::rounds::{failure, headline};
use crate::series::{Case, SHARE, Series, Stand};
use crate::subjects::Subject;
use crate::trial::Sample;

/// One subject in one case.
struct Entrant {
    subject: &'static Subject,
    case: &'static Case,
    /// Until it fails. The lab goes first, so that its processes end before their memory is freed.
    rig: Option<(Lab, Box<dyn Stand>)>,
    samples: Vec<Sample>,
}

/// Runs every round of the chosen cases. There is no outcome if no chosen subject does such work.
pub fn run(series: &Series, roster: &Roster, options: &Options) -> Result<Option<Outcome>> {
    let seconds = options.seconds.unwrap_or(series.seconds);
    let Series { name, about, .. } = *series;
    let outcome = Outcome {
        name,
        about,
        rounds: options.rounds,
        seconds: Some(seconds),
        ..Outcome::default()
    };
    let mut run =
        Run { series, roster, options, length: Duration::from_secs_f64(seconds), outcome };
    let cases = || series.cases.iter().filter(|case| options.runs(series, case));
    for base in cases().filter(|case| case.base.is_none()) {
        let heat: Vec<_> = cases().filter(|it| it.base.unwrap_or(it.name) == base.name).collect();
        let mut entrants = run.enter(&heat)?;
        run.take_turns(&mut entrants)?;
        add_shares(&mut entrants);
        run.summarise(&heat, entrants);
    }
    let Outcome { metrics, absent, failures, .. } = &run.outcome;
    Ok((metrics.len() + absent.len() + failures.len() > 0).then_some(run.outcome))
}

struct Run<'a> {
    series: &'a Series,
    roster: &'a Roster<'a>,
    options: &'a Options,
    length: Duration,
    outcome: Outcome,
}

impl Run<'_> {
    fn enter(&mut self, heat: &[&'static Case]) -> Result<Vec<Entrant>> {
        let mut entrants = Vec::new();
        for (subject, &case) in
            self.options.subjects().flat_map(|it| heat.iter().map(move |case| (it, case)))
        {
            let Some(set_up) = (self.series.set_up)(subject, &case.load) else { continue };
            if let Some(absence) = self.roster.absence(subject) {
                if !self.outcome.absent.iter().any(|it| it.subject == subject.name) {
                    self.outcome.absent.push(absence);
                }
                continue;
            }
            eprint!("{}, {}, {}: ", self.series.name, case.name, subject.name);
            let lab = Lab::new()?;
            match set_up(&self.roster.trial(subject, &lab, self.length, 1)).context(case.name) {
                Ok(stand) => {
                    eprintln!("ready");
                    entrants.push(Entrant {
                        subject,
                        case,
                        rig: Some((lab, stand)),
                        samples: Vec::new(),
                    });
                }
                Err(error) => self.outcome.failures.push(failure(error, subject, 1, &lab)?),
            }
        }
        Ok(entrants)
    }

    fn take_turns(&mut self, entrants: &mut [Entrant]) -> Result<()> {
        let (count, rounds) = (entrants.len(), self.options.rounds);
        for round in 1..=rounds {
            for place in 0..count {
                // Every other round runs backwards: none always goes first, and neighbours stay so.
                let place = if round % 2 == 1 { place } else { count - 1 - place };
                let Entrant { subject, case, rig, samples } = &mut entrants[place];
                let Some((lab, stand)) = rig else { continue };
                eprint!(
                    "{}, {}, round {round} of {rounds}, {}: ",
                    self.series.name, case.name, subject.name
                );
                match stand.turn(self.length).context(case.name) {
                    Ok(sample) => {
                        eprintln!("{}", headline(case.metrics, &sample));
                        samples.push(sample);
                    }
                    Err(error) => {
                        self.outcome.failures.push(failure(error, subject, round, lab)?);
                        *rig = None;
                    }
                }
            }
        }
        Ok(())
    }

    fn summarise(&mut self, heat: &[&Case], mut entrants: Vec<Entrant>) {
        for case in heat {
            let own = entrants.extract_if(.., |it| it.case.name == case.name);
            let samples: Vec<_> = own.map(|it| (it.subject, it.samples)).collect();
            let comparisons = case.metrics.iter().filter_map(|&it| Comparison::of(it, &samples));
            self.outcome
                .metrics
                .extend(comparisons.map(|it| Comparison { case: Some(case.name), ..it }));
        }
    }
}

fn add_shares(entrants: &mut [Entrant]) {
    for place in 0..entrants.len() {
        let Entrant { subject, case, .. } = entrants[place];
        let chief = |sample: &Sample| sample.values[case.metrics[0].key];
        let is_base =
            |it: &&Entrant| it.subject.name == subject.name && Some(it.case.name) == case.base;
        let bases: Vec<_> =
            entrants.iter().filter(is_base).flat_map(|it| &it.samples).map(chief).collect();
        for (sample, base) in entrants[place].samples.iter_mut().zip(bases) {
            sample.values.insert(SHARE.key, chief(sample) / base);
        }
    }
}
