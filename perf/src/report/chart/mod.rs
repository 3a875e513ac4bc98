//! The report as SVG: a panel of bars for each metric that has a target or a rival, and the plots.

mod lines;

use svg::node::element::{Group, Line, Rectangle, Text};
use svg::{Document, Node};

use super::outcome::{Comparison, Of, Outcome};
use super::statistics::Summary;
use super::{Report, figure};
use crate::metric::Better;
use crate::subjects::Role;

const COLUMNS: usize = 2;
const MARGIN: f64 = 24.0;
const ROW: f64 = 20.0;
const PANEL_WIDTH: f64 = 480.0;
/// Where the bars start in a panel, to the right of their names and medians.
const AXIS: f64 = 205.0;
const NAME_END: f64 = AXIS - 58.0;
const LONGEST_BAR: f64 = 240.0;
/// The most characters of a caveat that fit across the page.
const LINE_CHARS: usize = 140;

const INK: &str = "#1f2328";
const FAINT: &str = "#656d76";
const GOOD: &str = "#1a7f37";
const BAD: &str = "#cf222e";

/// Draws the whole report.
pub fn draw(report: &Report) -> String {
    let mut page = Page { content: Group::new(), y: MARGIN };
    for outcome in &report.scenarios {
        page.section(outcome);
    }
    page.line(
        "Bars and lines are medians; whiskers run from the least to the greatest round.",
        FAINT,
    );
    page.line(&report.machine.to_string(), FAINT);
    let (width, height) = (2.0 * MARGIN + COLUMNS as f64 * PANEL_WIDTH, page.y + MARGIN);
    Document::new()
        .set("viewBox", (0.0, 0.0, width, height))
        .set("width", width)
        .set("height", height)
        .set("font-family", "sans-serif")
        .set("font-size", 12)
        .add(Rectangle::new().set("width", width).set("height", height).set("fill", "white"))
        .add(page.content)
        .to_string()
}

/// A drawing that grows downwards.
struct Page {
    content: Group,
    y: f64,
}

impl Page {
    fn section(&mut self, outcome: &Outcome) {
        let heading = text(outcome.about, MARGIN, self.y, INK);
        self.content.append(heading.set("font-size", 16).set("font-weight", "bold"));
        self.y += ROW;
        self.line(&format!("{}: {}", outcome.name, outcome.method()), FAINT);
        for caveat in outcome.caveats() {
            self.line(&caveat.chars().take(LINE_CHARS).collect::<String>(), BAD);
        }
        let telling = |it: &&Comparison| it.metric.target.is_some() || it.subjects.len() > 1;
        let comparisons: Vec<_> = outcome.metrics.iter().filter(telling).collect();
        for side_by_side in comparisons.chunks(COLUMNS) {
            let bars = side_by_side.iter().map(|it| it.subjects.len()).max().unwrap_or_default();
            // A title above the bars, and the target's label below.
            self.panels(side_by_side.iter().map(|it| panel(it)), (bars + 2) as f64 * ROW);
        }
        for side_by_side in outcome.plots.chunks(COLUMNS) {
            self.panels(side_by_side.iter().map(lines::panel), lines::HEIGHT);
        }
        self.y += ROW;
    }

    fn panels(&mut self, panels: impl Iterator<Item = Group>, height: f64) {
        for (column, panel) in panels.enumerate() {
            let (x, y) = (MARGIN + column as f64 * PANEL_WIDTH, self.y + ROW / 4.0);
            self.content.append(panel.set("transform", format!("translate({x} {y})")));
        }
        self.y += height + ROW / 4.0;
    }

    fn line(&mut self, words: &str, colour: &str) {
        self.content.append(text(words, MARGIN, self.y, colour));
        self.y += ROW;
    }
}

fn panel(comparison: &Comparison) -> Group {
    let Comparison { metric, subjects, verdict, .. } = comparison;
    let target = verdict.as_ref().and_then(|verdict| Some((verdict.bound?, verdict)));
    let extremes = subjects.iter().map(|it| it.figures.max).chain(target.map(|(bound, _)| bound));
    let scale = LONGEST_BAR / extremes.fold(f64::EPSILON, f64::max);
    let direction = if metric.better == Better::Higher { "higher" } else { "lower" };
    let title = text(&format!("{} ({direction} is better)", comparison.title()), 0.0, 0.0, INK);
    let mut panel = Group::new().add(title.set("font-weight", "bold"));
    let mut y = ROW;
    for entry in subjects {
        panel.append(bar(entry, y, scale));
        y += ROW;
    }
    if let Some((bound, verdict)) = target {
        let colour = if verdict.met == Some(true) { GOOD } else { BAD };
        let x = AXIS + bound * scale;
        panel.append(stroke((x, ROW), (x, y + ROW * 0.75), colour).set("stroke-dasharray", "4 3"));
        let label = format!("target {}: {}", figure(bound), verdict.word());
        panel.append(text(&label, x - 5.0, y, colour).set("text-anchor", "end"));
    }
    panel
}

fn bar(entry: &Of<Summary>, y: f64, scale: f64) -> Group {
    let Summary { median, min, max, .. } = entry.figures;
    let colour = match entry.role {
        Role::Product => "#2f81f7",
        Role::Baseline => "#a5c8f7",
        Role::Peer => "#9aa4af",
        Role::Reference => "#dde2e7",
    };
    let body = Rectangle::new().set("x", AXIS).set("y", y + 3.0).set("height", ROW - 6.0);
    let middle = y + ROW / 2.0;
    Group::new()
        .add(text(&entry.title(), NAME_END, y, INK).set("text-anchor", "end"))
        .add(text(&figure(median), AXIS - 6.0, y, INK).set("text-anchor", "end"))
        .add(body.set("width", median * scale).set("fill", colour))
        .add(stroke((AXIS + min * scale, middle), (AXIS + max * scale, middle), INK))
}

/// Words in the row whose top is at `y`.
fn text(words: &str, x: f64, y: f64, colour: &str) -> Text {
    Text::new(words).set("x", x).set("y", y + ROW * 0.7).set("fill", colour)
}

fn stroke((x1, y1): (f64, f64), (x2, y2): (f64, f64), colour: &str) -> Line {
    Line::new().set("x1", x1).set("y1", y1).set("x2", x2).set("y2", y2).set("stroke", colour)
}
