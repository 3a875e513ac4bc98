//! The ring: which links this node wants, and which it keeps.
//!
//! A node wants its first `s` successors that answer, and its first predecessor. It goes on calling
//! any nearer member that does not, which is how a node returns and how partitions merge. When all
//! are there, it calls no one. A link stays for as long as either end wants it.

use std::collections::BTreeMap;

use vswitch_link::{LinkId, NodeId};

use super::lanes::Lanes;
use super::shortcuts::LongLink;
use super::{Action, Adjacency, Overlay, Standing};
use crate::Role;
use crate::message::Message;

/// After this long, a node that has not answered no longer holds up the search for the next.
pub const OVERDUE_MS: u64 = 300;
/// The same for a copy that stood down. It outlasts a call and the contest that follows.
const COPY_OVERDUE_MS: u64 = 4000;
/// The most further nodes that are called at once because others are overdue.
const MAX_LOOKAHEAD: usize = 32;
/// How long an unwanted link stays open, out of the routes, for the frames that are still on it.
const DRAIN_MS: u64 = 2000;

pub struct Neighbour {
    pub link: LinkId,
    /// Why this end wants the link, as it last told the other.
    ours: Option<Role>,
    pub theirs: Option<Role>,
    unwanted_since: Option<u64>,
    pub lanes: Lanes,
}

impl Neighbour {
    fn role(&self) -> Option<Role> {
        let roles = [self.theirs.map(Role::mirrored), self.ours].into_iter().flatten();
        roles.rev().min_by_key(|role| !matches!(role, Role::Successor | Role::Predecessor))
    }
}

impl Overlay {
    /// The links that carry the ring's frames, in the order of their nodes' IDs.
    pub fn adjacencies(&self) -> impl Iterator<Item = Adjacency> {
        self.neighbours.iter().filter_map(|(&peer, neighbour)| {
            let (link, course) = (neighbour.link, self.sessions.get(&neighbour.link)?.course);
            Some(Adjacency { peer, role: neighbour.role()?, link, course })
        })
    }

    /// The links that this node wants and has.
    pub fn own_links(&self) -> Vec<(NodeId, Role)> {
        self.neighbours
            .iter()
            .filter_map(|(&peer, neighbour)| Some((peer, neighbour.ours?)))
            .collect()
    }

    /// Whether this node has its place on the ring: it knows the members, and is linked to those
    /// beside it unless they are overdue. Its shortcuts may take longer.
    pub fn is_settled(&self) -> bool {
        let overdue = |peer| {
            self.dialer.since(peer).is_some_and(|since| since + OVERDUE_MS <= self.alarm.now)
        };
        let mut beside = self
            .wanted
            .iter()
            .filter(|(_, role)| matches!(role, Role::Successor | Role::Predecessor));
        self.gossip.has_caught_up
            && !self.neighbours.is_empty()
            && beside.all(|(&peer, _)| self.neighbours.contains_key(&peer) || overdue(peer))
    }

    pub(super) fn adopt(
        &mut self,
        link: LinkId,
        peer: NodeId,
        ours: Option<Role>,
        theirs: Option<Role>,
    ) {
        let lanes = Lanes::default();
        let new = Neighbour { link, ours, theirs: None, unwanted_since: None, lanes };
        match self.neighbours.insert(peer, new) {
            Some(older) => self.close(older.link, "a newer link has replaced it"),
            None => self.actions.push(Action::Linked(peer)),
        }
        self.hear_want(link, peer, theirs);
    }

    pub(super) fn abandon(&mut self, link: LinkId, peer: NodeId, reason: String) {
        if self.neighbours.get(&peer).is_some_and(|neighbour| neighbour.link == link) {
            let lost = self.neighbours.remove(&peer).is_some_and(|gone| gone.role().is_some());
            self.long_links.iter_mut().for_each(|long| long.note_loss(peer));
            self.actions.push(Action::Unlinked { peer, reason, lost });
        }
    }

    pub(super) fn hear_want(&mut self, link: LinkId, peer: NodeId, role: Option<Role>) {
        let granted = role.filter(|&role| self.has_room_for(peer, role));
        if let Some(neighbour) =
            self.neighbours.get_mut(&peer).filter(|neighbour| neighbour.link == link)
        {
            neighbour.theirs = granted;
            if granted != role {
                self.send(link, &Message::Decline {});
            }
        }
    }

