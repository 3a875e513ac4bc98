//! Broadcast along a tree on which all members agree.
//!
//! A tree is a group in the RIB, whose ID is a hash of all its links. A frame therefore names the
//! whole tree that it follows, and members that disagree for a moment cannot make it loop.

use vswitch_link::NodeId;
use vswitch_link::identity::sha256;
use vswitch_relay::Application;

use super::Context;
use super::gauge::Quality;

/// A new tree waits this long for the others to have drawn it too.
const RIPE_MS: u64 = 1000;
/// An old one is still used for so long if it is whole, and is relayed for so long.
const USED_MS: u64 = 1500;
const KEPT_MS: u64 = 4000;

struct Tree {
    group: NodeId,
    links: Vec<[NodeId; 2]>,
    drawn_at: u64,
    replaced_at: Option<u64>,
    /// It still spans the map.
    is_whole: bool,
}

#[derive(Default)]
pub struct Trees {
    edition: u64,
    /// The oldest first.
    all: Vec<Tree>,
    /// Without one, broadcasts go by Bounded Flood.
    in_use: Option<NodeId>,
}

/// The key for a star round the reflector, which is the highest ID, as far as its links go.
pub fn reflected(_: Quality, depth: u64) -> u64 {
    depth
}

impl Trees {
    /// `key` is that of [`super::map::Map::prim`].
    pub fn review(&mut self, key: fn(Quality, u64) -> u64, cx: &mut Context<'_>) {
        if std::mem::replace(&mut self.edition, cx.map.edition) != cx.map.edition {
            self.redraw(key, cx);
        }
        let (count, alarm) = (self.all.len(), &mut *cx.alarm);
        self.all.retain(|tree| tree.replaced_at.is_none_or(|then| !alarm.reached(then + KEPT_MS)));
        let usable = self.all.iter().rev().find(|tree| {
            tree.is_whole
                && match tree.replaced_at {
                    None => alarm.reached(tree.drawn_at + RIPE_MS),
                    Some(then) => self.in_use == Some(tree.group) && !alarm.reached(then + USED_MS),
                }
        });
        let in_use = usable.map(|tree| tree.group);
        cx.orders.reroute |= in_use != self.in_use || self.all.len() < count;
        self.in_use = in_use;
    }

    fn redraw(&mut self, key: fn(Quality, u64) -> u64, cx: &mut Context<'_>) {
        let (map, now) = (cx.map, cx.alarm.now);
        // A neighbour that is not on the map yet would miss what follows a tree.
        let is_complete = map.is_shared() && cx.clockwise().all(|it| map.nodes().contains(&it));
        let mut links = if is_complete { map.prim(key) } else { Vec::new() };
        links.iter_mut().for_each(|ends| ends.sort());
        links.sort();
        let bytes: Vec<_> = links.iter().flatten().flat_map(|node| node.0.to_be_bytes()).collect();
        let group = NodeId(u64::from_be_bytes(sha256(&bytes).as_chunks().0[0]));
        for tree in &mut self.all {
            tree.is_whole = is_complete
                && tree.links.len() == links.len()
                && tree.links.iter().all(|&[one, other]| map.link(one, other).is_some());
            tree.replaced_at = tree.replaced_at.or(Some(now)).filter(|_| tree.group != group);
        }
        if !links.is_empty() && self.all.iter().all(|tree| tree.group != group) {
            self.all.push(Tree { group, links, drawn_at: now, replaced_at: None, is_whole: true });
            cx.orders.reroute = true;
        }
    }

    pub fn fill(&self, application: &mut Application) {
        let own = application.id;
        for Tree { group, links, .. } in &self.all {
            let ends = links.iter().filter(|ends| ends.contains(&own)).flatten();
            ends.for_each(|&node| application.rib.add(*group, node));
        }
        application.everyone = self.in_use;
    }
}
