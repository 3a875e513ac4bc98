//! What the tables decided for a flow, and its carrying out on each frame.
//!
//! A plan is flat: look-ups, registers and jumps are gone, and only changes to the frame and
//! outputs remain. `NORMAL` stays a single step that asks the MAC table anew for every frame, so a
//! plan does not go stale when stations move or age.
//!
//! Most plans send a frame once. Those are *steered*: the frame is changed where it lies, and its
//! [`Exit`] is noted, so that a batch with one exit leaves without any frame being moved.

use smallvec::SmallVec;
use vswitch_packet::{DropReason, Frame, Layout, Pool};
use vswitch_services::{Arrival, VlanMode};

use crate::rewrite::{Patch, TagChange};
use crate::stamp::Stamp;
use crate::{Bridge, PortInfo, PortNo};

/// Whether a frame was sent anywhere, or why not.
pub(crate) type Outcome = Result<(), DropReason>;

/// One step of a plan.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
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

/// Where a frame goes, once its headers are as they should be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Exit {
    Port {
        port: PortNo,
        index: u32,
    },
    /// To the other ports in its VLAN, from this one.
    Flood(PortNo),
    Drop(DropReason),
}

impl Exit {
    /// The index of its one port, or [`NO_PORT`].
    #[inline(always)]
    pub fn index(self) -> u32 {
        if let Exit::Port { index, .. } = self { index } else { NO_PORT }
    }
}

/// In place of a port's index.
pub(crate) const NO_PORT: u32 = u32::MAX;

/// A plan in the form that steering takes.
#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Course {
    /// The [`Exit::index`] of a fixed end.
    pub index: u32,
    /// Whether steering has nothing to do to a frame, nor to ask about it.
    pub is_plain: bool,
    has_patches: bool,
    has_tags: bool,
    pub end: End,
    stamp: Option<Stamp>,
}

#[derive(Clone, Copy)]
#[repr(u8)]
pub(crate) enum End {
    Fixed(Exit),
    Normal(PortNo),
    /// The plan sends more than once, and has to be run.
    Several,
}

impl Default for Course {
    fn default() -> Course {
        let (has_patches, has_tags, stamp) = (false, false, None);
        Course { index: NO_PORT, is_plain: true, has_patches, has_tags, end: End::Several, stamp }
    }
}

impl Course {
    pub fn of(plan: &Plan) -> Course {
        let end = match plan.ops.split_last() {
            Some((_, earlier)) if earlier.iter().any(Op::sends) => return Course::default(),
            Some((&Op::Output { port, index }, _)) => End::Fixed(Exit::Port { port, index }),
            Some((&Op::Normal(from), _)) => End::Normal(from),
            _ => End::Fixed(Exit::Drop(plan.otherwise)),
        };
        let patches = plan.ops.iter().filter_map(|op| match op {
            Op::Patch(patch) => Some(patch),
            _ => None,
        });
        let has_patches = patches.clone().next().is_some();
        let has_tags = plan.ops.iter().any(|op| matches!(op, Op::Tag(_)));
        let (index, is_plain) = match end {
            End::Fixed(exit) => (exit.index(), !has_patches && !has_tags),
            _ => (NO_PORT, false),
        };
        Course { index, is_plain, has_patches, has_tags, end, stamp: Stamp::of(patches) }
    }