    pub(super) fn review_ring(&mut self) {
        let mut wanted = BTreeMap::new();
        if self.standing() == Standing::Member {
            let most = if self.is_returning_copy() { 1 } else { usize::MAX };
            // A node has as many links from its predecessors as to its successors.
            let cap = self.roster.charter().max_links.map_or(usize::MAX, |cap| cap / 2);
            let successors = self.settings.tuning.successors.min(most).min(cap);
            self.want_nearest(Role::Successor, successors, &mut wanted);
            self.want_nearest(Role::Predecessor, 1, &mut wanted);
            let is_new =
                |peer| !matches!(self.wanted.get(peer), Some(Role::Successor | Role::Predecessor));
            if wanted.keys().any(is_new) {
                self.long_links.iter_mut().for_each(LongLink::encourage);
            }
            if !self.is_returning_copy() {
                self.planes.want(&self.roster, &mut wanted);
            }
            self.want_long_links(&mut wanted);
            self.want_busy_nodes(&mut wanted);
            self.cap_links(&mut wanted);
            self.want_carriers(&mut wanted);
            self.want_correspondents(&mut wanted);
        } else {
            self.long_links.clear();
            self.demand.clear();
            self.homes.clear();
            self.correspondents.clear();
        }
        self.wanted = wanted;
        self.dial_wanted();
        self.tell_neighbours();
    }

    /// Keeps within the network's cap: first the essential links, then those that exist.
    fn cap_links(&mut self, wanted: &mut BTreeMap<NodeId, Role>) {
        let Some(cap) = self.roster.charter().max_links else { return };
        let roles =
            |(peer, it): (&NodeId, &Neighbour)| (*peer, [wanted.get(peer).copied(), it.theirs]);
        let (essential, others): (Vec<_>, Vec<_>) = (self.neighbours.iter().map(roles))
            .filter(|(_, roles)| *roles != [None; 2])
            .partition(|(_, roles)| roles.iter().flatten().any(|role| role.is_essential()));
        let room = cap.saturating_sub(essential.len());
        for (peer, _) in others.iter().skip(room) {
            wanted.remove(peer);
            if let Some(neighbour) = self.neighbours.get_mut(peer)
                && let (link, Some(_)) = (neighbour.link, neighbour.theirs.take())
            {
                self.send(link, &Message::Decline {});
            }
        }
        let mut vacancies = 0..room.saturating_sub(others.len());
        wanted.retain(|peer, role| {
            role.is_essential() || self.neighbours.contains_key(peer) || vacancies.next().is_some()
        });
    }

    /// A copy that stood down calls only the nodes on either side of it, since those are sure to
    /// know whether the other copy still runs. Any other might welcome it, and then lose it again.
    fn is_returning_copy(&self) -> bool {
        self.stood_down_until != 0 && self.neighbours.is_empty() && self.is_cloned(self.alarm.now)
    }

    fn want_nearest(&mut self, role: Role, count: usize, wanted: &mut BTreeMap<NodeId, Role>) {
        let (own, clockwise) = (self.id, role == Role::Successor);
        let patience = if self.is_returning_copy() { COPY_OVERDUE_MS } else { OVERDUE_MS };
        let mut ring = self.roster.clockwise(own);
        let (mut linked, mut pending, mut overdue) = (0, 0, 0);
        while linked < count && linked + pending < count + overdue.min(MAX_LOOKAHEAD) {
            let Some(member) = (if clockwise { ring.next() } else { ring.next_back() }) else {
                break;
            };
            if self.neighbours.contains_key(&member.id) {
                linked += 1;
            } else if !self.dialer.can_call(member) {
                continue;
            } else if self
                .alarm
                .reached(self.dialer.since(member.id).unwrap_or(self.alarm.now) + patience)
            {
                overdue += 1;
            } else {
                pending += 1;
            }
            wanted.entry(member.id).or_insert(role);
        }
        // Until nearer nodes are linked, the nearest that are stay wanted.
        let mut neighbours: Vec<_> = self.neighbours.keys().copied().collect();
        neighbours.sort_by_key(|&peer| {
            if clockwise { own.distance_to(peer) } else { peer.distance_to(own) }
        });
        for peer in neighbours.into_iter().take(count) {
            wanted.entry(peer).or_insert(role);
        }
    }

    /// Tells each neighbour when the reason for its link changes, and closes the links that have none.
    fn tell_neighbours(&mut self) {
        let (mut changed, mut drained) = (Vec::new(), Vec::new());
        for (peer, neighbour) in &mut self.neighbours {
            let role = self.wanted.get(peer).copied();
            if std::mem::replace(&mut neighbour.ours, role) != role {
                changed.push((neighbour.link, role));
            }
            let since = neighbour.unwanted_since.or(Some(self.alarm.now));
            neighbour.unwanted_since = since.filter(|_| neighbour.role().is_none());
            if neighbour.unwanted_since.is_some_and(|since| self.alarm.reached(since + DRAIN_MS)) {
                drained.push(neighbour.link);
            }
        }
        changed.into_iter().for_each(|(link, role)| self.send(link, &Message::Want { role }));
        drained.into_iter().for_each(|link| self.close(link, "the link is no longer needed"));
    }
}
