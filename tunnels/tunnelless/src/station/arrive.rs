//! Frames that come by the uplink.

use std::sync::atomic::Ordering::Relaxed;

use vswitch_packet::layout::ETHERNET_LEN;
use vswitch_packet::{DropReason, Fragment, Frame, Layout, Mac};

use super::{Notice, Station, Turn, untagged};
use crate::icmp::{self, Kind};
use crate::tables::Fate;
use crate::{Flow, probe};

/// A bounce puts a TTL in this range back to its end, so that a long path does not use it up. Lower
/// ones are left for traceroute.
const TOPPED_UP: std::ops::Range<u8> = 33..64;

/// The form that a packet is to have, and the MACs that it is to go between.
enum Verdict {
    Bounce(Flow, [Mac; 2]),
    Restore(Flow, [Mac; 2]),
    /// It was for this PoP itself.
    Spent,
}

impl Station {
    /// Takes frames that have come by the uplink, and leaves those that the bridge is to have.
    pub fn arrive(&mut self, frames: &mut Vec<Frame>, turn: &mut Turn<'_>) {
        let (own, mut all) = (self.tables.site.mac, std::mem::take(&mut self.spare));
        std::mem::swap(frames, &mut all);
        for frame in all.drain(..) {
            if frame.starts_with(&own.0) {
                self.accept(frame, frames, turn);
                continue;
            }
            let is_others = frame.len() >= ETHERNET_LEN && frame[6..12] != own.0;
            if let Some(layout) =
                (is_others && frame[0] & 1 == 1).then(|| untagged(&frame)).flatten()
            {
                self.overhear(&frame, &layout, true);
            }
            frames.push(frame);
        }
        self.spare = all;
    }

    #[inline(always)]
    fn accept(&mut self, frame: Frame, to_bridge: &mut Vec<Frame>, turn: &mut Turn<'_>) {
        let Some(layout) = untagged(&frame) else {
            return turn.discard(frame, DropReason::SteerUnknown);
        };
        if layout.fragment != Fragment::Whole {
            return self.accept_fragment(frame, &layout, to_bridge, turn);
        }
        match Flow::of(&frame, &layout) {
            Some(flow) => {
                let verdict = self.judge(&flow, (&frame, &layout), turn);
                self.carry_out(&verdict, (frame, &layout), to_bridge, turn);
            }
            None => self.accept_other(frame, &layout, turn),
        }
    }

    #[inline(always)]
    fn judge(
        &mut self,
        flow: &Flow,
        (frame, layout): (&Frame, &Layout),
        turn: &Turn<'_>,
    ) -> Result<Verdict, DropReason> {
        let tables = &*self.tables;
        let (fate, id) = tables.arrival(flow).ok_or(DropReason::SteerUnknown)?;
        let gateway = tables.gateway(flow.family()).ok_or(DropReason::NoNeighbour)?;
        match fate {
            Fate::Bounce(leg, label) => {
                let onward =
                    leg.write(flow.protocol, *label, id).ok_or(DropReason::SteerUnknown)?;
                Ok(Verdict::Bounce(onward, [tables.site.mac, gateway]))
            }
            Fate::Restore(table) => {
                let entry = self.arriving.get_mut(&(*table, id));
                let entry = entry
                    .filter(|it| turn.now_ms() < it.until && it.flow.protocol == flow.protocol);
                let entry = entry.ok_or(DropReason::SteerUnknown)?;
                // It looks to the LAN as if the router had delivered it.
                Ok(Verdict::Restore(
                    entry.flow,
                    [gateway, entry.host.mac().ok_or(DropReason::NoNeighbour)?],
                ))
            }
            Fate::Probe(meter) => {
                match probe::parse(frame, layout) {
                    Some((trail, sequence)) => {
                        let (flow, at_us, bytes) = (*flow, turn.now_us, meter.load(Relaxed));
                        self.tell(Notice::Probe { flow, trail, sequence, at_us, bytes });
                    }
                    None => _ = meter.fetch_add((layout.end - layout.l3) as u64, Relaxed),
                }
                Ok(Verdict::Spent)
            }
        }
    }

    #[inline(always)]
    fn carry_out(
        &mut self,
        verdict: &Result<Verdict, DropReason>,
        (mut frame, layout): (Frame, &Layout),
        to_bridge: &mut Vec<Frame>,
        turn: &mut Turn<'_>,
    ) {
        match verdict {
            Ok(Verdict::Bounce(flow, macs)) => {
                flow.stamp(&mut frame, layout, *macs);
                if TOPPED_UP.contains(&layout.ttl(&frame)) {
                    layout.set_ttl(&mut frame, TOPPED_UP.end);
                }
                self.to_uplink.push(frame);
            }
            Ok(Verdict::Restore(flow, macs)) => {
                flow.stamp(&mut frame, layout, *macs);
                to_bridge.push(frame);
            }
            Ok(Verdict::Spent) => turn.pool.give(frame),
            Err(reason) => turn.discard(frame, *reason),
        }
    }

    #[cold]
    fn accept_fragment(
        &mut self,
        frame: Frame,
        layout: &Layout,
        to_bridge: &mut Vec<Frame>,
        turn: &mut Turn<'_>,
    ) {
        let pieces = match self.fragments[1].gather(frame, layout, turn.now_ms()) {
            Ok(pieces) => pieces,
            Err(frame) => return turn.discard(frame, DropReason::SteerFragment),
        };
        let mut verdict = Err(DropReason::SteerUnknown);
        for frame in pieces {
            let Some(layout) = untagged(&frame) else { continue };
            if let (Some(flow), Some(piece)) = (Flow::of(&frame, &layout), layout.piece(&frame)) {
                verdict = self.judge(&flow, (&frame, &layout), turn);
                if let Ok(Verdict::Bounce(onward, _)) = &verdict
                    && !self.tables.fragment_ids.claim(onward, piece.id, turn.now_ms())
                {
                    verdict = Err(DropReason::SteerFragment);
                }
            }
            self.carry_out(&verdict, (frame, &layout), to_bridge, turn);
        }
    }

    #[cold]
    fn accept_other(&mut self, mut frame: Frame, layout: &Layout, turn: &mut Turn<'_>) {
        let is_own =
            layout.ips(&frame).is_some_and(|[_, to]| self.tables.site.card.addresses.contains(&to));
        match icmp::kind(&frame, layout).filter(|_| is_own) {
            Some(Kind::EchoRequest) => {
                icmp::answer_echo(&mut frame, layout);
                return self.to_uplink.push(frame);
            }
            Some(Kind::Error) => {
                self.tell(Notice::Complaint(frame[layout.l3..layout.end].to_vec()))
            }
            None => self.overhear(&frame, layout, true),
        }
        turn.pool.give(frame);
    }
}
