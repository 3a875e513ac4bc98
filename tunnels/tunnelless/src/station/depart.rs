//! Frames that the bridge sends to the uplink.

use std::sync::atomic::Ordering::Relaxed;

use vswitch_packet::{DropReason, Fragment, Frame, Layout, Mac};

use super::{MAX_FLOWS, Notice, Station, Turn, untagged};
use crate::Flow;
use crate::tables::{Course, FlowId};

/// The most buffer memory that waits for entries. New flows may use half.
const MAX_HELD: usize = 128 << 20;

/// What a station knows of a flow that some policy is for.
pub struct Slot {
    /// That of the tables from which the next two are.
    edition: u64,
    policy: u64,
    course: Option<Course>,
    state: State,
}

enum State {
    /// Its frames wait, in order, for the answer to an [`Notice::Ask`].
    Asked(Vec<Frame>),
    /// Without an ID, it goes by the ordinary route.
    Granted { table: u64, id: Option<FlowId>, renew_at: u64, until: u64 },
}

enum Verdict {
    Rewrite(Flow, [Mac; 2]),
    Hold,
    Pass,
}

impl Slot {
    pub fn is_alive(&self, now_ms: u64) -> bool {
        !matches!(self.state, State::Granted { until, .. } if until <= now_ms)
    }
}

impl Station {
    /// Takes the frames that the bridge sends to the uplink, and puts in their place all that is to leave.
    pub fn depart(&mut self, frames: &mut Vec<Frame>, turn: &mut Turn<'_>) {
        frames.drain(..).for_each(|frame| self.sort(frame, turn));
        std::mem::swap(frames, &mut self.to_uplink);
    }

    #[inline(always)]
    fn sort(&mut self, frame: Frame, turn: &mut Turn<'_>) {
        let own = self.tables.site.mac;
        // A frame of this PoP's own is here again if the device would not take it as it was.
        let Some(layout) = untagged(&frame).filter(|_| frame[6..12] != own.0) else {
            return self.to_uplink.push(frame);
        };
        match Flow::of(&frame, &layout) {
            _ if frame.starts_with(&own.0) => {
                self.overhear(&frame, &layout, false);
                turn.pool.give(frame);
            }
            _ if layout.fragment != Fragment::Whole => self.sort_fragment(frame, &layout, turn),
            Some(flow) => {
                let verdict = self.decide(&flow, &frame, turn);
                self.dispatch(&flow, &verdict, (frame, &layout), turn);
            }
            None => {
                self.overhear(&frame, &layout, false);
                self.to_uplink.push(frame);
            }
        }
    }

    #[inline(always)]
    fn decide(&mut self, flow: &Flow, frame: &Frame, turn: &Turn<'_>) -> Verdict {
        let (tables, now_ms) = (&*self.tables, turn.now_ms());
        let classify = || {
            let policy = tables.policy_of(flow);
            (policy.unwrap_or_default(), policy.and_then(|it| tables.courses.get(&it)).cloned())
        };
        let ask = |policy, course: &Course| {
            let mac = Mac(frame.as_chunks().0[1]);
            Notice::Ask { flow: *flow, policy, table: course.table, mac }
        };
        let has_room = self.held < MAX_HELD / 2 && self.departing.len() < MAX_FLOWS;
        let Some(slot) = self.departing.get_mut(flow) else {
            let (policy, Some(course)) = classify() else { return Verdict::Pass };
            if !has_room {
                course.counts.unsteered.fetch_add(1, Relaxed);
                return Verdict::Pass;
            }
            self.notices.push(ask(policy, &course));
            let (edition, state) = (tables.edition, State::Asked(Vec::new()));
            self.departing.insert(*flow, Slot { edition, policy, course: Some(course), state });
            return Verdict::Hold;
        };
        if std::mem::replace(&mut slot.edition, tables.edition) != tables.edition {
            (slot.policy, slot.course) = classify();
        }
        let (course, id) = match (&mut slot.state, &slot.course) {
            (State::Asked(_), _) => return Verdict::Hold,
            (_, None) => return Verdict::Pass,
            (State::Granted { table, id, renew_at, until }, Some(course))
                if *table == course.table && now_ms < *until =>
            {
                if now_ms >= *renew_at {
                    *renew_at = u64::MAX;
                    self.notices.push(ask(slot.policy, course));
                }
                (course, *id)
            }
            (state, Some(course)) => {
                *state = State::Asked(Vec::new());
                self.notices.push(ask(slot.policy, course));
                return Verdict::Hold;
            }
        };
        let onward = id.and_then(|id| course.leg.write(flow.protocol, course.label, id));
        let Some((onward, gateway)) = onward.zip(tables.gateway(flow.family())) else {
            return Verdict::Pass;
        };
        course.counts.packets.fetch_add(1, Relaxed);
        Verdict::Rewrite(onward, [tables.site.mac, gateway])
    }

