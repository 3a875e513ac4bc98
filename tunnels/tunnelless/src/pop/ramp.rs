//! Finds a path's throughput, by doubling a stream of probes until it no longer keeps up.

use std::collections::VecDeque;

use super::Context;
use super::gauge::Sample;
use super::trail::Trail;
use super::transit::Transit;
use crate::Order;

const FIRST_RATE: u64 = 1_000_000;
const STEP_US: u64 = 200_000;
/// How often a timed probe goes along, whose echo says how much has come.
const MARK_US: u64 = 10_000;
/// A path is full if it carries less than this share of a step's rate.
const KEEPING_UP: f64 = 0.8;
/// So many steps with no echo end it too.
const MAX_BLIND: usize = 3;
const DRAINING_MS: u64 = 500;
/// The most that is sent at once. It is less than a worker's queues take.
const MAX_BURST: u64 = 512;

pub struct Ramp {
    ceiling: u64,
    /// Each step's rate in bits a second, and when it began.
    steps: Vec<(u64, u64)>,
    /// The probes of the present step so far.
    sent: u64,
    mark_at_us: u64,
    ends_at: Option<u64>,
}

impl Ramp {
    pub fn new(ceiling: u64, cx: &Context<'_>) -> Ramp {
        let steps = vec![(FIRST_RATE.min(ceiling), cx.now_us)];
        Ramp { ceiling, steps, sent: 0, mark_at_us: 0, ends_at: None }
    }

    /// The rate at which each step has arrived, if enough of it has.
    fn achieved(&self, marks: &VecDeque<Sample>) -> Vec<Option<f64>> {
        let of_step = |&(_, start_us): &(u64, u64)| {
            let within =
                marks.iter().filter(|it| (start_us..start_us + STEP_US).contains(&it.sent_us));
            let mut came = within.filter_map(|it| Some((it.sent_us, it.arrival?)));
            let ((first_us, from), (last_us, to)) = (came.next()?, came.next_back()?);
            // What had queued may come faster than it was sent.
            let span_us = to.0.saturating_sub(from.0).max(last_us - first_us);
            (span_us >= STEP_US / 4)
                .then(|| 8e6 * to.1.saturating_sub(from.1) as f64 / span_us as f64)
        };
        self.steps.iter().map(of_step).collect()
    }

    /// Returns the throughput, once it is found.
    pub fn go_on(
        &mut self,
        marks: &mut VecDeque<Sample>,
        trail: &mut Trail,
        transit: &Transit,
        cx: &mut Context<'_>,
    ) -> Option<f64> {
        if let Some(time) = self.ends_at {
            return cx
                .alarm
                .reached(time)
                .then(|| self.achieved(marks).into_iter().flatten().fold(0.0, f64::max));
        }
        let (rate, start_us) = self.steps[self.steps.len() - 1];
        if cx.now_us >= start_us + STEP_US {
            let achieved = self.achieved(marks);
            let falls_short = |(got, step): (&Option<f64>, &(u64, u64))| {
                got.is_some_and(|it| it < KEEPING_UP * step.0 as f64)
            };
            let is_blind = achieved.iter().rev().take_while(|it| it.is_none()).count() >= MAX_BLIND;
            if rate == self.ceiling || is_blind || achieved.iter().zip(&self.steps).any(falls_short)
            {
                self.ends_at = Some(cx.alarm.set(cx.alarm.now + DRAINING_MS));
                return None;
            }
            self.steps.push(((2 * rate).min(self.ceiling), cx.now_us));
            self.sent = 0;
        } else if let Some(frame) = trail.probe(None, transit, cx) {
            let bits = 8 * (frame.len() - vswitch_packet::layout::ETHERNET_LEN) as u64;
            let due =
                (u128::from(rate) * u128::from(cx.now_us - start_us) / 1_000_000) as u64 / bits;
            let burst = (due - self.sent).min(MAX_BURST);
            self.sent += burst;
            cx.order(Order::Emit(frame, burst as usize));
        }
        if cx.now_us >= self.mark_at_us {
            self.mark_at_us = cx.now_us + MARK_US;
            marks.push_back(trail.send_probe(transit, cx));
        }
        cx.alarm.set(cx.alarm.now + 1);
        None
    }
}
