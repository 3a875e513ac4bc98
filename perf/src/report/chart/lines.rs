//! A panel of lines, on axes that start at zero.

use svg::Node;
use svg::node::element::{Group, Polyline};

use super::{FAINT, INK, ROW, stroke, text};
use crate::report::curves::Curves;

/// The corner of the axes' box within the panel, and its size. The legend is to its right.
const CORNER: (f64, f64) = (44.0, 2.5 * ROW);
const SIZE: (f64, f64) = (300.0, 180.0);
pub const HEIGHT: f64 = CORNER.1 + SIZE.1 + 2.5 * ROW;

const GRID: &str = "#dde2e7";
/// A colour and a dash for each line. Lines that lie on each other both show.
const PENS: [(&str, &str); 5] = [
    ("#0072b2", "none"),
    ("#e69f00", "6 4"),
    ("#009e73", "none"),
    ("#d55e00", "2 3"),
    ("#1f2328", "8 6"),
];

/// At most seven round numbers from zero, the last of which is `largest` or more.
fn ticks(largest: f64) -> Vec<f64> {
    let largest = if largest > 0.0 { largest } else { 1.0 };
    let unit = 10f64.powf((largest / 6.0).log10().floor());
    let step = [1.0, 2.0, 5.0].map(|it| it * unit).into_iter().find(|it| largest / it <= 6.0);
    let step = step.unwrap_or(10.0 * unit);
    (0..=(largest / step).ceil() as u32)
        .map(|it| (f64::from(it) * step * 1e9).round() / 1e9)
        .collect()
}

pub fn panel(Curves { plot, lines }: &Curves) -> Group {
    let points = || lines.iter().flat_map(|line| &line.points);
    let xs = ticks(points().map(|point| point.0).fold(0.0, f64::max));
    let ys = ticks(points().map(|point| point.1).fold(0.0, f64::max));
    let (right, top) = (xs[xs.len() - 1], ys[ys.len() - 1]);
    let at = |x: f64, y: f64| (CORNER.0 + SIZE.0 * x / right, CORNER.1 + SIZE.1 * (1.0 - y / top));
    let (middle, bottom) = at(right / 2.0, 0.0);

    let mut panel = Group::new()
        .add(text(plot.title, 0.0, 0.0, INK).set("font-weight", "bold"))
        .add(text(plot.y, 0.0, ROW, FAINT))
        .add(text(plot.x, middle, bottom + ROW, FAINT).set("text-anchor", "middle"));
    for &x in &xs {
        panel.append(stroke(at(x, 0.0), at(x, top), GRID));
        panel.append(text(&x.to_string(), at(x, 0.0).0, bottom, INK).set("text-anchor", "middle"));
    }
    for &y in &ys {
        panel.append(stroke(at(0.0, y), at(right, y), GRID));
        let label = text(&y.to_string(), CORNER.0 - 6.0, at(0.0, y).1 - ROW / 2.0, INK);
        panel.append(label.set("text-anchor", "end"));
    }
    for (place, (line, (colour, dash))) in lines.iter().zip(PENS.into_iter().cycle()).enumerate() {
        let draw = |points: Vec<(f64, f64)>| {
            let corners: Vec<_> = points.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
            let line = Polyline::new().set("points", corners.join(" ")).set("fill", "none");
            line.set("stroke", colour).set("stroke-width", 2).set("stroke-dasharray", dash)
        };
        let (x, y) = (CORNER.0 + SIZE.0 + 10.0, CORNER.1 + place as f64 * ROW);
        panel.append(draw(line.points.iter().map(|&(x, y)| at(x, y)).collect()));
        panel.append(draw(vec![(x, y + ROW / 2.0), (x + 22.0, y + ROW / 2.0)]));
        panel.append(text(&line.name, x + 28.0, y, INK));
    }
    panel
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_axis_has_round_steps_and_reaches_the_largest_value() {
        assert_eq!(ticks(100.0), [0.0, 20.0, 40.0, 60.0, 80.0, 100.0]);
        assert_eq!(ticks(0.31), [0.0, 0.1, 0.2, 0.3, 0.4]);
        assert_eq!(ticks(0.0).last(), Some(&1.0));
    }
}
