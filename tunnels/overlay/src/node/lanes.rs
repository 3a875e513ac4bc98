//! Lanes: parallel links by which a busy pair of neighbours uses several workers.
//!
//! One worker runs a link, so that is all the speed a link has. A node that is busy sending to a
//! neighbour says how many workers it has, and hears the same back. One of the two then calls the
//! other once for each, from a port of its own, so that network cards tell the lanes apart too.
//! Flows are dealt out to the lanes by their hash. The ring's link stays, for control messages and
//! for whenever a lane is missing.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use vswitch_link::{Course, LinkId, NodeId};

use super::{Action, Adjacency, Overlay, Way};
use crate::message::Message;

/// The most lanes between two nodes.
const MAX_LANES: u8 = 16;
/// The pause between calls doubles between these. The first outlasts a handshake.
const PAUSE_MS: (u64, u64) = (3000, 300_000);
/// How long an unwanted lane stays open, out of the routes, for the frames that are still on it.
const DRAIN_MS: u64 = 2000;
/// No pinned link has this tag, and a lane is known by its number.
const LANE_TAG: u64 = u64::MAX;

/// What one end says about lanes. With no workers it wants none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wish {
    workers: u8,
    busy: bool,
}

/// The lanes to one neighbour.
#[derive(Default)]
pub struct Lanes {
    ours: Wish,
    pub theirs: Wish,
    /// How the ring's link ran at the last review.
    course: Option<Course>,
    next_call: u64,
    pause: u64,
    /// All that are wanted, in order, or else none.
    pub in_use: Vec<LinkId>,
    /// When each of the unwanted is closed.
    draining: BTreeMap<LinkId, u64>,
}

impl Lanes {
    fn count(&self) -> u8 {
        let Lanes { ours, theirs, .. } = self;
        let agreed = ours.workers.min(theirs.workers) > 0 && (ours.busy || theirs.busy);
        let count = ours.workers.max(theirs.workers).min(MAX_LANES);
        if agreed && count > 1 { count } else { 0 }
    }
}

impl Overlay {
    /// The lanes that carry the frames for a neighbour. With none, the ring's link does.
    pub fn lanes_to(&self, peer: NodeId) -> &[LinkId] {
        self.neighbours.get(&peer).map_or(&[], |neighbour| &neighbour.lanes.in_use)
    }

    pub(super) fn review_lanes(&mut self) {
        let mut kept = Vec::new();
        for adjacency in self.adjacencies().collect::<Vec<_>>() {
            let Some(neighbour) = self.neighbours.get_mut(&adjacency.peer) else { continue };
            let mut lanes = std::mem::take(&mut neighbour.lanes);
            // Lanes do not roam. They are made anew when the ring's link has moved.
            if lanes.course.replace(adjacency.course) == Some(adjacency.course) {
                kept.push(adjacency.peer);
            } else {
                (lanes.next_call, lanes.pause) = (0, 0);
                self.close_lanes(|peer| peer == adjacency.peer, "the link has moved");
            }
            self.tell_wish(adjacency, &mut lanes);
            self.keep_lanes(adjacency, &mut lanes);
            self.neighbours.entry(adjacency.peer).and_modify(|it| it.lanes = lanes);
        }
        self.close_lanes(|peer| !kept.contains(&peer), "the lane has no link beside it");
    }

    fn close_lanes(&mut self, is_of: impl Fn(NodeId) -> bool, reason: &'static str) {
        let lanes = self.sessions.iter().filter(|(_, it)| it.lane.is_some() && is_of(it.peer));
        for link in lanes.map(|(&link, _)| link).collect::<Vec<_>>() {
            self.close(link, reason);
        }
    }

    fn tell_wish(&mut self, adjacency: Adjacency, lanes: &mut Lanes) {
        let busy = self.is_busy_with(adjacency.peer);
        // Locators already spread a neighbour's flows over links of their own.
        let is_able = self.settings.tuning.lanes
            && !adjacency.course.is_relayed
            && (busy || lanes.theirs.busy)
            && self.paths_to_neighbour(adjacency).is_empty();
        let workers = if is_able { self.settings.workers.min(MAX_LANES.into()) as u8 } else { 0 };
        let wish = Wish { workers, busy: busy && workers > 0 };
        if std::mem::replace(&mut lanes.ours, wish) != wish {
            self.send(adjacency.link, &Message::Lanes(wish));
        }
    }

    fn keep_lanes(&mut self, adjacency @ Adjacency { peer, .. }: Adjacency, lanes: &mut Lanes) {
        let all = || self.sessions.iter().filter(|(_, it)| it.peer == peer && it.lane.is_some());
        let newest = |lane| {
            let numbered = all().filter(|(_, session)| session.lane == Some(lane));
            numbered.max_by_key(|(_, session)| session.since).map(|(&link, _)| link)
        };
        let wanted: Vec<_> = (0..lanes.count()).map(newest).collect();
        let open = |link: &Option<LinkId>| link.filter(|link| self.sessions[link].is_open());
        lanes.in_use = wanted.iter().map(open).collect::<Option<_>>().unwrap_or_default();

        let unwanted = all().map(|(&link, _)| link).filter(|&link| !wanted.contains(&Some(link)));
        let end = |link| lanes.draining.get(&link).copied().unwrap_or(self.alarm.now + DRAIN_MS);
        lanes.draining = unwanted.map(|link| (link, end(link))).collect();
        for (&link, &end) in &lanes.draining {
            if self.alarm.reached(end) {
                self.close(link, "the lane is no longer needed");
            }
        }

        if lanes.in_use.len() == wanted.len() {
            lanes.pause = 0;
        } else if self.calls_lanes_of(peer) && self.alarm.reached(lanes.next_call) {
            lanes.pause = (2 * lanes.pause).clamp(PAUSE_MS.0, PAUSE_MS.1);
            lanes.next_call = self.alarm.set(self.alarm.now + lanes.pause);
            for (lane, _) in (0..).zip(wanted).filter(|(_, link)| link.is_none()) {
                self.call_lane(adjacency, lane);
            }
        }
    }

    /// A call from a new port gets out through a NAT, but not in.
    fn calls_lanes_of(&self, peer: NodeId) -> bool {
        let is_hidden = |id| self.roster.get(id).is_some_and(|it| it.presence.reach.hidden);
        (!is_hidden(self.id), self.id) < (!is_hidden(peer), peer)
    }

    fn call_lane(&mut self, Adjacency { peer, course, .. }: Adjacency, lane: u8) {
        if let Some(remote) = course.route.direct_remote() {
            let (way, peer) = (Way::Lane(remote, lane), Some(peer));
            self.actions.push(Action::Dial { way, peer, local: None, tag: LANE_TAG });
        }
    }
}
