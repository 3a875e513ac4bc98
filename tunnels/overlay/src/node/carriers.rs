//! The members that carry packets for links which cannot be direct.
//!
//! A hidden node keeps links with two members that anyone can call, its *homes*, and names them in
//! its presence. Whoever wants a link with it links with those, and calls through them.

use std::collections::BTreeMap;

use vswitch_link::NodeId;
use vswitch_nat::Neighbour;

use super::Overlay;
use super::ring::OVERDUE_MS;
use crate::Role;
use crate::membership::Member;

const HOMES: usize = 2;
/// How many members are asked to be a home before the matter rests.
const MAX_ASKED: usize = 16;
/// How many neighbours one call is tried through.
const CARRIERS_PER_CALL: usize = 3;

impl Overlay {
    /// The neighbours whose links no member carries, in the order of their IDs.
    pub fn uncarried_neighbours(&self) -> impl Iterator<Item = Neighbour> {
        self.neighbours.iter().filter(|(id, _)| self.has_own_path(**id)).map(|(&id, neighbour)| {
            let carries = self.roster.get(id).is_some_and(|it| !it.presence.reach.refuses);
            Neighbour { id, link: neighbour.link, carries }
        })
    }

    /// The members that this node has named to carry packets for it.
    pub fn homes(&self) -> &[NodeId] {
        &self.homes
    }

    /// A member that anyone can call, and that this node has no link with and wants none.
    pub fn stranger(&self) -> Option<NodeId> {
        let is_near = |id| {
            self.neighbours.contains_key(&id)
                || self.wanted.contains_key(&id)
                || self.dialer.knows(id)
        };
        let mut others = self.roster.clockwise(self.id);
        others.find(|it| !it.presence.reach.hidden && !is_near(it.id)).map(|it| it.id)
    }

    fn has_own_path(&self, peer: NodeId) -> bool {
        let session = self.neighbours.get(&peer).and_then(|it| self.sessions.get(&it.link));
        session.is_some_and(|session| !session.course.route.is_carried())
    }

    pub(super) fn homes_of(&self, member: &Member) -> impl Iterator<Item = NodeId> {
        let homes = member.presence.homes.iter().copied();
        homes.filter(|&home| home != self.id && self.roster.active(home).is_some())
    }

    /// The neighbours that are likeliest to have a link with `member`.
    pub(super) fn carriers_to(&self, member: &Member) -> Vec<NodeId> {
        let is_hidden = |id| self.roster.get(id).is_some_and(|it| it.presence.reach.hidden);
        let mut all: Vec<_> =
            self.uncarried_neighbours().filter(|it| it.carries).map(|it| it.id).collect();
        all.sort_by_key(|&id| {
            let distance = id.distance_to(member.id).min(member.id.distance_to(id));
            (!member.presence.homes.contains(&id), is_hidden(id), distance)
        });
        all.truncate(CARRIERS_PER_CALL);
        all
    }

    /// Adds this node's homes, and those of the nodes that it wants and has no own path to.
    pub(super) fn want_carriers(&mut self, wanted: &mut BTreeMap<NodeId, Role>) {
        let far =
            wanted.keys().chain(self.neighbours.keys()).filter(|&&peer| !self.has_own_path(peer));
        let theirs: Vec<_> = far
            .filter_map(|&peer| self.roster.active(peer))
            .flat_map(|it| self.homes_of(it))
            .collect();
        let ours = self.seek_homes();
        for carrier in theirs.into_iter().chain(ours) {
            wanted.entry(carrier).or_insert(Role::Carrier);
        }
    }

    /// Chooses the homes, and returns them with the members that are being called to become one.
    /// Going clockwise spreads the hidden nodes over the open ones.
    fn seek_homes(&mut self) -> Vec<NodeId> {
        let is_able = |it: &&Member| {
            !it.presence.reach.hidden && !it.presence.reach.refuses && self.dialer.can_call(it)
        };
        let able = self
            .roster
            .clockwise(self.id)
            .take_while(|_| self.settings.reach.hidden)
            .filter(is_able);
        let (mut homes, mut asked, mut hopeful) = (Vec::new(), Vec::new(), 0);
        for member in able.map(|it| it.id).take(MAX_ASKED) {
            if homes.len() + hopeful == HOMES {
                break;
            }
            asked.push(member);
            let since = self.dialer.since(member).unwrap_or(self.alarm.now);
            if self.has_own_path(member) {
                homes.push(member);
            } else if !self.neighbours.contains_key(&member)
                && !self.alarm.reached(since + OVERDUE_MS)
            {
                hopeful += 1;
            }
        }
        // An old home serves until the one that is to replace it has answered.
        let old =
            self.homes.iter().copied().filter(|it| self.has_own_path(*it) && !homes.contains(it));
        let kept: Vec<_> = old.take(hopeful).collect();
        asked.extend(&kept);
        self.homes = [homes, kept].concat();
        asked
    }
}
