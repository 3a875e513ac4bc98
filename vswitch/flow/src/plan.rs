//! What the tables decided for a flow, and its carrying out on each frame.
//!
//! A plan is flat: look-ups, registers and jumps are gone, and only changes to the frame and
//! outputs remain. `NORMAL` stays a single step that asks the MAC table anew for every frame, so a
//! plan does not go stale when stations move or age.

use smallvec::SmallVec;
use vswitch_packet::{DropReason, Frame, Layout, Pool};
use vswitch_services::{Arrival, VlanMode};

use crate::rewrite::{Patch, TagChange};
use crate::{Bridge, PortInfo, PortNo};

/// Whether a frame was sent anywhere, or why not.
pub(crate) type Outcome = Result<(), DropReason>;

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
    Tag(TagChange),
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
    /// Applies all but the last step of `plan` to a frame of the flow that it was made for, where
    /// the frame lies. Fails if those send it nowhere. [`Executor::finish`] is to follow.
    #[inline(always)]
    pub fn begin(&mut self, plan: &Plan, frame: &mut Frame, layout: &mut Layout) -> Outcome {
        let mut outcome = Err(plan.otherwise);
        for op in plan.ops.split_last().map_or(&[][..], |(_, earlier)| earlier) {
            match op {
                Op::Patch(patch) => patch.apply(frame, layout),
                Op::Tag(change) => change.apply(frame, layout),
                Op::Output { .. } | Op::Normal(_) => {
                    let copy = self.pool.copy(frame);
                    outcome = outcome.or(self.send(Some(op), copy, plan.otherwise));
                }
            }
        }
        outcome
    }

    /// Gives the frame itself to the last step of `plan`. Fails if that sends it nowhere.
    #[inline(always)]
    pub fn finish(&mut self, plan: &Plan, frame: Frame) -> Outcome {
        self.send(plan.ops.last(), frame, plan.otherwise)
    }

    #[inline(always)]
    fn send(&mut self, op: Option<&Op>, frame: Frame, otherwise: DropReason) -> Outcome {
        match op {
            Some(&Op::Output { port, index }) => {
                self.outlet.output(port, index, frame);
                Ok(())
            }
            Some(&Op::Normal(from)) => self.bridge(from, frame),
            _ => self.discard(frame, otherwise),
        }
    }

    /// `NORMAL`. A frame from no port of the bridge is taken as from a trunk, and teaches nothing.
    fn bridge(&mut self, from: PortNo, frame: Frame) -> Outcome {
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

    fn flood(&mut self, arrival: &Arrival, from: PortNo, frame: Frame) -> Outcome {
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
    fn deliver(&mut self, arrival: &Arrival, port: &PortInfo, mut frame: Frame) -> Outcome {
        arrival.retag(&mut frame, &port.vlan);
        self.outlet.output(port.number, port.index, frame);
        Ok(())
    }

    /// Gives up on a frame.
    pub fn discard(&mut self, frame: Frame, reason: DropReason) -> Outcome {
        self.pool.give(frame);
        Err(reason)
    }
}
