//! What the tables decided for a flow, and its carrying out on each frame.
//!
//! A plan is flat: look-ups, registers and jumps are gone, and only changes to the frame and
//! outputs remain. `NORMAL` stays a single step that asks the MAC table anew for every frame, so a
//! plan does not go stale when stations move or age.

use smallvec::SmallVec;
use vswitch_packet::layout::{TAG_AT, TAG_LEN, read16, write16};
use vswitch_packet::{DropReason, Frame, Layout, Pool};
use vswitch_services::{Arrival, VlanMode};

use crate::key::TAG_PRESENT;
use crate::rewrite::Patch;
use crate::{Bridge, PortInfo, PortNo};

/// One step of a plan.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Op {
    Output {
        port: PortNo,
        index: u32,
    },
    /// The learning bridge, for a frame from this port.
    Normal(PortNo),
    Patch(Patch),
    PushTag {
        ethertype: u16,
        tci: u16,
    },
    /// Changes the ID and the priority of the outer tag.
    SetTag(u16),
    PopTag,
}

impl Op {
    pub fn sends(&self) -> bool {
        matches!(self, Op::Output { .. } | Op::Normal(_))
    }
}

/// The fate of the frames of one flow.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Plan {
    /// The last one, if there are any, sends.
    pub ops: SmallVec<[Op; 3]>,
    /// Why the frame is dropped, if no step sends it.
    pub otherwise: DropReason,
}

impl Default for Plan {
    fn default() -> Plan {
        Plan { ops: SmallVec::new(), otherwise: DropReason::Rule }
    }
}

/// Where a plan's frames go: to a worker's queues, or into a trace.
pub(crate) trait Outlet {
    /// Whether `NORMAL` may change the MAC table.
    const LEARNS: bool;

    fn output(&mut self, port: PortNo, index: u32, frame: Frame);

    /// Is told once for each `NORMAL` step: the port found for the frame, or why it was refused.
    fn bridged(&mut self, _verdict: Result<(&Arrival, Option<&PortInfo>), DropReason>) {}
}

/// Carries out plans.
pub(crate) struct Executor<'a, O> {
    pub bridge: &'a Bridge,
    pub now_secs: u32,
    pub pool: &'a mut Pool,
    pub outlet: O,
}

impl<O: Outlet> Executor<'_, O> {
    /// Applies `plan` to a frame of the flow that it was made for. Fails if the frame goes nowhere.
    #[inline(always)]
    pub fn run(
        &mut self,
        plan: &Plan,
        mut frame: Frame,
        mut layout: Layout,
    ) -> Result<(), DropReason> {
        let mut outcome = Err(plan.otherwise);
        let mut ops = plan.ops.iter();
        while let Some(op) = ops.next() {
            let is_last = ops.len() == 0;
            match *op {
                Op::Output { port, index } if is_last => {
                    self.outlet.output(port, index, frame);
                    return Ok(());
                }
                Op::Output { port, index } => {
                    self.outlet.output(port, index, self.pool.copy(&frame));
                    outcome = Ok(());
                }
                Op::Normal(from) if is_last => return outcome.or(self.bridge(from, frame)),
                Op::Normal(from) => {
                    let copy = self.pool.copy(&frame);
                    outcome = outcome.or(self.bridge(from, copy));
                }
                Op::Patch(ref patch) => patch.apply(&mut frame, &layout),
                Op::PushTag { ethertype, tci } => {
                    let tag = [ethertype, tci & !TAG_PRESENT].map(u16::to_be_bytes);
                    frame.insert(TAG_AT, tag.as_flattened());
                    move_headers(&mut layout, |at| at + TAG_LEN);
                }
                Op::SetTag(tci) => {
                    let drop_eligible = read16(&frame, TAG_AT + 2) & TAG_PRESENT;
                    write16(&mut frame, TAG_AT + 2, tci & !TAG_PRESENT | drop_eligible);
                }
                Op::PopTag => {
                    frame.remove(TAG_AT, TAG_LEN);
                    move_headers(&mut layout, |at| at - TAG_LEN);
                }
            }
        }
        self.pool.give(frame);
        outcome
    }

    /// `NORMAL`. A frame from no port of the bridge is taken as from a trunk, and teaches nothing.
    fn bridge(&mut self, from: PortNo, frame: Frame) -> Result<(), DropReason> {
        let Bridge { ports, macs, .. } = self.bridge;
        let ingress = ports.get(from);
        let admitted = match ingress {
            Some(port) => Arrival::admit(&frame, &port.vlan),
            None => Arrival::admit(&frame, &VlanMode::default()),
        };
        let arrival = match admitted {
            Ok(arrival) => arrival,
            Err(reason) => {
                self.outlet.bridged(Err(reason));
                return self.discard(frame, reason);
            }
        };
        if O::LEARNS && ingress.is_some() {
            arrival.learn(macs, from.0.into(), self.now_secs);
        }
        // A station that was learned on a port since removed or moved to another VLAN is unknown.
        let egress = arrival
            .locate(macs, self.now_secs)
            .and_then(|number| ports.get(PortNo(number.try_into().ok()?)))
            .filter(|port| port.vlan.carries(arrival.vlan));
        self.outlet.bridged(Ok((&arrival, egress)));
        match egress {
            Some(port) if port.number == from => self.discard(frame, DropReason::SamePort),
            Some(port) => self.deliver(&arrival, port, frame),
            None => self.flood(&arrival, from, frame),
        }
    }

    fn flood(&mut self, arrival: &Arrival, from: PortNo, frame: Frame) -> Result<(), DropReason> {
        let ports = self.bridge.ports.iter();
        let mut takers =
            ports.filter(|port| port.number != from && port.vlan.carries(arrival.vlan));
        let Some(mut port) = takers.next() else {
            return self.discard(frame, DropReason::NoFloodPort);
        };
        for next in takers {
            let copy = self.pool.copy(&frame);
            self.deliver(arrival, port, copy)?;
            port = next;
        }
        self.deliver(arrival, port, frame)
    }

    #[inline]
    fn deliver(
        &mut self,
        arrival: &Arrival,
        port: &PortInfo,
        mut frame: Frame,
    ) -> Result<(), DropReason> {
        arrival.retag(&mut frame, &port.vlan);
        self.outlet.output(port.number, port.index, frame);
        Ok(())
    }

    fn discard(&mut self, frame: Frame, reason: DropReason) -> Result<(), DropReason> {
        self.pool.give(frame);
        Err(reason)
    }
}

#[inline]
fn move_headers(layout: &mut Layout, to: impl Fn(usize) -> usize) {
    (layout.l3, layout.l4, layout.end) = (to(layout.l3), to(layout.l4), to(layout.end));
}
