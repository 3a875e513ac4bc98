//! Summaries of repeated measurements.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

/// The middle and the extremes of one metric over the rounds.
#[derive(Debug, Serialize)]
pub struct Summary {
    /// The median.
    pub median: f64,
    /// The least value.
    pub min: f64,
    /// The greatest value.
    pub max: f64,
    /// The distance between the extremes, as a share of the median.
    pub spread: f64,
    /// Every value, in the order of the rounds.
    pub values: Vec<f64>,
}

impl Summary {
    /// Summarises the values, if there are any.
    pub fn of(values: Vec<f64>) -> Option<Self> {
        let mut sorted = values.clone();
        sorted.sort_by(f64::total_cmp);
        let (min, max) = (*sorted.first()?, *sorted.last()?);
        let median = sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2]);
        let spread = if median > 0.0 { (max - min) / median } else { 0.0 };
        Some(Self { median, min, max, spread, values })
    }
}

/// The distribution of the round trips of all rounds, in microseconds.
#[derive(Debug, Serialize)]
pub struct Percentiles {
    /// How many were timed.
    pub count: u64,
    /// The median.
    pub p50: u64,
    /// The 90th percentile.
    pub p90: u64,
    /// The 99th percentile.
    pub p99: u64,
    /// The longest.
    pub max: u64,
}

impl Percentiles {
    /// Summarises the round trips, if there are any.
    pub fn of<'a>(round_trips: impl Iterator<Item = &'a Duration>) -> Option<Self> {
        const HOUR_MICROS: u64 = 3_600_000_000;
        let mut histogram =
            Histogram::<u64>::new_with_max(HOUR_MICROS, 3).expect("the bounds are valid");
        for time in round_trips {
            histogram.saturating_record((time.as_secs_f64() * 1e6).round() as u64);
        }
        let [p50, p90, p99, max] = [0.5, 0.9, 0.99, 1.0].map(|q| histogram.value_at_quantile(q));
        (!histogram.is_empty()).then_some(Self { count: histogram.len(), p50, p90, p99, max })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_of_an_even_count_lies_between_the_middle_two() {
        let summary = Summary::of(vec![5.0, 1.0, 9.0, 3.0]).unwrap();
        assert_eq!((summary.median, summary.spread), (4.0, 2.0));
        assert_eq!(summary.values, [5.0, 1.0, 9.0, 3.0]);
    }

    #[test]
    fn percentiles_are_in_microseconds() {
        let times: Vec<_> = (1..=100).map(Duration::from_micros).collect();
        let Percentiles { p50, p90, p99, max, .. } = Percentiles::of(times.iter()).unwrap();
        assert_eq!([p50, p90, p99, max], [50, 90, 99, 100]);
    }
}
