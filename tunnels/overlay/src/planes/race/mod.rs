//! SRON: probes race to each node, directly and through relays, and frames follow the winner.
//!
//! The destination ranks the probes as they come, and tells the source when another path is better.
//! Each direction is so judged alone, and no clocks are compared. A path is named by its last stop
//! but one: its relay, or the source itself if it is direct.

mod judge;
mod slip;

use std::collections::BTreeMap;

use vswitch_link::NodeId;
use vswitch_relay::{Application, Mail, Stops};

use self::judge::Judge;
use self::slip::Slip;
use super::map::Map;
use super::trees::{Trees, reflected};
use super::{Context, Path, Plane};
use crate::membership::Routing;

/// Up to this many members, every relay runs in every race. Above it, a random few do.
const SMALL_NETWORK: usize = 10;
const FEW_RELAYS: usize = 4;
/// The links that one node's probes may cross in a second. Half a crossing is taken off for each
/// member, since each link's keep-alives cost too, down to the second figure.
const BUDGET: (usize, usize) = (56, 16);
const LEAST_PERIOD_MS: u64 = 500;
/// How long after its last frame a destination counts as busy. Those share half the budget.
const BUSY_MS: u64 = 10_000;

/// The races from this node to one other.
#[derive(Default)]
struct Course {
    /// The relay that frames take.
    stop: Option<NodeId>,
    rank: Option<f64>,
    runner_up: Option<(Option<NodeId>, f64)>,
    /// The relays that run in this heat.
    field: Vec<NodeId>,
    round: u32,
    started_at: u64,
    busy_until: u64,
}

#[derive(Default)]
pub struct Race {
    edition: u64,
    courses: BTreeMap<NodeId, Course>,
    judges: BTreeMap<NodeId, Judge>,
    trees: Trees,
}

/// How many rounds one field of relays runs: enough for the mean rank to follow the newest.
fn heat_len(cx: &Context<'_>) -> u32 {
    (1000 / cx.charter.race_alpha).max(4)
}

fn relay_count(cx: &Context<'_>) -> usize {
    let members = cx.map.nodes().len();
    let usual = if members <= SMALL_NETWORK { members } else { FEW_RELAYS };
    cx.charter.race_relays.unwrap_or(usual).min(members.saturating_sub(2))
}

fn is_open(stop: Option<NodeId>, to: NodeId, cx: &Context<'_>) -> bool {
    match stop {
        Some(stop) => cx.is_live(stop) && cx.map.link(stop, to).is_some(),
        None => cx.is_live(to),
    }
}

impl Course {
    fn take(&mut self, stop: Option<NodeId>, rank: Option<f64>, cx: &mut Context<'_>) {
        cx.orders.reroute |= stop != self.stop;
        (self.stop, self.rank) = (stop, rank);
        self.runner_up.take_if(|(other, _)| *other == stop);
    }

    /// A broken path is left without waiting for it to lose.
    fn mend(&mut self, to: NodeId, cx: &mut Context<'_>) {
        self.runner_up.take_if(|(stop, _)| !is_open(*stop, to, cx));
        if !is_open(self.stop, to, cx) {
            let relays = cx.clockwise().map(Some);
            let mut others = self.runner_up.map(|it| it.0).into_iter().chain([None]).chain(relays);
            let stop = others.find(|&stop| is_open(stop, to, cx)).flatten();
            drop(others);
            self.take(stop, None, cx);
        }
    }

    fn start_round(&mut self, to: NodeId, cx: &mut Context<'_>) {
        (self.round, self.started_at) = (self.round.wrapping_add(1), cx.alarm.now);
        let (count, is_new_heat) = (relay_count(cx), self.round.is_multiple_of(heat_len(cx)));
        self.field.retain(|&relay| !is_new_heat && is_open(Some(relay), to, cx));
        if self.field.len() < count {
            let is_free = |it: &NodeId| !self.field.contains(it) && is_open(Some(*it), to, cx);
            let free: Vec<_> = cx.clockwise().filter(is_free).collect();
            self.field.extend(cx.rng.choose_multiple(free, count - self.field.len()));
        }
        let holder = self.stop.filter(|stop| !self.field.contains(stop));
        let relays = self.field.iter().copied().chain(holder).map(Some);
        let slip = Slip::Probe { round: self.round, holder: self.stop.unwrap_or(cx.id) };
        for stop in cx.is_live(to).then_some(None).into_iter().chain(relays) {
            cx.post(Routing::Race, to, stop.into(), slip.bytes());
        }
    }
}

