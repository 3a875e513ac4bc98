//! Links across the ring: Symphony's long links, and on-demand links that follow the traffic.

use std::collections::BTreeMap;

use vswitch_link::NodeId;

use super::{Now, Overlay};
use crate::Role;
use crate::membership::Routing;

/// How long a drawn node has to answer.
const ANSWER_MS: u64 = 2000;
/// How many nodes are asked for one long link before the matter rests until the network changes.
const MAX_TRIES: u8 = 12;
const DRAWS_PER_TRY: usize = 8;
/// Equation 2, which comes to one place for every size of network.
const TOO_NEAR: usize = 1;

/// The most on-demand links that a node makes, and that it accepts.
const MAX_ON_DEMAND: usize = 64;
const DECLINED_MS: u64 = 60_000;

/// One of the `k` long links.
#[derive(Clone, Default)]
pub struct LongLink {
    peer: Option<NodeId>,
    /// The size of the network at the last draw.
    size: usize,
    tries: u8,
}

impl LongLink {
    /// Something has changed, so it is worth trying again.
    pub fn encourage(&mut self) {
        self.tries = 0;
    }

    /// The tries that found a link do not count against the search for its replacement.
    pub fn note_loss(&mut self, peer: NodeId) {
        if self.peer == Some(peer) {
            self.encourage();
        }
    }
}

/// Traffic to one node.
#[derive(Default)]
pub struct Demand {
    second: u64,
    bytes: u64,
    /// When it was last enough to keep a link, if it has been enough to bring one.
    busy_at: Option<u64>,
    declined_until: u64,
}

impl Overlay {
    fn long_link_count(&self) -> usize {
        let automatic = || self.roster.size().next_power_of_two().ilog2() as usize;
        self.settings.tuning.long_links.unwrap_or_else(automatic)
    }

    /// A node accepts as many long links as it makes.
    pub(super) fn has_room_for(&self, peer: NodeId, role: Role) -> bool {
        let limit = match role {
            Role::Successor | Role::Predecessor | Role::Carrier | Role::Pop => return true,
            Role::Mesh | Role::Finger => usize::MAX,
            Role::Long => self.long_link_count(),
            Role::OnDemand if self.settings.tuning.demand_up == 0 => 0,
            Role::OnDemand => MAX_ON_DEMAND,
        };
        let others =
            self.neighbours.iter().filter(|(id, other)| **id != peer && other.theirs == Some(role));
        let links = || self.adjacencies().filter(|it| it.peer != peer).count();
        others.count() < limit && self.roster.charter().max_links.is_none_or(|cap| links() < cap)
    }

    pub(super) fn hear_decline(&mut self, peer: NodeId) {
        match self.long_links.iter_mut().find(|long| long.peer == Some(peer)) {
            Some(long) => long.peer = None,
            None => {
                _ = self.demand.entry(peer).and_modify(|demand| {
                    (demand.busy_at, demand.declined_until) = (None, self.alarm.now + DECLINED_MS);
                })
            }
        }
    }

    pub(super) fn want_long_links(&mut self, wanted: &mut BTreeMap<NodeId, Role>) {
        if !self.planes.is_in_use(Routing::Ring) {
            return self.long_links.clear();
        }
        let (count, size) = (self.long_link_count(), self.roster.size());
        let mut links = std::mem::take(&mut self.long_links);
        links.resize(count, LongLink::default());
        for long in &mut links {
            // A link that was drawn for another size has the wrong length, and none leads to the
            // nodes that have come since. Drawing anew after each quarter of growth costs a few
            // times `k` links for each node that joins, whatever the size.
            if long.peer.is_some() && 4 * size.abs_diff(long.size) > size.min(long.size) {
                *long = LongLink::default();
            }
            if size.abs_diff(long.size) * 8 > size && long.peer.is_none() {
                long.encourage();
            }
            long.peer =
                long.peer.filter(|&peer| !wanted.contains_key(&peer) && self.is_in_reach(peer));
            wanted.extend(long.peer.map(|peer| (peer, Role::Long)));
        }
        // A node that is alone has only the ring to look for.
        let ready = !self.neighbours.is_empty();
        for (index, long) in links.iter_mut().enumerate().filter(|_| ready) {
            while long.peer.is_none() && long.tries < MAX_TRIES {
                // Each link first draws from its own share of the distribution, which spreads them
                // evenly over the scales of distance.
                let share = if long.tries < MAX_TRIES / 2 { (index, count) } else { (0, 1) };
                (long.size, long.tries) = (size, long.tries + 1);
                long.peer = (0..DRAWS_PER_TRY).find_map(|_| self.draw(share, size, wanted));
            }
            wanted.extend(long.peer.map(|peer| (peer, Role::Long)));
        }
        self.long_links = links;
    }

