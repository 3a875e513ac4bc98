//! Finds a path's throughput, by doubling a stream of probes until it no longer keeps up.
//!
//! Each step is judged before the next begins. So a path is overfilled only for a moment, which is too
//! short for its policies to take it for dark.

use std::collections::VecDeque;

use vswitch_packet::layout::ETHERNET_LEN;

use super::Context;
use super::gauge::Sample;
use super::trail::Trail;
use super::transit::Transit;
use crate::Order;

const FIRST_RATE: u64 = 1_000_000;
const STEP_US: u64 = 200_000;
/// How often a timed probe goes along, whose echo says how much has come.
const MARK_US: u64 = 10_000;
/// A path is full if it carries less than this share of a step's rate, and less than so many times what it
/// carried before. Loss that has nothing to do with the load fails only the first test.
const KEEPING_UP: (f64, f64) = (0.8, 1.5);
/// How long a step's last echo is waited for.
const DRAINING_MS: u64 = 1000;
/// The most that is sent at once. It is less than a worker's queues take.
const MAX_BURST: u64 = 512;

#[derive(Default)]
pub struct Ramp {
    /// In bits a second: the most that may be sent, the present step's rate, and the most that has come.
    ceiling: u64,
    rate: u64,
    best: f64,
    start_us: u64,
    /// The probes of the present step so far.
    sent: u64,
    mark_at_us: u64,
}

/// The rate at which a step has arrived, if enough of it has.
fn achieved(marks: &VecDeque<Sample>) -> Option<f64> {
    let mut came = marks.iter().filter_map(|it| Some((it.sent_us, it.arrival?)));
    let ((first_us, from), (last_us, to)) = (came.next()?, came.next_back()?);
    // What had queued may come faster than it was sent.
    let span_us = to.0.saturating_sub(from.0).max(last_us - first_us);
    (span_us >= STEP_US / 4).then(|| 8e6 * to.1.saturating_sub(from.1) as f64 / span_us as f64)
}

impl Ramp {
    pub fn new(ceiling: u64, cx: &Context<'_>) -> Ramp {
        Ramp { ceiling, rate: FIRST_RATE.min(ceiling), start_us: cx.now_us, ..Ramp::default() }
    }

    /// Returns the throughput, once it is found.
    pub fn go_on(
        &mut self,
        marks: &mut VecDeque<Sample>,
        trail: &mut Trail,
        transit: &Transit,
        cx: &mut Context<'_>,
    ) -> Option<f64> {
        let end_us = self.start_us + STEP_US;
        if cx.now_us >= end_us {
            let has_come = marks.back().is_some_and(|mark| mark.arrival.is_some());
            if !has_come && !cx.alarm.reached(end_us / 1000 + DRAINING_MS) {
                return None;
            }
            let (got, before) = (achieved(marks).unwrap_or(0.0), self.best);
            let keeps_up = got >= KEEPING_UP.0 * self.rate as f64 || got > KEEPING_UP.1 * before;
            self.best = got.max(before);
            if !keeps_up || self.rate == self.ceiling {
                return Some(self.best);
            }
            (self.rate, self.start_us, self.sent) =
                ((2 * self.rate).min(self.ceiling), cx.now_us, 0);
            marks.clear();
        }
        if let Some(frame) = trail.probe(None, transit, cx) {
            let bits = self.rate * (cx.now_us - self.start_us) / 1_000_000;
            let burst =
                (bits / (8 * (frame.len() - ETHERNET_LEN) as u64) - self.sent).min(MAX_BURST);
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
