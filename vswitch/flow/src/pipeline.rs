//! Takes a key through the tables, and yields a plan.
//!
//! The walk never touches the frame. It keeps the key as the frame would be by then, and notes
//! every key bit that it looks at, so that the cache may use the plan for all frames that agree in
//! those bits. A field that an action has set is noted like any other when a later table looks at
//! it. That is more than is needed, and never less.

use std::fmt;
use std::sync::Arc;

use smallvec::SmallVec;
use vswitch_packet::DropReason;
use vswitch_packet::layout::ethertype;

use crate::action::Action;
use crate::field::{Field, Home, Needs};
use crate::key::{FRAGMENT_ANY, FRAGMENT_LATER, FRAME_WORDS, Key, TAG_PRESENT};
use crate::plan::{Op, Plan};
use crate::rewrite::{Patch, TagChange};
use crate::table::TableSet;
use crate::text::Value;
use crate::{Bridge, PortInfo, PortNo, Rule};

/// How deeply resubmits may nest.
pub const MAX_DEPTH: usize = 64;
/// How many look-ups and actions one frame may take, in all.
pub const MAX_STEPS: usize = 8192;
/// How many copies of a frame the rules may send, beyond one for each port of the bridge. `NORMAL`
/// counts as a flood.
pub const MAX_OUTPUTS: usize = 1024;

/// Is told of each step of a walk. Forwarding uses `()`, which compiles to nothing.
pub(crate) trait Observer {
    /// A table was searched.
    fn looked_up(&mut self, _depth: usize, _table: u8, _rule: Option<&Rule>) {}
    /// An action of the rule last found at `depth` begins.
    fn acting(&mut self, _depth: usize, _action: &Action) {}
    /// Something that the current action did or could not do.
    fn remark(&mut self, _text: fmt::Arguments) {}
    /// The current action added a `NORMAL` step to the plan.
    fn planned_normal(&mut self) {}
}

impl Observer for () {}

/// What a walk yields.
#[derive(Default)]
pub(crate) struct Decision<'a> {
    pub plan: Plan,
    /// The rules that matched, once for each time that they did.
    pub rules: SmallVec<[&'a Arc<Rule>; 16]>,
    /// The tables in which a search found nothing.
    pub missed: TableSet,
    /// The key bits that all this depends on.
    pub consulted: Key,
    /// The frame's key bits that some search saw changed.
    pub rewritten: Key,
}

impl<'a> Decision<'a> {
    /// Walks the tables of `bridge` with `key`.
    pub fn make(bridge: &'a Bridge, key: &Key, observer: &mut impl Observer) -> Decision<'a> {
        let mut decision = Decision::default();
        decision.consulted.cover(Field::InPort);
        let mut walk = Walk {
            bridge,
            arrived: key,
            key: key.clone(),
            decision: &mut decision,
            observer,
            steps_left: MAX_STEPS,
            outputs_left: MAX_OUTPUTS + bridge.ports.iter().len(),
        };
        if let Err(reason) = walk.run(0, None, 0) {
            walk.observer.remark(format_args!("{reason}, so nothing is sent"));
            decision.plan.ops.clear();
            decision.plan.otherwise = reason;
        }
        let needed = decision.plan.ops.iter().rposition(Op::sends).map_or(0, |last| last + 1);
        decision.plan.ops.truncate(needed);
        decision
    }
}

/// One walk. An error from any of its steps drops the frame, and cancels its earlier outputs.
struct Walk<'a, 'w, O> {
    bridge: &'a Bridge,
    arrived: &'w Key,
    key: Key,
    decision: &'w mut Decision<'a>,
    observer: &'w mut O,
    steps_left: usize,
    outputs_left: usize,
}

impl<'a, O: Observer> Walk<'a, '_, O> {
    /// Runs the rule found in `table`, and those that it goes on to.
    fn run(&mut self, table: u8, as_port: Option<PortNo>, depth: usize) -> Result<(), DropReason> {
        let mut found = self.look_up(table, as_port, depth)?;
        while let Some(rule) = found {
            found = match self.apply(rule, depth)? {
                Some(next) => self.look_up(next, None, depth)?,
                None => None,
            };
        }
        Ok(())
    }

