//! Ranks the probes that one source sends here.
//!
//! A rank hides how much sooner a probe came, and two equal paths would take turns. So a path must
//! also gain real time on the one in use, and more than that gain varies from round to round.

use std::collections::BTreeMap;

use vswitch_link::NodeId;

use super::slip::Slip;
use super::{Context, heat_len};

/// A round ends when the next begins, or this long after its first probe.
const ROUND_MS: u64 = 1000;
/// A round that is further behind than this is not late: its source has started anew.
const MAX_LATE: u32 = 16;
/// Added to a relayed probe's time, so that the direct path wins if it is as quick.
const HANDICAP_MS: u64 = 1;
/// What a relay must gain beyond that.
const LEAST_GAIN_MS: f64 = 1.0;
/// How far behind a probe is taken to be if it misses its round.
const MISS_MS: f64 = 20.0;

/// Moving means for one path.
#[derive(Clone, Copy, Default)]
struct Form {
    rank: f64,
    /// How much sooner it came than the path in use, lately and last time.
    gain_ms: f64,
    last_gain_ms: Option<f64>,
    jitter_ms: f64,
}

#[derive(Default)]
pub struct Judge {
    round: u32,
    holder: NodeId,
    /// The paths that have come in this round, in order, and when the round ends.
    arrivals: Vec<(NodeId, u64)>,
    ends_at: Option<u64>,
    forms: BTreeMap<NodeId, Form>,
    /// The rounds that have been ranked, and the heat of the last.
    count: u32,
    heat: u32,
    /// What the source is to be told.
    pub verdicts: Vec<Slip>,
}

impl Judge {
    /// Notes that a probe of `source` has come by `path`.
    pub fn clock(
        &mut self,
        source: NodeId,
        (round, holder): (u32, NodeId),
        (path, at_ms): (NodeId, u64),
        cx: &mut Context<'_>,
    ) {
        if self.round.wrapping_sub(round) > MAX_LATE {
            self.rank(source, cx);
            if std::mem::replace(&mut self.holder, holder) != holder {
                self.forms
                    .values_mut()
                    .for_each(|it| *it = Form { rank: it.rank, ..Form::default() });
            }
            (self.round, self.ends_at) = (round, Some(cx.alarm.now + ROUND_MS));
        }
        let is_first = self.arrivals.iter().all(|(other, _)| *other != path);
        if round == self.round && self.ends_at.is_some() && is_first {
            self.arrivals.push((path, at_ms + if path == source { 0 } else { HANDICAP_MS }));
        }
    }

    pub fn review(&mut self, source: NodeId, cx: &mut Context<'_>) {
        if self.ends_at.is_some_and(|time| cx.alarm.reached(time)) {
            self.rank(source, cx);
        }
    }

    fn rank(&mut self, source: NodeId, cx: &Context<'_>) {
        if self.ends_at.take().is_none() {
            return;
        }
        let ((alpha, beta), holder) = (cx.charter.race_weights(), self.holder);
        let mut arrivals = std::mem::take(&mut self.arrivals);
        // Links on different workers may be heard of out of order.
        arrivals.sort_by_key(|&(path, at_ms)| (at_ms, path != source));
        let place_of = |path| arrivals.iter().position(|(other, _)| *other == path);
        let heat = self.round / heat_len(cx);
        let is_new_heat = std::mem::replace(&mut self.heat, heat) != heat;
        // A relay that sits a heat out, or that has gone, starts afresh when it returns.
        self.forms.retain(|&path, _| {
            let runs = !is_new_heat || place_of(path).is_some();
            path == holder || runs && cx.links.contains_key(&path)
        });

        // A newcomer starts level with the holder, and has to earn its lead.
        let level = self.forms.entry(holder).or_insert(Form { rank: 1.0, ..Form::default() }).rank;
        for (path, _) in &arrivals {
            self.forms.entry(*path).or_insert(Form { rank: level, ..Form::default() });
        }
        let time_of = |path| place_of(path).map(|place| arrivals[place].1 as f64);
        for (&path, form) in &mut self.forms {
            let rank = place_of(path).unwrap_or(arrivals.len()) as f64 + 1.0;
            let timed = time_of(holder).zip(time_of(path)).map(|(held, own)| held - own);
            let came = |path| f64::from(u8::from(place_of(path).is_some()));
            let gain_ms = timed.unwrap_or(MISS_MS * (came(path) - came(holder)));
            let step = timed.zip(form.last_gain_ms).map_or(0.0, |(now, then)| (now - then).abs());
            form.rank += alpha * (rank - form.rank);
            form.gain_ms += alpha * (gain_ms - form.gain_ms);
            form.jitter_ms += alpha * (step - form.jitter_ms);
            form.last_gain_ms = timed.or(form.last_gain_ms);
        }

        let mut standings: Vec<_> = self.forms.iter().map(|(&path, &form)| (path, form)).collect();
        standings.sort_by(|one, other| one.1.rank.total_cmp(&other.1.rank));
        let held = self.forms[&holder];
        let has_won = |(path, form): &&(NodeId, Form)| {
            // The direct path spares a relay, so it need only be no slower.
            let least_ms = if *path == source { 0.0 } else { LEAST_GAIN_MS + form.jitter_ms };
            *path != holder && held.rank >= beta * form.rank && form.gain_ms >= least_ms
        };
        let (path, form) = standings.iter().find(has_won).copied().unwrap_or((holder, held));
        if path != holder || self.count.is_multiple_of(heat_len(cx)) {
            let second = standings.iter().find(|(other, _)| *other != path);
            self.verdicts.push(Slip::Winner { path, rank: form.rank });
            self.verdicts.extend(second.map(|&(path, it)| Slip::RunnerUp { path, rank: it.rank }));
        }
        self.count = self.count.wrapping_add(1);
    }
}