impl Race {
    fn follow_map(&mut self, cx: &mut Context<'_>) {
        let (nodes, own) = (cx.map.nodes(), cx.id);
        let count = self.courses.len();
        self.courses.retain(|to, _| nodes.binary_search(to).is_ok());
        self.judges.retain(|from, _| nodes.binary_search(from).is_ok());
        cx.orders.reroute |= self.courses.len() < count;
        let period_ms = self.periods_ms(cx).0;
        for &to in nodes.iter().filter(|&&to| to != own) {
            // Races start at different times, so that their probes do not queue behind each other.
            let started_at = cx.alarm.now.saturating_sub(cx.rng.u64(..period_ms));
            let new = Course { round: cx.rng.u32(..), started_at, ..Course::default() };
            self.courses.entry(to).or_insert(new).mend(to, cx);
        }
    }

    /// The time between rounds to an idle node, and to a busy one.
    fn periods_ms(&self, cx: &Context<'_>) -> (u64, u64) {
        let members = cx.map.nodes().len();
        let budget = BUDGET.0.saturating_sub(members / 2).max(BUDGET.1);
        let period = |courses: usize| {
            let automatic = 1000 * courses * (1 + 2 * relay_count(cx)) / budget;
            cx.charter.race_period_ms.unwrap_or(LEAST_PERIOD_MS.max(automatic as u64))
        };
        let all = members.saturating_sub(1);
        match self.courses.values().filter(|course| cx.alarm.now < course.busy_until).count() {
            busy if busy == 0 || 2 * busy >= all => (period(all), period(all)),
            busy => (period(2 * (all - busy)), period(2 * busy)),
        }
    }
}

impl Plane for Race {
    fn sounding_ms(&self, _links: usize) -> u64 {
        super::mesh::SOUNDING_MS
    }

    fn review(&mut self, cx: &mut Context<'_>) {
        if std::mem::replace(&mut self.edition, cx.map.edition) != cx.map.edition {
            self.follow_map(cx);
        }
        let (idle_ms, busy_ms) = self.periods_ms(cx);
        for (&to, course) in &mut self.courses {
            let period_ms = if cx.alarm.now < course.busy_until { busy_ms } else { idle_ms };
            if cx.alarm.reached(course.started_at + period_ms) {
                course.start_round(to, cx);
                cx.alarm.set(cx.alarm.now + period_ms);
            }
        }
        for (&from, judge) in &mut self.judges {
            judge.review(from, cx);
            let stops = self.courses.get(&from).map_or(Stops::NONE, |course| course.stop.into());
            judge
                .verdicts
                .drain(..)
                .for_each(|slip| cx.post(Routing::Race, from, stops, slip.bytes()));
        }
        self.trees.review(reflected, cx);
    }

    fn read(&mut self, mail: &Mail, cx: &mut Context<'_>) {
        let (Some(slip), Some(by)) = (Slip::parse(&mail.bytes), mail.by) else {
            return cx.orders.malformed += 1;
        };
        let Some(course) = self.courses.get_mut(&mail.from) else { return };
        let (own, from) = (cx.id, mail.from);
        let stop_of = |path: NodeId| Some(path).filter(|&path| path != own);
        match slip {
            Slip::Probe { round, holder } => self.judges.entry(from).or_default().clock(
                from,
                (round, holder),
                (by, mail.at_ms),
                cx,
            ),
            Slip::Winner { path, rank } if is_open(stop_of(path), from, cx) => {
                course.take(stop_of(path), Some(rank), cx)
            }
            Slip::RunnerUp { path, rank } if stop_of(path) != course.stop => {
                course.runner_up = Some((stop_of(path), rank)).filter(|it| is_open(it.0, from, cx))
            }
            _ => {}
        }
    }

    fn note_traffic(&mut self, to: NodeId, now_ms: u64) {
        self.courses.entry(to).and_modify(|course| course.busy_until = now_ms + BUSY_MS);
    }

    fn fill(&self, application: &mut Application) {
        self.courses.iter().for_each(|(&to, it)| application.rib.add_path(to, it.stop.into()));
        self.trees.fill(application);
        application.learns_addresses = true;
    }

    fn explain(&self, to: NodeId, _map: &Map) -> [Option<Path>; 2] {
        let Some(Course { stop, rank, runner_up, .. }) = self.courses.get(&to) else {
            return [None; 2];
        };
        let second = runner_up.map(|(stop, rank)| Path { stops: stop.into(), cost: Some(rank) });
        [Some(Path { stops: (*stop).into(), cost: *rank }), second]
    }
}