    fn is_in_reach(&mut self, peer: NodeId) -> bool {
        let since = self.dialer.since(peer).unwrap_or(self.alarm.now);
        self.roster.active(peer).is_some()
            && (self.neighbours.contains_key(&peer) || !self.alarm.reached(since + ANSWER_MS))
    }

    /// Equation 1: `x = e^(ln n * (u - 1))` for a uniform `u`, and the node `n * x` places on.
    fn draw(
        &mut self,
        (index, count): (usize, usize),
        size: usize,
        wanted: &BTreeMap<NodeId, Role>,
    ) -> Option<NodeId> {
        let (n, nearest) = (size as f64, self.settings.tuning.successors.max(TOO_NEAR) + 1);
        // Starting `u` here is the same as throwing away the draws that are too near.
        let least = (nearest as f64).ln() / n.ln();
        let u = least + (1.0 - least) * (index as f64 + self.rng.f64()) / count as f64;
        let places = (n * (n.ln() * (u - 1.0)).exp()) as usize;
        let member =
            self.roster.ahead(self.id, places).filter(|_| (nearest..size).contains(&places))?;
        let is_new = !wanted.contains_key(&member.id) && !self.neighbours.contains_key(&member.id);
        (is_new && self.dialer.can_call(member)).then_some(member.id)
    }

    /// Notes that a worker sent `bytes` to `node` in the last second.
    pub fn note_traffic(&mut self, node: NodeId, bytes: u64, now: Now) {
        self.planes.note_traffic(node, now.ms);
        let tuning = self.settings.tuning;
        if tuning.demand_up == 0 || self.roster.active(node).is_none() {
            return;
        }
        self.advance(now);
        let demand = self.demand.entry(node).or_default();
        let earlier = if demand.second == now.ms / 1000 { demand.bytes } else { 0 };
        (demand.second, demand.bytes) = (now.ms / 1000, earlier + bytes);
        let threshold =
            if demand.busy_at.is_some() { tuning.demand_down } else { tuning.demand_up };
        if demand.bytes >= threshold && now.ms >= demand.declined_until {
            demand.busy_at = Some(now.ms);
        }
    }

    pub(super) fn is_busy_with(&self, node: NodeId) -> bool {
        self.demand.get(&node).is_some_and(|demand| demand.busy_at.is_some())
    }

    pub(super) fn want_busy_nodes(&mut self, wanted: &mut BTreeMap<NodeId, Role>) {
        let (tuning, alarm) = (self.settings.tuning, &mut self.alarm);
        self.demand.retain(|&node, demand| {
            demand.busy_at =
                demand.busy_at.filter(|then| !alarm.reached(then + 1000 * tuning.demand_idle));
            let matters = demand.busy_at.is_some()
                || demand.second == alarm.now / 1000
                || alarm.now < demand.declined_until;
            matters && tuning.demand_up > 0 && self.roster.active(node).is_some()
        });
        let busy = self.demand.iter().filter(|(_, demand)| demand.busy_at.is_some());
        // Demand still brings lanes under any other routing, but that chooses its own links.
        let most = if self.planes.is_in_use(Routing::Ring) { MAX_ON_DEMAND } else { 0 };
        for (&node, _) in busy.take(most) {
            wanted.entry(node).or_insert(Role::OnDemand);
        }
    }
}
