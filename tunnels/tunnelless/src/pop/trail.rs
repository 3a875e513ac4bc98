//! One path that starts here: its setups, and the probes that show whether it works.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;
use vswitch_packet::Frame;
use vswitch_packet::layout::protocol;

use super::Context;
use super::gauge::{self, Figures, Sample};
use super::transit::Transit;
use crate::letter::{Opening, Setup};
use crate::tables::{FIRST_PORT, Leg};
use crate::{Order, Way, probe};

pub const PROBE_MS: u64 = 250;
/// So many probes in a row that go unanswered make a trail dark, and so many that come bring it back.
const DARKENING: u32 = 5;
const RECOVERY: u32 = 3;
/// How many probes its figures are of, and how long one may take.
const WINDOW: usize = 64;
const STRAGGLE_US: u64 = 1_000_000;
/// How soon a setup is repeated: at least, and for each PoP.
const RETRY_MS: (u64, u64) = (200, 100);
const REFRESH_MS: u64 = 60_000;
/// How long a circuit stays after its last packet was sent.
const LINGER_MS: u64 = 3000;
/// So many circuits opened and as many closed keep a setup within a link's message.
const MAX_CHANGES: usize = 640;

/// What has come of a circuit.
#[derive(Clone)]
pub enum Outcome {
    Open(Arc<Leg>, u16),
    /// The last PoP no longer has its ONAT table.
    Lost,
}

pub struct Trail {
    pub id: u64,
    pub way: Way,
    /// Each PoP's addresses when it was made, and the banks that all its legs have.
    pub addresses: Vec<Vec<IpAddr>>,
    pub banks: u32,
    /// It stays until then even if it has no circuits.
    pub wanted_until: u64,
    /// Some PoP has forgotten it, so another must take its place.
    pub is_broken: bool,
    pub is_up: bool,
    /// Why a PoP has refused its last setup.
    pub refusal: Option<String>,
    pub born_at: u64,
    pub circuits: HashMap<u64, Option<Outcome>>,
    seal: Option<u64>,
    number: u64,
    to_open: VecDeque<Opening>,
    to_close: VecDeque<(u64, u64)>,
    outstanding: Option<Setup>,
    sent_at: Option<u64>,
    samples: VecDeque<Sample>,
    sequence: u64,
    probe_at: u64,
    unanswered: u32,
    /// How many more echoes it needs before it is up.
    owed: u32,
}

impl Trail {
    pub fn new(way: Way, addresses: Vec<Vec<IpAddr>>, cx: &mut Context<'_>) -> Trail {
        let banks = addresses.windows(2).map(|ends| (ends[0].len() * ends[1].len()) as u32).min();
        Trail {
            id: cx.next_serial(),
            way,
            addresses,
            banks: banks.unwrap_or_default(),
            wanted_until: 0,
            is_broken: false,
            is_up: false,
            refusal: None,
            born_at: cx.alarm.now,
            circuits: HashMap::default(),
            seal: None,
            number: 0,
            to_open: VecDeque::new(),
            to_close: VecDeque::new(),
            outstanding: None,
            sent_at: None,
            samples: VecDeque::new(),
            sequence: 0,
            probe_at: 0,
            unanswered: 0,
            owed: 1,
        }
    }

    pub fn is_set_up(&self) -> bool {
        self.seal.is_some() && !self.is_broken
    }

    pub fn is_idle(&self) -> bool {
        self.circuits.is_empty() && self.to_close.is_empty()
    }

    pub fn open(&mut self, circuit: u64, table: u64, is_kept: bool) {
        self.circuits.insert(circuit, None);
        self.to_open.push_back(Opening { circuit, table, is_kept, label: 0 });
    }

    pub fn close(&mut self, circuit: u64, now_ms: u64) {
        self.circuits.remove(&circuit);
        self.to_close.push_back((now_ms + LINGER_MS, circuit));
    }

    pub fn blank_setup(&self, cx: &Context<'_>) -> Setup {
        let (leg, open, close) = Default::default();
        let (trail, number, way) = (self.id, self.number, self.way.clone());
        Setup { run: cx.run, trail, number, way, leg, seal: 0, open, close, ends: false }
    }

    /// Sends a setup if one is due. Only one is under way at a time.
    pub fn set_up(&mut self, transit: &mut Transit, cx: &mut Context<'_>) {
        let has_work = self.is_up && !self.to_open.is_empty()
            || self.to_close.front().is_some_and(|&(time, _)| cx.alarm.reached(time));
        let pause_ms = match self.outstanding {
            None if has_work => 0,
            // A trail that is dark may have been forgotten, which the seal then shows.
            None if self.is_up => REFRESH_MS,
            _ => RETRY_MS.0 + RETRY_MS.1 * self.way.pops.len() as u64,
        };
        if self.sent_at.is_some_and(|then| !cx.alarm.reached(then + pause_ms)) {
            return;
        }
        let setup = self.outstanding.take().unwrap_or_else(|| self.next_setup(cx));
        (self.sent_at, self.outstanding) = (Some(cx.alarm.now), Some(setup.clone()));
        transit.set_up(cx.id, setup, cx);
        cx.alarm.set(cx.alarm.now + RETRY_MS.0);
    }

