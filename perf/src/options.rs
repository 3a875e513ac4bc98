//! The command line.

use std::path::{self, Path, PathBuf};

use anyhow::{Result, bail, ensure};
use clap::builder::{PossibleValue, PossibleValuesParser};
use clap::{Args, Parser, value_parser};

use crate::scenarios::dataplane::{self, replay};
use crate::scenarios::{self, Scenario};
use crate::series::{Case, Series};
use crate::subjects::{self, Role, Subject};

/// The scenario that runs an [`OwnWorkload`].
const OWN: &str = replay::OWN.name;

/// Measures vswitch beside other switches and tunnels, in network namespaces of its own.
///
/// Run it as root on a quiet machine, and compare figures only within one run. It exits with 1 if
/// a trial fails or a figure regresses; a missed target or a missing peer is only reported.
#[derive(Debug, Parser)]
#[command(version)]
pub struct Options {
    /// The scenarios to run [default: all; `own` with --rules; `replay` with --baseline]
    #[arg(value_name = "SCENARIO", value_parser = scenario_names())]
    scenarios: Vec<String>,

    /// The cases to run in scenarios that have them, with commas between [default: all]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    cases: Vec<String>,

    /// The subjects to measure, with commas between [default: all; only the two builds with --baseline]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = subject_names())]
    subjects: Vec<String>,

    /// How many times to measure each subject
    #[arg(long, value_name = "N", default_value_t = 5)]
    #[arg(value_parser = value_parser!(u32).range(1..))]
    pub rounds: u32,

    /// The length of each measurement; scenarios that have cases take a fraction too [default: each scenario's own]
    #[arg(long, value_name = "N", value_parser = seconds)]
    pub seconds: Option<f64>,

    /// The congestion control of the measured TCP stream, such as cubic [default: the machine's]
    #[arg(long, value_name = "NAME")]
    pub congestion: Option<String>,

    /// The binary to measure [default: VSWITCH_BIN, or the vswitch beside this program]
    #[arg(long, value_name = "PATH", value_parser = file)]
    pub vswitch: Option<PathBuf>,

    /// Another vswitch binary, to measure by turns with the first, which must not fall behind it
    #[arg(long, value_name = "PATH", value_parser = file)]
    pub baseline: Option<PathBuf>,

    /// How far a figure may fall behind the baseline's
    #[arg(long, value_name = "PERCENT", default_value = "10", value_parser = percentage, requires = "baseline")]
    pub tolerance: f64,

    #[command(flatten)]
    pub own: Option<OwnWorkload>,

    /// The folder for report.txt, report.json and report.svg
    #[arg(long, value_name = "DIR", default_value = "target/perf")]
    pub output: PathBuf,

    /// Print JSON instead of the table
    #[arg(long)]
    pub json: bool,
}

/// Rules and traffic of the user's own.
#[derive(Debug, Args)]
pub struct OwnWorkload {
    /// Runs the scenario `own` with these rules, in the syntax of ovs-ofctl
    #[arg(long, value_name = "FILE", value_parser = file, required = false, requires = "capture")]
    pub rules: PathBuf,

    /// The pcap or pcapng file whose frames arrive on port 1 in the scenario `own`
    #[arg(long, value_name = "FILE", value_parser = file, required = false, requires = "rules")]
    pub capture: PathBuf,

    /// The other ports that those rules send to, with commas between
    #[arg(
        long,
        value_name = "NUMBERS",
        value_delimiter = ',',
        default_value = "2",
        requires = "rules"
    )]
    #[arg(value_parser = value_parser!(u16).range(2..65_280))]
    pub outputs: Vec<u16>,
}

impl Options {
    /// Fails if a choice would have no effect.
    pub fn check(&self) -> Result<()> {
        let names = |list: &[String], name| list.iter().any(|it| it == name);
        ensure!(
            self.own.is_some() || !names(&self.scenarios, OWN),
            "`{OWN}` needs --rules and --capture"
        );
        ensure!(
            self.baseline.is_some() || !names(&self.subjects, "baseline"),
            "`baseline` needs --baseline"
        );
        ensure!(
            self.vswitch.is_none() || self.subjects().any(|it| it.role == Role::Product),
            "--vswitch has no effect, since --subjects leaves vswitch out"
        );
        ensure!(
            self.congestion.is_none() || self.scenarios().any(Scenario::streams),
            "--congestion has no effect, since no chosen scenario measures a TCP stream"
        );
        self.check_cases()?;
        self.check_seconds()
    }

    fn check_cases(&self) -> Result<()> {
        let known: Vec<_> = self.named_series().flat_map(|it| it.cases).map(|it| it.name).collect();
        if let Some(case) = self.cases.iter().find(|case| !known.contains(&case.as_str())) {
            ensure!(!known.is_empty(), "--cases names {case}, and no chosen scenario has cases");
            bail!("no chosen scenario has a case {case}; they have {}", known.join(", "));
        }
        for name in self.named_series().map(|it| it.name) {
            ensure!(
                !chosen(&self.scenarios, name, false) || self.series().any(|it| it.name == name),
                "--cases names no case of `{name}`"
            );
        }
        Ok(())
    }

    fn check_seconds(&self) -> Result<()> {
        let Some(seconds) = self.seconds else { return Ok(()) };
        match self.scenarios().find(|it| it.seconds.is_some()) {
            Some(Scenario { name, .. }) => {
                ensure!(seconds.fract() == 0.0, "`{name}` needs a whole number of --seconds");
            }
            None => ensure!(
                self.series().next().is_some(),
                "--seconds has no effect, since each chosen scenario runs until its work is done"
            ),
        }
        Ok(())
    }

