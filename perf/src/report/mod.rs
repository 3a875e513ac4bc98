//! The results of a run, and the three forms that they are written in.

mod chart;
mod curves;
mod grid;
mod outcome;
mod regression;
mod statistics;
mod table;

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;

use crate::machine::Machine;
pub use outcome::{Absence, Comparison, Failure, Outcome};

/// Everything that a run found. It displays as tables, and serialises as the JSON report.
#[derive(Debug, Serialize)]
pub struct Report {
    /// Where it ran.
    pub machine: Machine,
    /// By subject.
    pub versions: BTreeMap<&'static str, String>,
    /// In the order that they ran.
    pub scenarios: Vec<Outcome>,
}

impl Report {
    /// The report as JSON, with the value of every trial.
    pub fn json(&self) -> Result<String> {
        Ok(serde_json::to_string_pretty(self)?)
    }

    /// Writes the table, the JSON and the chart into `folder`.
    pub fn save(&self, folder: &Path) -> Result<()> {
        let forms = [("txt", self.to_string()), ("json", self.json()?), ("svg", chart::draw(self))];
        for (extension, contents) in forms {
            let path = folder.join("report").with_extension(extension);
            fs::write(&path, contents + "\n")
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(())
    }
}

/// A value to three significant digits, or to the unit if it has more before the point.
pub fn figure(value: f64) -> String {
    let decimals = if value > 0.0 { (2.0 - value.log10().floor()).clamp(0.0, 6.0) } else { 0.0 };
    format!("{value:.*}", decimals as usize)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::metric::Target;
    use crate::stream::THROUGHPUT;
    use crate::subjects::Subject;
    use crate::trial::Sample;
    use crate::{scenarios, subjects};

    fn samples(throughputs: &[(&str, &[f64])]) -> Vec<(&'static Subject, Vec<Sample>)> {
        let samples = throughputs.iter().map(|(name, values)| {
            let subject = subjects::ALL.iter().find(|subject| subject.name == *name).unwrap();
            (subject, values.iter().map(|&v| Sample::default().with(THROUGHPUT, v)).collect())
        });
        samples.collect()
    }

    /// The tunnel scenario, in which each named subject had these throughputs.
    pub fn tunnel(throughputs: &[(&str, &[f64])]) -> Report {
        let outcome = Outcome::summarise(&scenarios::ALL[0], &samples(throughputs));
        Report { machine: Machine::default(), versions: BTreeMap::new(), scenarios: vec![outcome] }
    }

    fn verdict(report: &Report) -> serde_json::Value {
        serde_json::to_value(report).unwrap()["scenarios"][0]["metrics"][0]["verdict"].clone()
    }

    #[test]
    fn the_named_peer_sets_the_target_and_a_reference_gives_a_share() {
        let report = tunnel(&[
            ("vswitch", &[9.0, 3.0, 1.0]),
            ("nebula", &[0.5]),
            ("tinc", &[0.75]),
            ("linux-vxlan", &[10.0]),
        ]);
        let expected = serde_json::json!({
            "peer": "nebula", "ratio": 6.0, "reference": "linux-vxlan", "share": 0.3,
            "bound": 2.5, "met": true,
        });
        assert_eq!(verdict(&report), expected);
        assert!(report.to_string().contains("6.00× nebula, 0.300× linux-vxlan"));
        assert!(chart::draw(&report).contains("target 2.50: met"));
    }

    #[test]
    fn the_best_peer_sets_a_target_that_names_none() {
        let mut report = tunnel(&[]);
        let metric = THROUGHPUT.aiming(Target::TimesBestPeer(2.0));
        let samples = samples(&[("vswitch", &[3.0]), ("nebula", &[1.0]), ("tinc", &[2.0])]);
        report.scenarios[0].metrics.extend(Comparison::of(metric, &samples));
        assert_eq!(
            (&verdict(&report)["peer"], &verdict(&report)["met"]),
            (&"tinc".into(), &false.into())
        );
    }

    #[test]
    fn a_target_is_missed_below_its_bound_and_not_judged_without_a_peer() {
        assert_eq!(verdict(&tunnel(&[("vswitch", &[1.4]), ("nebula", &[0.5])]))["met"], false);
        assert!(verdict(&tunnel(&[("vswitch", &[1.4]), ("nebula", &[])]))["met"].is_null());
    }

    #[test]
    fn a_peer_that_scores_nothing_gives_no_ratio() {
        let report = tunnel(&[("vswitch", &[1.4]), ("nebula", &[0.0])]);
        assert_eq!(report.scenarios[0].metrics[0].verdict.as_ref().unwrap().ratio, None);
    }

    #[test]
    fn absent_and_failed_peers_are_named_in_the_table_and_the_chart() {
        let mut report = tunnel(&[]);
        let outcome = &mut report.scenarios[0];
        outcome.absent.push(Absence { subject: "ovs", packages: vec!["openvswitch-switch"] });
        let (cause, logs) = ("no device".to_owned(), String::new());
        outcome.failures.push(Failure { subject: "tinc", round: 2, cause, logs });
        for form in [report.to_string(), chart::draw(&report)] {
            assert!(form.contains("ovs is not installed: apt-get install openvswitch-switch"));
            assert!(form.contains("tinc failed in round 2: no device"));
        }
    }

    #[test]
    fn figures_have_three_significant_digits() {
        assert_eq!([0.0, 0.012345, 1.0, 20456.7].map(figure), ["0", "0.0123", "1.00", "20457"]);
    }
}
