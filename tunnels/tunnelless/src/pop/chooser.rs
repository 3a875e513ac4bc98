//! Keeps policies on the best path to their last PoP: the paper's TEApp.

use std::collections::BTreeMap;

use vswitch_link::NodeId;

use super::surveys::Surveys;
use super::trails::Trails;
use super::{Context, Figures};
use crate::{Directory, Family, Metric, Policy, Route, Way};

/// How many paths through one other PoP are probed. If there are more, the worst makes way now and then.
const MAX_RELAYS: usize = 8;
const ROTATE_MS: u64 = 60_000;
const REVIEW_MS: u64 = 500;
/// A better path must stay so for this long, and the last move must be this long ago.
const LEAD_MS: u64 = 4000;
const HOLD_MS: u64 = 15_000;
/// A new path has this long to come up before it counts as dark.
const GRACE_MS: u64 = 1500;
/// Delay and jitter are of so many probes. Loss needs all that there are.
const RECENT: usize = 16;

struct Chooser {
    direct: Way,
    relayed: Vec<Way>,
    choice: Way,
    /// The path that has been better, and since when.
    challenger: Option<(Way, u64)>,
    held_until: u64,
    rotate_at: u64,
}

#[derive(Default)]
pub struct Choosers {
    all: BTreeMap<(NodeId, Family, Metric), Chooser>,
    review_at: u64,
}

/// A path's cost by the metric, and how much less another's must be to be worth a move.
fn appraise(way: &Way, metric: Metric, trails: &Trails, surveys: &Surveys) -> Option<(f64, f64)> {
    let trail = trails.of(way).filter(|trail| trail.is_up)?;
    let count = if metric == Metric::Loss { usize::MAX } else { RECENT };
    let (Figures { delay_ms, jitter_ms, loss, .. }, _) =
        trail.figures(count, trails.offset_us(way))?;
    match metric {
        Metric::Delay => {
            delay_ms.zip(jitter_ms).map(|(delay, jitter)| (delay, 1.0 + delay / 10.0 + jitter))
        }
        Metric::Jitter => jitter_ms.map(|jitter| (jitter, 0.5 + jitter / 2.0)),
        Metric::Loss => Some((loss, 0.04 + loss / 2.0)),
        Metric::Throughput => surveys.throughput(way).map(|bits| (-bits, bits / 4.0)),
    }
}

impl Chooser {
    fn recruit(&mut self, cost: impl Fn(&Way) -> f64, cx: &mut Context<'_>) {
        let Way { pops, family } = &self.direct;
        let through = |relay| Way { pops: vec![pops[0], relay, pops[1]], family: *family };
        let all: Vec<_> =
            cx.pops().into_iter().map(through).filter(|way| way.cards(cx).is_ok()).collect();
        self.relayed.retain(|way| all.contains(way));
        let others: Vec<_> = all.into_iter().filter(|way| !self.relayed.contains(way)).collect();
        if !others.is_empty() && self.relayed.len() == MAX_RELAYS && cx.alarm.now >= self.rotate_at
        {
            self.relayed.sort_by(|one, other| cost(one).total_cmp(&cost(other)));
            self.relayed.pop_if(|way| *way != self.choice);
        }
        self.rotate_at = cx.alarm.now + ROTATE_MS;
        self.relayed.extend(cx.rng.choose_multiple(others, MAX_RELAYS - self.relayed.len()));
    }

    /// Says whether its choice has changed.
    fn review(
        &mut self,
        metric: Metric,
        trails: &mut Trails,
        surveys: &mut Surveys,
        cx: &mut Context<'_>,
    ) -> bool {
        let has_its_ends =
            |way: &&Way| (way.last(), way.family) == (self.direct.last(), self.direct.family);
        let scheduled = surveys.scheduled().filter(has_its_ends);
        let ways: Vec<_> =
            [&self.direct].into_iter().chain(&self.relayed).chain(scheduled).cloned().collect();
        let now = cx.alarm.now;
        for way in &ways {
            let is_up = trails.ensure(way, now + 4 * REVIEW_MS, cx).is_ok_and(|trail| trail.is_up);
            if is_up && metric == Metric::Throughput {
                surveys.keep_fresh(way, now);
            }
        }
        let appraised =
            ways.iter().filter_map(|way| Some((way, appraise(way, metric, trails, surveys)?.0)));
        let best = appraised.min_by(|one, other| one.1.total_cmp(&other.1));
        let is_up = |way: &&Way| trails.of(way).is_some_and(|trail| trail.is_up);
        let has_failed = !ways.contains(&self.choice)
            || trails.of(&self.choice).is_none_or(|it| !it.is_up && now >= it.born_at + GRACE_MS);
        let winner = if has_failed {
            best.map(|(way, _)| way).or(ways.iter().find(is_up))
        } else {
            let held = appraise(&self.choice, metric, trails, surveys);
            let leader =
                best.filter(|(_, cost)| held.is_some_and(|(held, margin)| cost + margin < held));
            // Which of several better paths is the very best may change meanwhile.
            let since = self.challenger.as_ref().map_or(now, |(_, since)| *since);
            self.challenger = leader.map(|(way, _)| (way.clone(), since));
            leader.map(|(way, _)| way).filter(|_| now >= self.held_until.max(since + LEAD_MS))
        };
        let Some(winner) = winner.filter(|&way| *way != self.choice) else { return false };
        (self.choice, self.challenger, self.held_until) = (winner.clone(), None, now + HOLD_MS);
        true
    }
}

impl Choosers {
    /// Keeps a chooser for the ends of each of these direct paths, by its metric.
    pub fn aim(&mut self, aims: Vec<(Way, Metric)>) {
        let mut old = std::mem::take(&mut self.all);
        for (direct, metric) in aims {
            let key = (direct.last(), direct.family, metric);
            self.all.entry(key).or_insert_with(|| {
                let (relayed, challenger, held_until, rotate_at) = Default::default();
                let choice = direct.clone();
                old.remove(&key).unwrap_or(Chooser {
                    direct,
                    relayed,
                    choice,
                    challenger,
                    held_until,
                    rotate_at,
                })
            });
        }
    }

    pub fn choice(&self, policy: &Policy) -> Option<&Way> {
        let Route::Auto(last, metric) = policy.route else { return None };
        Some(&self.all.get(&(last, policy.family(), metric))?.choice)
    }

    /// Says whether any choice has changed.
    pub fn review(
        &mut self,
        are_aims_new: bool,
        trails: &mut Trails,
        surveys: &mut Surveys,
        cx: &mut Context<'_>,
    ) -> bool {
        if self.all.is_empty()
            || !(cx.is_due(&mut self.review_at, REVIEW_MS) || are_aims_new || trails.has_changed)
        {
            return false;
        }
        self.all.iter_mut().fold(false, |has_changed, (&(.., metric), chooser)| {
            if are_aims_new || cx.alarm.now >= chooser.rotate_at {
                chooser.recruit(
                    |way| appraise(way, metric, trails, surveys).map_or(f64::MAX, |it| it.0),
                    cx,
                );
            }
            has_changed | chooser.review(metric, trails, surveys, cx)
        })
    }
}