    fn look_up(
        &mut self,
        table: u8,
        as_port: Option<PortNo>,
        depth: usize,
    ) -> Result<Option<&'a Rule>, DropReason> {
        self.take_step()?;
        let in_port = self.key.in_port();
        self.key.put(Field::InPort, as_port.unwrap_or(in_port).0);
        let found = self.bridge.table.lookup(table, &self.key, &mut self.decision.consulted);
        for word in FRAME_WORDS {
            self.decision.rewritten[word] |= self.key[word] ^ self.arrived[word];
        }
        self.key.put(Field::InPort, in_port.0);
        self.observer.looked_up(depth, table, found.map(Arc::as_ref));
        match found {
            Some(rule) if rule.actions.is_empty() => self.blame(DropReason::Rule),
            Some(_) => {}
            None => {
                self.blame(DropReason::TableMiss);
                self.decision.missed.insert(table);
            }
        }
        found.into_iter().for_each(|rule| self.decision.rules.push(rule));
        Ok(found.map(Arc::as_ref))
    }

    /// Runs a rule's actions, and returns the table to go on in.
    fn apply(&mut self, rule: &Rule, depth: usize) -> Result<Option<u8>, DropReason> {
        for action in rule.actions.iter() {
            self.observer.acting(depth, action);
            self.take_step()?;
            match *action {
                Action::Output(port) => self.output(port)?,
                Action::Set { field, value, mask } => self.set(field, value, mask)?,
                Action::Modify { field, value } => self.set(field, value.into(), field.whole())?,
                Action::PushVlan(ethertype) => self.push_tag(ethertype, self.tci())?,
                Action::PopVlan => self.pop_tag(),
                Action::DecTtl if self.decrement_ttl() => {}
                Action::DecTtl => break,
                Action::Resubmit { .. } if depth == MAX_DEPTH => {
                    return Err(DropReason::ResubmitLimit);
                }
                Action::Resubmit { port, table } => {
                    self.run(table.unwrap_or(rule.table()), port, depth + 1)?;
                }
                Action::WriteMetadata { value, mask } => {
                    self.write(Field::Metadata, value.into(), mask.into());
                }
                Action::GotoTable(table) => return Ok(Some(table)),
            }
        }
        Ok(None)
    }

    fn take_step(&mut self) -> Result<(), DropReason> {
        self.steps_left = self.steps_left.checked_sub(1).ok_or(DropReason::ResubmitLimit)?;
        Ok(())
    }

    /// Names the reason that the frame will be dropped for, unless it is sent or gets a later one.
    fn blame(&mut self, reason: DropReason) {
        self.decision.plan.otherwise = reason;
    }

    fn skip(&mut self, reason: DropReason) {
        self.observer.remark(format_args!("skipped, {reason}"));
        self.blame(reason);
    }

    fn output(&mut self, port: PortNo) -> Result<(), DropReason> {
        let (ports, in_port) = (&self.bridge.ports, self.key.in_port());
        match port {
            PortNo::NORMAL => {
                self.spend_outputs(ports.iter().len())?;
                self.decision.plan.ops.push(Op::Normal(in_port));
                self.observer.planned_normal();
            }
            PortNo::FLOOD | PortNo::ALL => {
                self.blame(DropReason::NoFloodPort);
                let mut others = ports.iter().filter(|port| port.number != in_port);
                others.try_for_each(|port| self.send(port))?;
            }
            _ if port == in_port && port != PortNo::IN_PORT => self.skip(DropReason::SamePort),
            _ => match ports.get(if port == PortNo::IN_PORT { in_port } else { port }) {
                Some(port) => self.send(port)?,
                None => self.skip(DropReason::NoSuchPort),
            },
        }
        Ok(())
    }

    fn send(&mut self, port: &PortInfo) -> Result<(), DropReason> {
        self.spend_outputs(1)?;
        self.decision.plan.ops.push(Op::Output { port: port.number, index: port.index });
        Ok(())
    }

    fn spend_outputs(&mut self, count: usize) -> Result<(), DropReason> {
        self.outputs_left = self.outputs_left.checked_sub(count).ok_or(DropReason::OutputLimit)?;
        Ok(())
    }

    /// The value of a field, which the plan from now on depends on.
    fn consult(&mut self, field: Field) -> u128 {
        self.decision.consulted.cover(field);
        self.key.get(field)
    }

    /// Whether the frame holds the header that `needs` asks for.
    fn has(&mut self, needs: Needs) -> bool {
        if needs == Needs::Nothing {
            return true;
        }
        self.consult(Field::EthType);
        if !matches!(needs, Needs::Arp | Needs::Ip | Needs::Ip4 | Needs::Ip6) {
            self.consult(Field::IpProto);
            if self.consult(Field::IpFrag) & FRAGMENT_LATER != 0 {
                return false;
            }
        }
        if matches!(needs, Needs::Nd | Needs::Solicit | Needs::Advert) {
            self.consult(Field::Icmp6Type);
            self.consult(Field::Icmp6Code);
        }
        needs.met_by(&self.key)
    }

    fn set(&mut self, field: Field, value: u128, mask: u128) -> Result<(), DropReason> {
        let needs = field.spec().needs;
        if field.spec().home == Home::Tag {
            return self.set_tag(field, value, mask);
        }
        if !self.has(needs) {
            self.observer.remark(format_args!("the frame has no {}", field.name()));
            return Ok(());
        }
        // How SCTP's CRC changes depends on the packet's length, which a fragment does not tell.
        if matches!(needs, Needs::Ports | Needs::Sctp)
            && Needs::Sctp.met_by(&self.key)
            && self.key.get(Field::IpFrag) == FRAGMENT_ANY
        {
            return Err(DropReason::CannotRewrite);
        }
        self.write(field, value, mask);
        Ok(())
    }

    /// Changes a field in the key, and plans the same for the header that holds it, if one does.
    fn write(&mut self, field: Field, value: u128, mask: u128) {
        let old = Value::whole(field, self.key.get(field));
        self.key.set(field, value, mask);
        let new = Value::whole(field, self.key.get(field));
        self.observer.remark(format_args!("{} {old} -> {new}", field.name()));
        let patches = Patch::setting(field, value, mask, self.key.get(Field::EthType) as u16);
        patches.for_each(|patch| self.decision.plan.ops.push(Op::Patch(patch)));
    }

    /// Returns false if the TTL has run out, which ends the rule.
    fn decrement_ttl(&mut self) -> bool {
        if !self.has(Needs::Ip) {
            return true;
        }
        let ttl = self.consult(Field::IpTtl);
        if ttl > 1 {
            self.write(Field::IpTtl, ttl - 1, Field::IpTtl.whole());
        } else {
            self.skip(DropReason::TtlExpired);
        }
        ttl > 1
    }

    fn tci(&self) -> u16 {
        self.key.get(Field::VlanTci) as u16
    }

    /// Setting the ID or the priority adds a tag if there is none. Setting `vlan_tci` adds or
    /// removes one as its bit for "present" says.
    fn set_tag(&mut self, field: Field, value: u128, mask: u128) -> Result<(), DropReason> {
        let old = self.consult(Field::VlanTci) as u16;
        let shift = field.spec().shift - Field::VlanTci.spec().shift;
        let implied = if field == Field::VlanTci { 0 } else { TAG_PRESENT };
        let new = old & !((mask as u16) << shift) | (value as u16) << shift | implied;
        if new & TAG_PRESENT == 0 {
            self.pop_tag();
        } else if old == 0 {
            self.push_tag(ethertype::VLAN, new)?;
        } else {
            self.decision.plan.ops.push(Op::Tag(TagChange::Set(new)));
            self.write_tci(new);
        }
        Ok(())
    }

    fn push_tag(&mut self, ethertype: u16, tci: u16) -> Result<(), DropReason> {
        let (outer, inner) = self.consult_tags();
        if inner.leading_zeros() < 16 {
            return Err(DropReason::CannotRewrite);
        }
        self.decision.plan.ops.push(Op::Tag(TagChange::Push { ethertype, tci }));
        self.key.set_inner_tags(inner << 16 | outer);
        self.write_tci(tci | TAG_PRESENT);
        Ok(())
    }

    fn pop_tag(&mut self) {
        let (outer, inner) = self.consult_tags();
        if outer != 0 {
            self.decision.plan.ops.push(Op::Tag(TagChange::Pop));
            self.key.set_inner_tags(inner >> 16);
            self.write_tci(inner as u16);
        }
    }

    fn consult_tags(&mut self) -> (u128, u128) {
        self.decision.consulted.set_inner_tags(u128::MAX);
        (self.consult(Field::VlanTci), self.key.inner_tags())
    }

    fn write_tci(&mut self, tci: u16) {
        self.write(Field::VlanTci, tci.into(), Field::VlanTci.whole());
    }
}