    /// Its far end, to prefetch.
    #[inline(always)]
    pub fn tail(&self) -> &u8 {
        self.stamp.as_ref().map_or(&0, Stamp::tail)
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

/// Carries out plans, for one batch.
pub(crate) struct Executor<'a, O> {
    bridge: &'a Bridge,
    now_secs: u32,
    pool: &'a mut Pool,
    pub outlet: O,
    /// The last frame that `NORMAL` admitted, and the port found for it. The next is often alike.
    latest: Option<(PortNo, Arrival, Option<&'a PortInfo>)>,
}

impl<'a, O: Outlet> Executor<'a, O> {
    #[inline]
    pub fn new(bridge: &'a Bridge, now_ms: u64, pool: &'a mut Pool, outlet: O) -> Self {
        Executor { bridge, now_secs: (now_ms / 1000) as u32, pool, outlet, latest: None }
    }

    /// Takes each step of `plan` for a frame of the flow that it was made for. The last is given
    /// the frame itself.
    pub fn run(&mut self, plan: &Plan, mut frame: Frame, mut layout: Layout) -> Outcome {
        let mut outcome = Err(plan.otherwise);
        let Some((last, earlier)) = plan.ops.split_last() else {
            return self.discard(frame, plan.otherwise);
        };
        for op in earlier {
            match op {
                Op::Patch(patch) => patch.apply(&mut frame, &layout),
                Op::Tag(change) => change.apply(&mut frame, &mut layout),
                Op::Output { .. } | Op::Normal(_) => {
                    let copy = self.pool.copy(&frame);
                    outcome = outcome.or(self.send(op, copy, plan.otherwise));
                }
            }
        }
        outcome.or(self.send(last, frame, plan.otherwise))
    }

    #[inline(always)]
    fn send(&mut self, op: &Op, mut frame: Frame, otherwise: DropReason) -> Outcome {
        let exit = match *op {
            Op::Output { port, index } => Exit::Port { port, index },
            Op::Normal(from) => self.bridge(from, &mut frame),
            Op::Patch(_) | Op::Tag(_) => Exit::Drop(otherwise),
        };
        self.leave(exit, frame)
    }

    /// Does all that [`Executor::run`] would, short of letting the frame [leave](Executor::leave).
    /// Does nothing if the plan sends more than once. Returns the [`Exit::index`], and notes the
    /// exit in `bridged` if `NORMAL` chose it.
    #[inline(always)]
    pub fn steer(
        &mut self,
        (course, plan): (&Course, &Plan),
        frame: &mut Frame,
        layout: &mut Layout,
        bridged: &mut Exit,
    ) -> u32 {
        if course.is_plain {
            return course.index;
        }
        let needs_patches = course.has_patches
            && !matches!(&course.stamp, Some(stamp) if stamp.apply(frame, layout));
        if needs_patches | course.has_tags {
            for op in &plan.ops {
                match op {
                    Op::Patch(patch) if needs_patches => patch.apply(frame, layout),
                    Op::Tag(change) => change.apply(frame, layout),
                    _ => {}
                }
            }
        }
        let End::Normal(from) = course.end else { return course.index };
        *bridged = self.bridge(from, frame);
        bridged.index()
    }

    #[inline(always)]
    pub fn leave(&mut self, exit: Exit, frame: Frame) -> Outcome {
        match exit {
            Exit::Port { port, index } => {
                self.outlet.output(port, index, frame);
                Ok(())
            }
            Exit::Flood(from) => self.flood(from, frame),
            Exit::Drop(reason) => self.discard(frame, reason),
        }
    }

    /// A frame from no port of the bridge is taken as from a trunk.
    #[inline(always)]
    fn admit(&self, from: PortNo, frame: &Frame) -> Result<Arrival, DropReason> {
        match self.bridge.ports.get(from) {
            Some(port) => Arrival::admit(frame, &port.vlan),
            None => Arrival::admit(frame, &VlanMode::default()),
        }
    }

    /// `NORMAL`. A frame for one port is given the tag that it leaves with.
    #[inline(always)]
    fn bridge(&mut self, from: PortNo, frame: &mut Frame) -> Exit {
        let arrival = match self.admit(from, frame) {
            Ok(arrival) => arrival,
            Err(reason) => {
                self.outlet.bridged(Err(reason));
                return Exit::Drop(reason);
            }
        };
        let egress = match self.latest {
            Some((port, latest, egress)) if (port, latest) == (from, arrival) => egress,
            _ => self.locate(from, arrival),
        };
        self.outlet.bridged(Ok((&arrival, egress)));
        match egress {
            Some(port) if port.number == from => Exit::Drop(DropReason::SamePort),
            Some(port) => {
                arrival.retag(frame, &port.vlan);
                Exit::Port { port: port.number, index: port.index }
            }
            None => Exit::Flood(from),
        }
    }

    /// Learns the source, if it is behind a port of the bridge, and finds the destination.
    #[inline(always)]
    fn locate(&mut self, from: PortNo, arrival: Arrival) -> Option<&'a PortInfo> {
        let Bridge { ports, macs, .. } = self.bridge;
        if O::LEARNS && ports.get(from).is_some() {
            arrival.learn(macs, from.0.into(), self.now_secs);
        }
        // A station that was learned on a port since removed or moved to another VLAN is unknown.
        let egress = arrival
            .locate(macs, self.now_secs)
            .and_then(|number| ports.get(PortNo(number.try_into().ok()?)))
            .filter(|port| port.vlan.carries(arrival.vlan));
        self.latest = Some((from, arrival, egress));
        egress
    }

    fn flood(&mut self, from: PortNo, frame: Frame) -> Outcome {
        let arrival = match self.admit(from, &frame) {
            Ok(arrival) => arrival,
            Err(reason) => return self.discard(frame, reason),
        };
        let ports = self.bridge.ports.iter();
        let mut takers =
            ports.filter(|port| port.number != from && port.vlan.carries(arrival.vlan));
        let Some(mut port) = takers.next() else {
            return self.discard(frame, DropReason::NoFloodPort);
        };
        for next in takers {
            let copy = self.pool.copy(&frame);
            self.deliver(&arrival, port, copy);
            port = next;
        }
        self.deliver(&arrival, port, frame);
        Ok(())
    }

    #[inline]
    fn deliver(&mut self, arrival: &Arrival, port: &PortInfo, mut frame: Frame) {
        arrival.retag(&mut frame, &port.vlan);
        self.outlet.output(port.number, port.index, frame);
    }

    /// Gives up on a frame.
    #[inline]
    pub fn discard(&mut self, frame: Frame, reason: DropReason) -> Outcome {
        self.pool.give(frame);
        Err(reason)
    }
}
