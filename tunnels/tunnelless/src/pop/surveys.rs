//! Measures paths, once or on a schedule: the paper's MeasureApp and MonApp.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

use super::gauge::{self, Figures, Sample};
use super::ramp::Ramp;
use super::trails::Trails;
use super::transit::Transit;
use super::{Context, News};
use crate::Way;

const MAX_SURVEYS: usize = 256;
const MAX_RESULTS: usize = 4096;
/// How long a path has to come up, and its last probe to arrive.
const OPENING_MS: u64 = 3000;
const DRAINING_MS: u64 = 1000;
/// How often `auto` measures a path's throughput.
const FRESH_MS: u64 = 600_000;

/// How a path is measured.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    /// How many probes are timed.
    pub count: usize,
    /// The time between them.
    pub interval_ms: u64,
    /// The most bits a second that are sent to find its throughput, if that is to be found.
    pub ceiling: Option<u64>,
}

impl Terms {
    /// The ceiling, unless another is given.
    pub const CEILING: u64 = 10_000_000_000;
    /// Half a second of probes, and no throughput.
    pub const USUAL: Terms = Terms { count: 50, interval_ms: 10, ceiling: None };
}

/// A path that is measured again and again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Schedule {
    /// The path.
    pub way: Way,
    /// How.
    pub terms: Terms,
    /// How often.
    pub every_seconds: u64,
}

enum Stage {
    Opening(Option<u64>),
    Timing(u64),
    Draining(u64),
    /// It waits its turn, since two at once would halve each other.
    Queued(Figures),
    Loading(Figures, Ramp),
}

struct Survey {
    way: Way,
    terms: Terms,
    trail: u64,
    stage: Stage,
    samples: VecDeque<Sample>,
}

#[derive(Default)]
pub struct Surveys {
    running: BTreeMap<u64, Survey>,
    last_number: u64,
    /// Each with when it is next due.
    schedules: Vec<(Schedule, u64)>,
    results: BTreeMap<Way, (Figures, u64)>,
}

impl Survey {
    /// Returns its outcome, once it has one.
    fn go_on(
        &mut self,
        may_load: &mut bool,
        trails: &mut Trails,
        transit: &Transit,
        cx: &mut Context<'_>,
    ) -> Option<Result<Figures, String>> {
        let (offset_us, now) = (trails.offset_us(&self.way), cx.alarm.now);
        let trail = match trails.ensure(&self.way, now + DRAINING_MS, cx) {
            Ok(trail) => trail,
            Err(reason) => return Some(Err(reason)),
        };
        loop {
            if !matches!(self.stage, Stage::Opening(_)) && trail.id != self.trail {
                return Some(
                    Err("a PoP of the path has restarted or changed meanwhile".to_owned()),
                );
            }
            self.stage = match &mut self.stage {
                Stage::Opening(until) => {
                    let is_late = cx.alarm.reached(*until.get_or_insert(now + OPENING_MS));
                    if !(trail.is_up && offset_us.is_some() || is_late) {
                        return None;
                    }
                    // A path that is set up and carries nothing is measured all the same.
                    if !trail.is_set_up() {
                        return Some(Err(trails.trouble_with(&self.way, cx).unwrap_or_default()));
                    }
                    self.trail = trail.id;
                    Stage::Timing(now)
                }
                Stage::Timing(_) if self.samples.len() >= self.terms.count => {
                    Stage::Draining(now + DRAINING_MS)
                }
                Stage::Timing(next) => {
                    if !cx.alarm.reached(*next) {
                        return None;
                    }
                    self.samples.push_back(trail.send_probe(transit, cx));
                    Stage::Timing(now + self.terms.interval_ms)
                }
                Stage::Draining(until) => {
                    if !cx.alarm.reached(*until)
                        && self.samples.iter().any(|it| it.arrival.is_none())
                    {
                        return None;
                    }
                    Stage::Queued(Figures::of(self.samples.drain(..), offset_us))
                }
                Stage::Queued(figures) => match self.terms.ceiling {
                    None => return Some(Ok(*figures)),
                    Some(ceiling) if std::mem::take(may_load) => {
                        Stage::Loading(*figures, Ramp::new(ceiling, cx))
                    }
                    Some(_) => {
                        cx.alarm.set(now + DRAINING_MS / 10);
                        return None;
                    }
                },
                Stage::Loading(figures, ramp) => {
                    let throughput = Some(ramp.go_on(&mut self.samples, trail, transit, cx)?);
                    return Some(Ok(Figures { throughput, ..*figures }));
                }
            };
        }
    }
}