    #[inline(always)]
    fn dispatch(
        &mut self,
        flow: &Flow,
        verdict: &Verdict,
        (mut frame, layout): (Frame, &Layout),
        turn: &mut Turn<'_>,
    ) {
        match verdict {
            Verdict::Rewrite(onward, macs) => onward.stamp(&mut frame, layout, *macs),
            Verdict::Pass => {}
            Verdict::Hold => return self.hold(flow, turn.pool.shrink(frame), turn),
        }
        self.to_uplink.push(frame);
    }

    fn hold(&mut self, flow: &Flow, frame: Frame, turn: &mut Turn<'_>) {
        match self.departing.get_mut(flow) {
            Some(Slot { state: State::Asked(frames), .. }) if self.held < MAX_HELD => {
                self.held += frame.footprint();
                frames.push(frame);
            }
            _ => turn.discard(frame, DropReason::SteerHoldFull),
        }
    }

    #[cold]
    fn sort_fragment(&mut self, frame: Frame, layout: &Layout, turn: &mut Turn<'_>) {
        if !layout.ips(&frame).is_some_and(|[_, to]| self.tables.classifier.leads_to(to)) {
            return self.to_uplink.push(frame);
        }
        let pieces = match self.fragments[0].gather(frame, layout, turn.now_ms()) {
            Ok(pieces) => pieces,
            Err(frame) => return self.to_uplink.push(frame),
        };
        let head = pieces.first().and_then(|frame| {
            let layout = untagged(frame)?;
            Some((Flow::of(frame, &layout)?, layout.piece(frame)?.id))
        });
        let Some((flow, id)) = head else { return self.to_uplink.extend(pieces) };
        let verdict = match self.decide(&flow, &pieces[0], turn) {
            Verdict::Rewrite(onward, _)
                if !self.tables.fragment_ids.claim(&onward, id, turn.now_ms()) =>
            {
                Verdict::Pass
            }
            verdict => verdict,
        };
        for frame in pieces {
            let Some(layout) = untagged(&frame) else { continue };
            self.dispatch(&flow, &verdict, (frame, &layout), turn);
        }
    }

    pub(super) fn take_grant(
        &mut self,
        flow: Flow,
        table: u64,
        (id, until): (Option<FlowId>, u64),
        turn: &mut Turn<'_>,
    ) {
        let (Some(slot), now_ms) = (self.departing.get_mut(&flow), turn.now_ms()) else { return };
        // A renewal that fails leaves the entry its time.
        if id.is_none() && matches!(slot.state, State::Granted { .. }) {
            return;
        }
        let renew_at = if id.is_some() { now_ms.midpoint(until) } else { u64::MAX };
        let granted = State::Granted { table, id, renew_at, until };
        if let State::Asked(frames) = std::mem::replace(&mut slot.state, granted) {
            self.held -= frames.iter().map(Frame::footprint).sum::<usize>();
            frames.into_iter().for_each(|frame| self.sort(frame, turn));
        }
    }
}
