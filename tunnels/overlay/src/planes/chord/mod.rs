//! P2P-XBone: Chord decides which links exist, and its RIB routes keys as well as nodes.
//!
//! The ring keeps Chord's successors and predecessor. Finger `i` is a node from 2^i to 2^(i+1) IDs
//! on. To find one, a node posts its card to a key in that arc. The key's owner calls it, and
//! answers over the new link. With proximity, a few nodes of each arc are tried and the nearest kept.

mod ranges;

use std::collections::BTreeMap;

use vswitch_link::NodeId;
use vswitch_relay::{Application, Mail, Stops};

use super::{Context, Note, Plane};
use crate::Role;
use crate::membership::Routing;

/// The first byte of a find-successor message. The sender's card follows.
const FIND: u8 = b'F';
/// How long an owner tries to link with a seeker, and how long it then waits to be wanted in turn.
const CALL_MS: u64 = 4000;
const ANSWER_MS: u64 = 1000;
const MAX_SEEKERS: usize = 256;
/// How many further nodes of an arc are tried for their nearness.
const TRIALS: u8 = 3;
const SOUNDING_MS: u64 = 5000;

#[derive(Default)]
struct Finger {
    node: Option<NodeId>,
    /// The key that is being looked for.
    sought: Option<NodeId>,
    /// A node that may turn out to be nearer.
    rival: Option<NodeId>,
    trials: u8,
}

/// A node that has looked for a key that this one owns.
struct Seeker {
    /// Until it has been answered.
    key: Option<NodeId>,
    until: u64,
}

#[derive(Default)]
pub struct Chord {
    fingers: BTreeMap<u32, Finger>,
    seekers: BTreeMap<NodeId, Seeker>,
    stabilized_at: Option<u64>,
    /// The live neighbours clockwise, with the delays from which `ranges` were made.
    neighbours: Vec<(NodeId, Option<u64>)>,
    ranges: Vec<(NodeId, NodeId)>,
}

/// The number of the arc in which `node` lies, seen from `own`.
fn arc_of(own: NodeId, node: NodeId) -> Option<u32> {
    own.distance_to(node).checked_ilog2()
}

/// The first member at `key` or after it, if that is in the same arc.
fn member_from(key: NodeId, cx: &Context<'_>) -> Option<NodeId> {
    let first = cx.roster.clockwise(NodeId(key.0.wrapping_sub(1))).next();
    first.map(|member| member.id).filter(|&node| arc_of(cx.id, node) == arc_of(cx.id, key))
}

impl Finger {
    /// The key to look for now, if any.
    fn next_key(&mut self, arc: u32, first: NodeId, cx: &mut Context<'_>) -> Option<NodeId> {
        let start = NodeId(cx.id.0.wrapping_add(1 << arc));
        match self.node {
            None => Some(start),
            Some(node) if !cx.charter.proximity => (node != first).then_some(start),
            Some(_) if self.rival.is_some() || self.trials >= TRIALS => None,
            Some(node) => {
                self.trials += 1;
                let key = NodeId(start.0.wrapping_add(cx.rng.u64(..1 << arc)));
                member_from(key, cx).filter(|&other| other != node)
            }
        }
    }

    /// Lets go of what is no longer linked, and of the farther of two. Says whether it did.
    fn settle(&mut self, cx: &Context<'_>) -> bool {
        let before = (self.node, self.rival);
        self.rival.take_if(|rival| !cx.links.contains_key(rival));
        if self.node.take_if(|node| !cx.links.contains_key(node)).is_some() {
            (self.node, self.trials) = (self.rival.take(), 0);
        }
        let delay_us = |node: Option<NodeId>| cx.links.get(&node?)?.delay_us();
        if let (Some(held), Some(other)) = (delay_us(self.node), delay_us(self.rival)) {
            let rival = self.rival.take();
            self.node = if ranges::differ(held, other) && other < held { rival } else { self.node };
        }
        before != (self.node, self.rival)
    }
}

impl Chord {
    fn stabilize(&mut self, cx: &mut Context<'_>) {
        let Some(nearest) = cx.clockwise().next().and_then(|next| arc_of(cx.id, next)) else {
            return;
        };
        let (mut old, mut find) = (std::mem::take(&mut self.fingers), None);
        let mut room = cx.charter.max_links.unwrap_or(usize::MAX).saturating_sub(cx.links.len());
        // The longest fingers save the most hops, so they come first if links are capped.
        for arc in (nearest + 1..u64::BITS).rev() {
            let Some(first) = member_from(NodeId(cx.id.0.wrapping_add(1 << arc)), cx) else {
                continue;
            };
            let mut finger = old.remove(&arc).unwrap_or_default();
            finger.sought = if room > 0 { finger.next_key(arc, first, cx) } else { None };
            if let Some(key) = finger.sought {
                let find = find.get_or_insert_with(|| [&[FIND][..], &cx.card()].concat()).clone();
                cx.post(Routing::Chord, key, Stops::NONE, find);
                room -= 1;
            }
            self.fingers.insert(arc, finger);
        }
        cx.orders.relink |= !old.is_empty();
    }