    fn next_setup(&mut self, cx: &Context<'_>) -> Setup {
        self.number += 1;
        let mut setup = self.blank_setup(cx);
        let count = if self.is_up { self.to_open.len().min(MAX_CHANGES) } else { 0 };
        let wanted =
            self.to_open.drain(..count).filter(|it| self.circuits.contains_key(&it.circuit));
        setup.open = [Opening::default()].into_iter().chain(wanted).collect();
        let due = std::iter::from_fn(|| self.to_close.pop_front_if(|it| it.0 <= cx.alarm.now));
        setup.close = due.map(|(_, circuit)| circuit).take(MAX_CHANGES).collect();
        setup
    }

    /// Says whether that was news.
    pub fn hear_ready(
        &mut self,
        (number, seal, lost): (u64, u64, &[u64]),
        transit: &Transit,
        cx: &Context<'_>,
    ) -> bool {
        let Some(setup) = self.outstanding.take_if(|setup| setup.number == number) else {
            return false;
        };
        self.refusal = None;
        if *self.seal.get_or_insert(seal) != seal {
            self.is_broken = true;
            return true;
        }
        for Opening { circuit, .. } in &setup.open {
            let exit = transit.exit((cx.id, self.id), *circuit).filter(|_| !lost.contains(circuit));
            let outcome =
                exit.map_or(Outcome::Lost, |(leg, label)| Outcome::Open(leg.clone(), label));
            self.circuits.entry(*circuit).and_modify(|known| *known = Some(outcome));
        }
        setup.open.len() > 1
    }

    /// A PoP may have room for these circuits later. Meanwhile they do not hold up what is to be closed.
    pub fn hear_refusal(&mut self, reason: String) {
        self.refusal = Some(reason);
        if let Some(setup) = &mut self.outstanding {
            setup.open.retain(|it| it.circuit == 0 || self.circuits.contains_key(&it.circuit));
            let count = self.to_close.len().min(MAX_CHANGES.saturating_sub(setup.close.len()));
            setup.close.extend(self.to_close.drain(..count).map(|(_, circuit)| circuit));
        }
    }

    /// A probe, which is timed if it has a number.
    pub fn probe(
        &self,
        sequence: Option<u64>,
        transit: &Transit,
        cx: &Context<'_>,
    ) -> Option<Frame> {
        let (leg, label) = transit.exit((cx.id, self.id), 0)?;
        let macs = [cx.site.mac, cx.gateways[self.way.family as usize].mac()?];
        let flow = leg.write(protocol::UDP, label, FIRST_PORT.into())?;
        Some(probe::build(flow, macs, sequence.map(|sequence| (self.id, sequence))))
    }

    /// Sends a probe that is timed.
    pub fn send_probe(&mut self, transit: &Transit, cx: &mut Context<'_>) -> Sample {
        self.sequence += 1;
        if let Some(frame) = self.probe(Some(self.sequence), transit, cx) {
            cx.order(Order::Emit(frame, 1));
        }
        Sample { sequence: self.sequence, sent_us: cx.now_us, arrival: None }
    }

    pub fn go_on_probing(&mut self, transit: &Transit, cx: &mut Context<'_>) {
        if self.is_set_up() && cx.is_due(&mut self.probe_at, PROBE_MS) {
            let sample = self.send_probe(transit, cx);
            self.samples.drain(..self.samples.len().saturating_sub(WINDOW - 1));
            self.samples.push_back(sample);
            self.unanswered = self.unanswered.saturating_add(1);
        }
    }

    pub fn hear_echo(&mut self, sequence: u64, arrival: (u64, u64)) {
        if gauge::note_arrival(&mut self.samples, sequence, arrival) {
            (self.unanswered, self.owed) = (0, self.owed.saturating_sub(1));
        }
    }

    /// Judges it by its probes, and says whether it has come up or gone dark.
    pub fn watch(&mut self, now_ms: u64) -> bool {
        // Probes are counted and not timed, so that a stall of this thread darkens nothing.
        if self.unanswered >= DARKENING && now_ms >= self.probe_at {
            self.owed = RECOVERY;
        }
        let is_up = self.owed == 0 && !self.is_broken;
        std::mem::replace(&mut self.is_up, is_up) != is_up
    }

    /// Its figures and their time, from its last `count` probes. Those from before it first worked do not count.
    pub fn figures(&self, count: usize, offset_us: Option<f64>) -> Option<(Figures, u64)> {
        let newest_us = self.samples.back()?.sent_us;
        let first = self.samples.iter().position(|it| it.arrival.is_some());
        let first = first.filter(|_| self.samples.len() < WINDOW).unwrap_or(0);
        let samples =
            self.samples.range(first.max(self.samples.len().saturating_sub(count))..).copied();
        let settled =
            samples.filter(|it| it.arrival.is_some() || it.sent_us + STRAGGLE_US <= newest_us);
        Some((Figures::of(settled, offset_us), newest_us / 1000))
    }
}
