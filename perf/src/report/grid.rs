//! How often, and how soon, each pair of NATs was joined.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;
use vswitch_lab::Nat;

use super::statistics::Summary;
use crate::trial::Meeting;

/// One subject's results.
#[derive(Debug, Serialize)]
pub struct Grid {
    /// Each pair of kinds, whichever came first.
    pub pairs: Vec<Pair>,
}

/// The runs of one pair.
#[derive(Debug, Serialize)]
pub struct Pair {
    /// Its place in the report.
    #[serde(skip)]
    pub order: [Nat; 2],
    /// The kinds' names.
    pub nats: [&'static str; 2],
    /// How many runs there were.
    pub runs: usize,
    /// The times of those that connected, if any did.
    pub connected_s: Option<Summary>,
    /// The times of those that became direct.
    pub direct_s: Option<Summary>,
}

impl Grid {
    /// The grid of these meetings, if there are any.
    pub fn of<'a>(meetings: impl Iterator<Item = &'a Meeting>) -> Option<Self> {
        let mut by_pair = BTreeMap::<_, Vec<_>>::new();
        for meeting @ Meeting { nats: [a, b], .. } in meetings {
            by_pair.entry([*a.min(b), *a.max(b)]).or_default().push(meeting);
        }
        let pair = |(order, runs): ([Nat; 2], Vec<&Meeting>)| {
            let times = |time: fn(&Meeting) -> Option<Duration>| {
                Summary::of(runs.iter().filter_map(|run| Some(time(run)?.as_secs_f64())).collect())
            };
            let (connected_s, direct_s) = (times(|it| it.connected), times(|it| it.direct));
            Pair { order, nats: order.map(Nat::name), runs: runs.len(), connected_s, direct_s }
        };
        (!by_pair.is_empty()).then(|| Self { pairs: by_pair.into_iter().map(pair).collect() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pair_counts_in_either_order_and_only_successes_are_timed() {
        let second = Some(Duration::from_secs(1));
        let meetings = [
            Meeting { nats: [Nat::Double, Nat::FullCone], connected: second, direct: None },
            Meeting { nats: [Nat::FullCone, Nat::Double], connected: None, direct: None },
        ];
        let [pair] = &Grid::of(meetings.iter()).unwrap().pairs[..] else { panic!("not one pair") };
        assert_eq!((pair.nats, pair.runs), (["full-cone", "double"], 2));
        assert_eq!(pair.connected_s.as_ref().unwrap().values, [1.0]);
        assert!(pair.direct_s.is_none());
    }
}