impl Surveys {
    /// A new schedule's first measurement is the one that its operator waits for.
    pub fn configure(&mut self, schedules: &[Schedule]) {
        let old = std::mem::take(&mut self.schedules);
        for (Schedule { way, .. }, _) in &old {
            if schedules.iter().all(|it| it.way != *way) {
                self.results.remove(way);
            }
        }
        let due_at =
            |schedule: &Schedule| old.iter().find(|it| it.0 == *schedule).map_or(0, |it| it.1);
        self.schedules = schedules.iter().map(|it| (it.clone(), due_at(it))).collect();
    }

    pub fn start(&mut self, way: Way, terms: Terms) -> Result<u64, String> {
        if self.running.len() >= MAX_SURVEYS {
            return Err(format!("{MAX_SURVEYS} measurements are under way, which is the limit"));
        }
        self.last_number += 1;
        let survey =
            Survey { way, terms, trail: 0, stage: Stage::Opening(None), samples: VecDeque::new() };
        self.running.insert(self.last_number, survey);
        Ok(self.last_number)
    }

    fn start_unless_running(&mut self, way: &Way, terms: Terms) {
        if self.running.values().all(|survey| survey.way != *way) {
            // One that finds no room is tried again when it is next due.
            let _ = self.start(way.clone(), terms);
        }
    }

    /// Has a path's throughput measured, unless that was done lately.
    pub fn keep_fresh(&mut self, way: &Way, now_ms: u64) {
        let last = self.results.get(way).filter(|(figures, _)| figures.throughput.is_some());
        if last.is_none_or(|(_, then)| now_ms >= then + FRESH_MS)
            && self.scheduled_ceiling(way).is_none()
        {
            self.start_unless_running(way, Terms { ceiling: Some(Terms::CEILING), ..Terms::USUAL });
        }
    }

    fn scheduled_ceiling(&self, way: &Way) -> Option<u64> {
        self.schedules.iter().find(|it| it.0.way == *way)?.0.terms.ceiling
    }

    pub fn scheduled(&self) -> impl Iterator<Item = &Way> {
        self.schedules.iter().map(|(schedule, _)| &schedule.way)
    }

    pub fn results(&self) -> impl Iterator<Item = (&Way, (Figures, u64))> {
        self.results.iter().map(|(way, result)| (way, *result))
    }

    pub fn throughput(&self, way: &Way) -> Option<f64> {
        self.results.get(way)?.0.throughput
    }

    pub fn hear_echo(&mut self, trail: u64, sequence: u64, arrival: (u64, u64)) {
        for survey in self.running.values_mut().filter(|survey| survey.trail == trail) {
            gauge::note_arrival(&mut survey.samples, sequence, arrival);
        }
    }

    pub fn review(&mut self, trails: &mut Trails, transit: &Transit, cx: &mut Context<'_>) {
        for place in 0..self.schedules.len() {
            let (schedule, due_at) = &mut self.schedules[place];
            if cx.is_due(due_at, 1000 * schedule.every_seconds) {
                let (way, terms) = (schedule.way.clone(), schedule.terms);
                self.start_unless_running(&way, terms);
            }
        }
        let mut may_load = !self.running.values().any(|it| matches!(it.stage, Stage::Loading(..)));
        self.running.retain(|&number, survey| {
            let Some(outcome) = survey.go_on(&mut may_load, trails, transit, cx) else {
                return true;
            };
            let old = self.results.remove(&survey.way).and_then(|(figures, _)| figures.throughput);
            if let Ok(figures) = outcome {
                let figures = Figures { throughput: figures.throughput.or(old), ..figures };
                self.results.insert(survey.way.clone(), (figures, cx.alarm.now));
            }
            cx.out.news.push(News::Measured { number, way: survey.way.clone(), outcome });
            false
        });
        if self.results.len() > MAX_RESULTS {
            let oldest = self.results.values().map(|(_, then)| *then).min();
            self.results.retain(|_, (_, then)| Some(*then) != oldest);
        }
    }
}
