//! Plots, each point of which is the median of its rounds.

use serde::Serialize;

use super::statistics::Summary;
use crate::metric::Plot;
use crate::trial::{Sample, Trace};

/// One plot's lines.
#[derive(Debug, Serialize)]
pub struct Curves {
    /// Its title and axes.
    #[serde(flatten)]
    pub plot: Plot,
    /// In the order that they were traced.
    pub lines: Vec<Trace>,
}

impl Curves {
    /// Every plot that these rounds have traced.
    pub fn of(samples: &[Sample]) -> Vec<Self> {
        let mut all = Vec::<Self>::new();
        for (plot, Trace { name, points }) in samples.iter().take(1).flat_map(|it| &it.traces) {
            let traces = samples.iter().flat_map(|sample| &sample.traces);
            let rounds = traces.filter(|it| it.0 == *plot && it.1.name == *name);
            let median = |(place, &(x, _)): (usize, &(f64, f64))| {
                let values = rounds.clone().filter_map(|it| Some(it.1.points.get(place)?.1));
                Some((x, Summary::of(values.collect())?.median))
            };
            let points = points.iter().enumerate().filter_map(median).collect();
            let line = Trace { name: name.clone(), points };
            match all.iter_mut().find(|curves| curves.plot == *plot) {
                Some(curves) => curves.lines.push(line),
                None => all.push(Self { plot: *plot, lines: vec![line] }),
            }
        }
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_point_is_the_median_of_its_own_line() {
        const PLOT: Plot = Plot { title: "t", x: "x", y: "y" };
        let round = |y| {
            let sample = Sample::default().tracing(PLOT, "a", vec![(0.0, y), (1.0, 7.0)]);
            sample.tracing(PLOT, "b", vec![(0.0, 10.0 * y)])
        };
        let [curves] = &Curves::of(&[9.0, 1.0, 2.0].map(round))[..] else { panic!("not one plot") };
        assert_eq!(curves.lines[0].points, [(0.0, 2.0), (1.0, 7.0)]);
        assert_eq!(curves.lines[1].points, [(0.0, 20.0)]);
    }
}
