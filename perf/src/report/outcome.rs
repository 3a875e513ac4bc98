//! One scenario's samples, summarised and held against its targets.

use serde::Serialize;

use super::curves::Curves;
use super::grid::Grid;
use super::regression::Change;
use super::statistics::{Percentiles, Summary};
use crate::metric::{Metric, Target};
use crate::scenarios::Scenario;
use crate::subjects::{Role, Subject};
use crate::trial::Sample;

/// What a scenario found.
#[derive(Debug, Default, Serialize)]
pub struct Outcome {
    /// The scenario's name.
    pub name: &'static str,
    /// What it does.
    pub about: &'static str,
    /// How many rounds ran.
    pub rounds: u32,
    /// The length of each measurement.
    pub seconds: Option<f64>,
    /// The congestion control that the measured TCP streams used.
    pub congestion: Option<String>,
    /// Each metric that some subject yielded.
    pub metrics: Vec<Comparison>,
    /// Each subject that had round trips timed.
    pub round_trips_us: Vec<Of<Percentiles>>,
    /// Each subject that joined sites behind NATs.
    pub grids: Vec<Of<Grid>>,
    /// The plots that vswitch traced.
    pub plots: Vec<Curves>,
    /// Subjects that would have taken part if they were installed.
    pub absent: Vec<Absence>,
    /// Trials that yielded nothing.
    pub failures: Vec<Failure>,
}

/// One metric, across the subjects.
#[derive(Debug, Serialize)]
pub struct Comparison {
    /// The case, in a series.
    pub case: Option<&'static str>,
    /// The metric.
    #[serde(flatten)]
    pub metric: Metric,
    /// Each subject that yielded it.
    pub subjects: Vec<Of<Summary>>,
    /// How vswitch stands, if it yielded it.
    pub verdict: Option<Verdict>,
    /// How it stands to the baseline, if the metric is guarded and both yielded it.
    pub change: Option<Change>,
}

/// Figures that belong to one subject.
#[derive(Debug, Serialize)]
pub struct Of<T> {
    /// The subject's name.
    pub subject: &'static str,
    /// Its part in the comparison.
    pub role: Role,
    /// The figures.
    #[serde(flatten)]
    pub figures: T,
}

/// How vswitch's median stands to a peer's, to a reference's and to its target.
#[derive(Debug, Serialize)]
pub struct Verdict {
    /// The peer that the target names, or else the one with the best median.
    pub peer: Option<&'static str>,
    /// vswitch's median divided by that peer's, unless that is zero.
    pub ratio: Option<f64>,
    /// The subject that is shown for scale.
    pub reference: Option<&'static str>,
    /// vswitch's median divided by that subject's, unless that is zero.
    pub share: Option<f64>,
    /// The target in the metric's unit. A target that needs a peer has none without one.
    pub bound: Option<f64>,
    /// Whether the median reaches that bound.
    pub met: Option<bool>,
}

/// A subject that is not installed.
#[derive(Debug, Serialize)]
pub struct Absence {
    /// Its name.
    pub subject: &'static str,
    /// The Debian packages that it lacks.
    pub packages: Vec<&'static str>,
}

/// A trial that failed.
#[derive(Debug, Serialize)]
pub struct Failure {
    /// The subject's name.
    pub subject: &'static str,
    /// The round, from 1.
    pub round: u32,
    /// The error.
    pub cause: String,
    /// The last lines of the trial's processes.
    pub logs: String,
}

impl Outcome {
    /// Summarises the samples. The record of the run itself is left for the caller to fill in.
    pub fn summarise(scenario: &Scenario, samples: &[(&Subject, Vec<Sample>)]) -> Self {
        Self {
            name: scenario.name,
            about: scenario.about,
            congestion: samples
                .iter()
                .flat_map(|(_, all)| all)
                .find_map(|it| it.congestion.clone()),
            metrics: scenario
                .metrics
                .iter()
                .filter_map(|&it| Comparison::of(it, samples))
                .collect(),
            round_trips_us: by_subject(samples, |samples| {
                Percentiles::of(samples.iter().flat_map(|sample| &sample.round_trips))
            }),
            grids: by_subject(samples, |samples| {
                Grid::of(samples.iter().flat_map(|it| &it.meetings))
            }),
            plots: samples
                .iter()
                .filter(|(subject, _)| subject.role == Role::Product)
                .flat_map(|(_, samples)| Curves::of(samples))
                .collect(),
            ..Self::default()
        }
    }

