//! Holding one build against another.

use std::fmt;

use anyhow::{Result, ensure};
use serde::Serialize;

use super::Report;
use super::outcome::{Comparison, Outcome};
use super::statistics::Summary;
use crate::metric::Better;
use crate::subjects::Role;

/// How one of vswitch's figures stands to the baseline's.
#[derive(Debug, Serialize)]
pub struct Change {
    /// The median of the rounds' ratios. A round's two turns are close in time, so a machine's
    /// drift cancels in each.
    pub ratio: f64,
    /// Whether that is worse than the tolerance allows.
    pub regressed: bool,
}

impl Change {
    fn in_figure(comparison: &Comparison, tolerance: f64) -> Option<Self> {
        let Comparison { metric, subjects, .. } = comparison;
        let values = |role| Some(&subjects.iter().find(|it| it.role == role)?.figures.values);
        let (ours, theirs) = (values(Role::Product)?, values(Role::Baseline)?);
        // After a failed trial the rounds no longer pair up, and the run fails for that reason.
        if !metric.guarded || ours.len() != theirs.len() {
            return None;
        }
        let ratio = |(ours, theirs)| if ours == theirs { 1.0 } else { ours / theirs };
        let ratio = Summary::of(ours.iter().zip(theirs).map(ratio).collect())?.median;
        let bound = if metric.better == Better::Higher { 1.0 - tolerance } else { 1.0 + tolerance };
        Some(Self { ratio, regressed: !metric.better.reaches(ratio, bound) })
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:+.1}%", (self.ratio - 1.0) * 100.0)
    }
}

impl Outcome {
    /// Judges each guarded figure that both builds have. The tolerance is a share of the baseline's.
    pub fn hold_against_baseline(&mut self, tolerance: f64) {
        for comparison in &mut self.metrics {
            comparison.change = Change::in_figure(comparison, tolerance);
        }
    }
}

impl Report {
    /// Fails if a figure has regressed, or if none was judged.
    pub fn check_for_regressions(&self) -> Result<()> {
        let (mut judged, mut regressions) = (false, Vec::new());
        for Outcome { name, metrics, .. } in &self.scenarios {
            for (comparison, change) in
                metrics.iter().filter_map(|it| Some((it, it.change.as_ref()?)))
            {
                judged = true;
                if change.regressed {
                    regressions.push(format!("{name}, {}: {change}", comparison.title()));
                }
            }
        }
        ensure!(judged, "no chosen scenario has a figure that is held against the baseline");
        ensure!(regressions.is_empty(), "worse than the baseline: {}", regressions.join("; "));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::tests::tunnel;

    fn judge(better: Better, ours: &[f64], baseline: &[f64]) -> Result<(), String> {
        let mut report = tunnel(&[("vswitch", ours), ("baseline", baseline)]);
        report.scenarios[0].metrics[0].metric.better = better;
        report.scenarios[0].hold_against_baseline(0.1);
        report.check_for_regressions().map_err(|error| error.to_string())
    }

    #[test]
    fn only_a_loss_beyond_the_tolerance_is_a_regression() {
        assert_eq!(judge(Better::Higher, &[9.1], &[10.0]), Ok(()));
        assert_eq!(judge(Better::Higher, &[20.0], &[10.0]), Ok(()));
        let complaint = "worse than the baseline: tunnel, throughput, Gbit/s: -11.0%";
        assert_eq!(judge(Better::Higher, &[8.9], &[10.0]), Err(complaint.to_owned()));
    }

    #[test]
    fn a_cost_regresses_upwards() {
        assert!(judge(Better::Lower, &[5.0], &[10.0]).is_ok());
        assert!(judge(Better::Lower, &[11.1], &[10.0]).is_err());
    }

    #[test]
    fn drift_and_one_bad_round_neither_make_nor_hide_a_regression() {
        assert!(judge(Better::Higher, &[10.0, 5.0, 5.0], &[10.0, 10.0, 5.0]).is_ok());
        assert!(judge(Better::Higher, &[8.0, 8.0, 4.0], &[10.0, 5.0, 5.0]).is_err());
    }

    #[test]
    fn a_run_that_compares_nothing_does_not_pass() {
        assert!(judge(Better::Higher, &[10.0], &[]).unwrap_err().starts_with("no chosen scenario"));
    }
}