    fn answer_seekers(&mut self, cx: &mut Context<'_>) {
        self.seekers.retain(|&node, seeker| {
            if let Some(key) = seeker.key.take_if(|_| cx.links.contains_key(&node)) {
                cx.tell(node, Note::Found { key });
                seeker.until = cx.alarm.now + ANSWER_MS;
            }
            let is_over = cx.alarm.reached(seeker.until);
            cx.orders.relink |= is_over;
            !is_over
        });
    }

    /// Delays count only at a stabilization, and only if they have changed much.
    fn follow_links(&mut self, is_due: bool, cx: &mut Context<'_>) {
        if !is_due && cx.clockwise().eq(self.neighbours.iter().map(|it| it.0)) {
            return;
        }
        let old: BTreeMap<_, _> = self.neighbours.drain(..).collect();
        self.neighbours.extend(cx.clockwise().map(|node| {
            let now = cx.links[&node].delay_us().filter(|_| cx.charter.proximity);
            let then = old.get(&node).copied().flatten();
            (node, now.map(|now| then.filter(|&then| !ranges::differ(then, now)).unwrap_or(now)))
        }));
        let ranges = ranges::draw(cx.id, &self.neighbours, cx.roster);
        cx.orders.reroute |= ranges != self.ranges;
        self.ranges = ranges;
    }
}

impl Plane for Chord {
    fn sounding_ms(&self, _links: usize) -> u64 {
        SOUNDING_MS
    }

    fn want(&self, wanted: &mut BTreeMap<NodeId, Role>) {
        let fingers = self.fingers.values().flat_map(|finger| [finger.node, finger.rival]);
        for node in fingers.flatten().chain(self.seekers.keys().copied()) {
            wanted.entry(node).or_insert(Role::Finger);
        }
    }

    fn review(&mut self, cx: &mut Context<'_>) {
        for finger in self.fingers.values_mut() {
            cx.orders.relink |= finger.settle(cx);
        }
        self.answer_seekers(cx);
        let period_ms = cx.charter.stabilize_ms;
        let is_due = self.stabilized_at.is_none_or(|then| cx.alarm.reached(then + period_ms));
        self.follow_links(is_due, cx);
        if is_due && !self.neighbours.is_empty() {
            self.stabilized_at = Some(cx.alarm.now);
            cx.alarm.set(cx.alarm.now + period_ms);
            self.stabilize(cx);
        }
    }

    fn hear(&mut self, from: NodeId, note: &Note, cx: &mut Context<'_>) {
        let Note::Found { key } = *note else { return };
        // If the members of an arc are all away, its keys belong to a node beyond it.
        let arc = arc_of(cx.id, key).filter(|&arc| Some(arc) == arc_of(cx.id, from));
        let finger = arc.and_then(|arc| self.fingers.get_mut(&arc));
        if let Some(finger) = finger.filter(|it| it.sought == Some(key) && it.node != Some(from)) {
            let is_trial = cx.charter.proximity && finger.node.is_some();
            *(if is_trial { &mut finger.rival } else { &mut finger.node }) = Some(from);
            (finger.sought, cx.orders.relink) = (None, true);
        }
    }

    fn read(&mut self, mail: &Mail, cx: &mut Context<'_>) {
        let Some(card) = mail.bytes.strip_prefix(&[FIND]) else { return cx.orders.malformed += 1 };
        let is_finger = arc_of(mail.from, cx.id) == arc_of(mail.from, mail.to);
        if is_finger && mail.from != cx.id && self.seekers.len() < MAX_SEEKERS {
            let seeker = Seeker { key: Some(mail.to), until: cx.alarm.now + CALL_MS };
            self.seekers.insert(mail.from, seeker);
            cx.orders.cards.push(card.to_vec());
            cx.orders.relink = true;
        }
    }

    fn fill(&self, application: &mut Application) {
        self.ranges
            .iter()
            .for_each(|&(first, next_hop)| application.rib.add_range(first, next_hop));
    }
}