    /// The rounds, their length and the congestion control, in one line.
    pub fn method(&self) -> String {
        let rounds = format!("{} round{}", self.rounds, if self.rounds == 1 { "" } else { "s" });
        let length = self.seconds.map(|seconds| format!(" of {seconds} s"));
        let congestion = self.congestion.as_ref().map(|name| format!(", TCP with {name}"));
        rounds + &length.unwrap_or_default() + &congestion.unwrap_or_default()
    }

    /// A sentence for each absence and each failure.
    pub fn caveats(&self) -> impl Iterator<Item = String> {
        let absent = self.absent.iter().map(|Absence { subject, packages }| {
            format!("{subject} is not installed: apt-get install {}", packages.join(" "))
        });
        absent.chain(self.failures.iter().map(|Failure { subject, round, cause, .. }| {
            format!("{subject} failed in round {round}: {cause}")
        }))
    }
}

impl Comparison {
    /// Summarises one metric, if any subject yielded it.
    pub fn of(metric: Metric, samples: &[(&Subject, Vec<Sample>)]) -> Option<Self> {
        let subjects = by_subject(samples, |samples| {
            Summary::of(samples.iter().flat_map(|it| it.values.get(metric.key)).copied().collect())
        });
        let verdict = Verdict::on(metric, &subjects);
        (!subjects.is_empty()).then_some(Self {
            case: None,
            metric,
            subjects,
            verdict,
            change: None,
        })
    }

    /// The case, the metric and its unit.
    pub fn title(&self) -> String {
        self.case.map_or(String::new(), |case| format!("{case}: ")) + &self.metric.to_string()
    }
}

fn by_subject<T>(
    samples: &[(&Subject, Vec<Sample>)],
    summarise: impl Fn(&[Sample]) -> Option<T>,
) -> Vec<Of<T>> {
    let summaries = samples.iter().filter_map(|(subject, samples)| {
        Some(Of { subject: subject.name, role: subject.role, figures: summarise(samples)? })
    });
    summaries.collect()
}

impl<T> Of<T> {
    /// The subject's name, marked if it is not ranked.
    pub fn title(&self) -> String {
        format!("{}{}", self.subject, if self.role == Role::Reference { " (unranked)" } else { "" })
    }
}

impl Verdict {
    fn on(Metric { better, target, .. }: Metric, subjects: &[Of<Summary>]) -> Option<Self> {
        let ours = subjects.iter().find(|it| it.role == Role::Product)?.figures.median;
        let is_rival = |name| !matches!(target, Some(Target::Times(_, named)) if named != name);
        let peers = subjects.iter().filter(|it| it.role == Role::Peer && is_rival(it.subject));
        let best = peers
            .map(|peer| (peer.subject, peer.figures.median))
            .reduce(|best, next| if better.reaches(best.1, next.1) { best } else { next });
        let (peer, theirs) = best.unzip();
        let bound = target.and_then(|target| match target {
            Target::TimesBestPeer(times) | Target::Times(times, _) => Some(times * theirs?),
            Target::Absolute(bound) => Some(bound),
        });
        let ratio_to = |theirs: f64| Some(ours / theirs).filter(|ratio| ratio.is_finite());
        let reference = subjects.iter().find(|it| it.role == Role::Reference);
        Some(Self {
            peer,
            ratio: theirs.and_then(ratio_to),
            reference: reference.map(|it| it.subject),
            share: reference.and_then(|it| ratio_to(it.figures.median)),
            bound,
            met: bound.map(|bound| better.reaches(ours, bound)),
        })
    }

    /// The result in a word or two.
    pub fn word(&self) -> &'static str {
        match self.met {
            Some(true) => "met",
            Some(false) => "MISSED",
            None => "no peer",
        }
    }
}
