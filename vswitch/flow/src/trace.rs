//! Shows a frame's way through a bridge, with the code that forwards and without its effects.

use std::collections::VecDeque;
use std::fmt::{self, Write};

use vswitch_packet::layout::ethertype;
use vswitch_packet::{DropReason, Frame, Pool};
use vswitch_services::Arrival;

use crate::action::Action;
use crate::field::Field;
use crate::key::Key;
use crate::pattern::Match;
use crate::pipeline::{Decision, Observer};
use crate::plan::{Executor, Outlet};
use crate::{Bridge, PortInfo, PortNo, Probe, Rule};

/// What would happen to a frame.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Trace {
    /// The frame's fields as it arrives, in the syntax of a match, leaving out those that are zero.
    pub flow: String,
    /// Each look-up, in order.
    pub steps: Vec<Step>,
    /// The frames that leave, in order.
    pub outputs: Vec<Output>,
    /// Why none leaves, if none does.
    pub dropped: Option<DropReason>,
}

/// One look-up, and what came of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step {
    /// How many resubmits it is inside.
    pub depth: usize,
    /// The table that was searched.
    pub table: u8,
    /// The rule that matched, if one did.
    pub rule: Option<String>,
    /// Each action of the rule that ran, with what it changed or decided.
    pub notes: Vec<String>,
}

/// A frame that leaves the bridge.
#[derive(Clone, Debug, PartialEq)]
pub struct Output {
    /// The port that it leaves by.
    pub port: PortNo,
    /// That port's [`index`](PortInfo::index).
    pub index: u32,
    /// The frame.
    pub frame: Frame,
    /// Its fields.
    pub flow: String,
}

/// Follows `probe` through `bridge`. Nothing is learned or counted.
pub fn trace(bridge: &Bridge, probe: &Probe, now_ms: u64) -> Trace {
    let mut key = probe.start.clone();
    let layout = match key.read(probe.in_port, &probe.frame) {
        Ok(layout) => layout,
        Err(reason) => return Trace { dropped: Some(reason), ..Trace::default() },
    };
    let (mut tracer, mut pool) = (Tracer::default(), Pool::default());
    let plan = Decision::make(bridge, &key, &mut tracer).plan;
    let mut executor = Executor::new(bridge, now_ms, &mut pool, tracer);
    let dropped = executor.run(&plan, probe.frame.clone(), layout).err();
    let Tracer { steps, outputs, .. } = executor.outlet;
    Trace { flow: describe(&key), steps, outputs, dropped }
}

#[derive(Default)]
struct Tracer {
    steps: Vec<Step>,
    outputs: Vec<Output>,
    /// The step, and the note within it, of the action now running.
    current: (usize, usize),
    /// The notes of the `NORMAL` actions that have yet to be carried out.
    undecided: VecDeque<(usize, usize)>,
}

impl Observer for Tracer {
    fn looked_up(&mut self, depth: usize, table: u8, rule: Option<&Rule>) {
        self.steps.push(Step { depth, table, rule: rule.map(Rule::to_string), notes: Vec::new() });
    }

    fn acting(&mut self, depth: usize, action: &Action) {
        if let Some(step) = self.steps.iter().rposition(|step| step.depth == depth) {
            let notes = &mut self.steps[step].notes;
            self.current = (step, notes.len());
            notes.push(action.to_string());
        }
    }

    fn remark(&mut self, text: fmt::Arguments) {
        let (step, note) = self.current;
        if let Some(note) = self.steps.get_mut(step).and_then(|step| step.notes.get_mut(note)) {
            // Writing to a string cannot fail.
            let _ = write!(note, " ({text})");
        }
    }

    fn planned_normal(&mut self) {
        self.undecided.push_back(self.current);
    }
}

impl Outlet for Tracer {
    const LEARNS: bool = false;

    fn output(&mut self, port: PortNo, index: u32, frame: Frame) {
        let flow = fields(&frame, PortNo::ANY);
        self.outputs.push(Output { port, index, frame, flow });
    }

    fn bridged(&mut self, verdict: Result<(&Arrival, Option<&PortInfo>), DropReason>) {
        self.current = self.undecided.pop_front().unwrap_or(self.current);
        let (Arrival { vlan, destination, .. }, egress) = match verdict {
            Ok(admitted) => admitted,
            Err(reason) => return self.remark(format_args!("refused, {reason}")),
        };
        let fate = match egress {
            Some(port) => format!("was learned on port {}", port.number),
            None if destination.is_multicast() => "is a group, so flood".to_owned(),
            None => "is not learned, so flood".to_owned(),
        };
        self.remark(format_args!("in VLAN {vlan}, {destination} {fate}"));
    }
}

/// A frame's fields as [`Trace::flow`] has them.
pub fn fields(frame: &Frame, in_port: PortNo) -> String {
    let mut key = Key::default();
    key.read(in_port, frame).map_or(String::new(), |_| describe(&key))
}

fn describe(key: &Key) -> String {
    let is_telling = |field: Field| match field {
        Field::InPort => key.in_port() != PortNo::ANY,
        Field::EthType => key.get(field) != ethertype::NONE.into(),
        _ => field.spec().needs.met_by(key),
    };
    let mut shown = Match::default();
    for &field in Field::ALL.iter().filter(|&&field| is_telling(field)) {
        // This leaves out zeros, and fields that are only another view of bits already shown.
        if key.get(field) & field.whole() != shown.value.get(field) & field.whole() {
            shown.require(field, key.get(field), field.whole());
        }
    }
    shown.to_string()
}