    /// The chosen scenarios that are not series.
    pub fn scenarios(&self) -> impl Iterator<Item = &'static Scenario> {
        let by_default = self.cases.is_empty() && self.own.is_none() && self.baseline.is_none();
        scenarios::ALL.iter().filter(move |it| chosen(&self.scenarios, it.name, by_default))
    }

    /// The chosen series.
    pub fn series(&self) -> impl Iterator<Item = &'static Series> {
        self.named_series().filter(|series| series.cases.iter().any(|case| self.runs(series, case)))
    }

    /// Whether a case is chosen, or is what a chosen one is compared with.
    pub fn runs(&self, series: &Series, case: &Case) -> bool {
        let needs = |other: &&Case| other.name == case.name || other.base == Some(case.name);
        series.name == OWN
            || series.cases.iter().filter(needs).any(|it| chosen(&self.cases, it.name, true))
    }

    /// The chosen subjects. A comparison of two builds always has both.
    pub fn subjects(&self) -> impl Iterator<Item = &'static Subject> {
        subjects::ALL.iter().filter(|subject| match self.baseline {
            Some(_) => subject.role.is_vswitch() || chosen(&self.subjects, subject.name, false),
            None => subject.role != Role::Baseline && chosen(&self.subjects, subject.name, true),
        })
    }

    fn named_series(&self) -> impl Iterator<Item = &'static Series> {
        dataplane::ALL.iter().filter(|series| {
            let by_default = match (&self.own, &self.baseline) {
                _ if series.name == OWN => return self.own.is_some(),
                (Some(_), _) => false,
                (None, Some(_)) => series.name == replay::WORKLOADS.name,
                (None, None) => true,
            };
            chosen(&self.scenarios, series.name, by_default)
        })
    }
}

fn chosen(names: &[String], name: &str, by_default: bool) -> bool {
    if names.is_empty() { by_default } else { names.iter().any(|chosen| chosen == name) }
}

fn file(text: &str) -> Result<PathBuf> {
    ensure!(Path::new(text).is_file(), "it is not a file");
    Ok(path::absolute(text)?)
}

fn seconds(text: &str) -> Result<f64> {
    let seconds = text.parse()?;
    ensure!((0.05..=3600.0).contains(&seconds), "it is not from 0.05 to 3600");
    Ok(seconds)
}

fn percentage(text: &str) -> Result<f64> {
    let percent: f64 = text.parse()?;
    ensure!((0.0..100.0).contains(&percent), "it is not from 0 to under 100");
    Ok(percent / 100.0)
}

fn scenario_names() -> PossibleValuesParser {
    let series = dataplane::ALL.iter().map(|it| (it.name, it.about));
    let all = series.chain(scenarios::ALL.iter().map(|it| (it.name, it.about)));
    all.map(|(name, about)| PossibleValue::new(name).help(about)).into()
}

fn subject_names() -> PossibleValuesParser {
    subjects::ALL.iter().map(|subject| subject.name).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Any file will do for a path.
    fn parse(line: &str) -> Result<Options> {
        let line = format!("vswitch-perf {}", line.replace("FILE", "Cargo.toml"));
        let options = Options::try_parse_from(line.split_whitespace())?;
        options.check().map(|()| options)
    }

    fn work(line: &str) -> Vec<&'static str> {
        let options = parse(line).unwrap();
        let cases = |it: &'static Series| it.cases.iter().filter(|case| options.runs(it, case));
        let cases = options.series().flat_map(cases).map(|case| case.name);
        cases.chain(options.scenarios().map(|scenario| scenario.name)).collect()
    }

    #[test]
    fn a_case_brings_the_one_that_it_is_compared_with() {
        assert_eq!(work("--cases acl-churn"), ["acl", "acl-churn"]);
    }

    #[test]
    fn files_of_the_users_own_and_a_baseline_narrow_the_default() {
        assert_eq!(work("--rules FILE --capture FILE"), ["own"]);
        assert_eq!(work("--baseline FILE"), ["wire", "gateway", "acl"]);
        let subjects: Vec<_> =
            parse("--baseline FILE").unwrap().subjects().map(|it| it.name).collect();
        assert_eq!(subjects, ["vswitch", "baseline"]);
    }

    #[test]
    fn a_choice_that_would_have_no_effect_is_refused_by_name() {
        for (line, culprit) in [
            ("own", "--rules"),
            ("--rules FILE", "--capture"),
            ("--outputs 3", "--rules"),
            ("--tolerance 5", "--baseline"),
            ("--subjects baseline", "--baseline"),
            ("--subjects ovs --vswitch FILE", "--vswitch"),
            ("tunnel --cases wire", "--cases"),
            ("replay --cases imix", "imix"),
            ("replay sizes --cases imix", "`replay`"),
            ("replay --congestion cubic", "--congestion"),
            ("rules --seconds 3", "--seconds"),
            ("replay veth --seconds 0.5", "`veth`"),
        ] {
            let refusal = parse(line).unwrap_err().to_string();
            assert!(refusal.contains(culprit), "{line}: {refusal}");
        }
    }

    #[test]
    fn a_series_takes_a_fraction_of_a_second() {
        assert_eq!(parse("replay --seconds 0.25").unwrap().seconds, Some(0.25));
    }

    #[test]
    fn no_two_scenarios_share_a_name() {
        let series = dataplane::ALL.iter().map(|it| it.name);
        let mut names: Vec<_> = series.chain(scenarios::ALL.iter().map(|it| it.name)).collect();
        names.sort_unstable();
        assert_eq!(names.windows(2).find(|pair| pair[0] == pair[1]), None);
    }
}
