//! The report as text. Its tables are also Markdown, to paste into a page.

use std::fmt::{self, Display, Formatter};
use std::ops::Range;

use comfy_table::{CellAlignment, Table, presets};

use super::outcome::{Comparison, Outcome, Verdict};
use super::statistics::{Percentiles, Summary};
use super::{Report, figure};
use crate::metric::{Better, Metric, Target};
use crate::subjects::Role;

impl Display for Report {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        for outcome in &self.scenarios {
            writeln!(f, "{outcome}")?;
        }
        write!(f, "Machine: {}", self.machine)?;
        self.versions.iter().try_for_each(|(name, version)| write!(f, "\n  {name}: {version}"))
    }
}

impl Display for Outcome {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        writeln!(f, "## {}\n\n{}; {}.", self.name, self.about, self.method())?;
        for table in [medians(self), changes(self), round_trips(self), grids(self)] {
            if !table.is_empty() {
                writeln!(f, "\n{table}")?;
            }
        }
        self.caveats().try_for_each(|caveat| writeln!(f, "\n{caveat}"))
    }
}

fn medians(outcome: &Outcome) -> Table {
    let headings = ["metric", "subject", "median", "min", "max", "spread", "ratio", "target"];
    let mut table = new_table(&headings, 2..6);
    for comparison in &outcome.metrics {
        let Comparison { metric, subjects, verdict, .. } = comparison;
        for (place, entry) in subjects.iter().enumerate() {
            let Summary { median, min, max, spread, .. } = entry.figures;
            let verdict = verdict.as_ref().filter(|_| entry.role == Role::Product);
            table.add_row([
                if place == 0 { comparison.title() } else { String::new() },
                entry.title(),
                figure(median),
                figure(min),
                figure(max),
                format!("{:.0}%", spread * 100.0),
                verdict.map(ratios).unwrap_or_default(),
                verdict.and_then(|verdict| target(metric, verdict)).unwrap_or_default(),
            ]);
        }
    }
    table
}

fn ratios(verdict: &Verdict) -> String {
    let known = [verdict.ratio.zip(verdict.peer), verdict.share.zip(verdict.reference)];
    let ratios = known.into_iter().flatten().map(|(ratio, to)| format!("{}× {to}", figure(ratio)));
    ratios.collect::<Vec<_>>().join(", ")
}

fn target(metric: &Metric, verdict: &Verdict) -> Option<String> {
    let side = if metric.better == Better::Higher { '≥' } else { '≤' };
    Some(match metric.target? {
        Target::TimesBestPeer(times) | Target::Times(times, _) => {
            format!("{side} {times}×: {}", verdict.word())
        }
        Target::Absolute(bound) => format!("{side} {bound}: {}", verdict.word()),
    })
}

fn changes(outcome: &Outcome) -> Table {
    let mut table = new_table(&["metric", "to baseline", "verdict"], 1..2);
    for comparison in &outcome.metrics {
        let Some(change) = &comparison.change else { continue };
        let verdict = if change.regressed { "REGRESSED" } else { "kept" };
        table.add_row([comparison.title(), change.to_string(), verdict.to_owned()]);
    }
    table
}

fn round_trips(outcome: &Outcome) -> Table {
    let mut table = new_table(&["round trip, µs", "p50", "p90", "p99", "max", "pings"], 1..6);
    for entry in &outcome.round_trips_us {
        let Percentiles { count, p50, p90, p99, max } = entry.figures;
        let numbers = [p50, p90, p99, max, count].map(|number| number.to_string());
        table.add_row([entry.title()].into_iter().chain(numbers));
    }
    table
}

fn grids(outcome: &Outcome) -> Table {
    let headings = [
        "NATs",
        "subject",
        "runs",
        "connected",
        "median, s",
        "worst, s",
        "direct",
        "median, s",
        "worst, s",
    ];
    let mut rows: Vec<_> = outcome
        .grids
        .iter()
        .flat_map(|grid| grid.figures.pairs.iter().map(|pair| (pair, grid.title())))
        .collect();
    rows.sort_by_key(|(pair, _)| pair.order);
    let mut table = new_table(&headings, 2..9);
    for (pair, subject) in rows {
        let times = |it: &Option<Summary>| match it {
            Some(it) => [it.values.len().to_string(), figure(it.median), figure(it.max)],
            None => ["0".to_owned(), String::new(), String::new()],
        };
        let names = [pair.nats.join(", "), subject, pair.runs.to_string()];
        table.add_row([names, times(&pair.connected_s), times(&pair.direct_s)].concat());
    }
    table
}

fn new_table(headings: &[&str], numeric: Range<usize>) -> Table {
    let mut table = Table::new();
    table.load_preset(presets::ASCII_MARKDOWN).set_header(headings);
    for column in table.column_iter_mut().filter(|column| numeric.contains(&column.index)) {
        column.set_cell_alignment(CellAlignment::Right);
    }
    table
}
