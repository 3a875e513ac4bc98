//! Fills each application's RIB and LIB.

use std::sync::Arc;

use vswitch_link::NodeId;
use vswitch_relay::{Application, BUILT_IN, Locator};

use super::Overlay;
use crate::Plan;

impl Overlay {
    /// The tables for the data plane, in the order of their numbers. An application's `Arc` is
    /// replaced only when its contents change.
    pub fn applications(&self) -> &[Arc<Application>] {
        &self.applications
    }

    /// Fills the tables of the ring and of outside control planes. Says whether the ring's changed.
    pub(super) fn review_routes(&mut self) -> bool {
        let plans = self.settings.plans.range(1..BUILT_IN.start);
        let planned = plans.map(|(&number, plan)| self.planned_routes(number, plan));
        let own =
            [self.ring_routes()].into_iter().chain(planned).map(|new| self.keep_or_replace(new));
        let planes = self.applications.iter().filter(|it| BUILT_IN.contains(&it.number)).cloned();
        let all: Vec<_> = own.chain(planes).collect();
        let is_ring_new = self.applications.first().is_none_or(|old| !Arc::ptr_eq(old, &all[0]));
        self.applications = all;
        is_ring_new
    }

    pub(super) fn review_plane_routes(&mut self) {
        let Some(ring) = self.applications.first() else { return };
        let planes = self.planes.applications(&ring.lib).map(|new| self.keep_or_replace(new));
        let others = self.applications.iter().filter(|it| !BUILT_IN.contains(&it.number)).cloned();
        self.applications = others.chain(planes).collect();
    }

    fn keep_or_replace(&self, new: Application) -> Arc<Application> {
        self.applications.iter().find(|old| ***old == new).cloned().unwrap_or_else(|| Arc::new(new))
    }

    /// Greedy routing in both directions: each ID belongs to the nearest neighbour, or to no one if
    /// this node is nearer. Every hop shortens the distance, so no state of the ring makes a loop.
    fn ring_routes(&self) -> Application {
        let mut ring = Application { id: self.id, ..Application::default() };
        for adjacency in self.adjacencies() {
            let (peer, paths) = (adjacency.peer, self.paths_to_neighbour(adjacency));
            let mut locators: Vec<_> =
                paths.into_iter().filter_map(|path| self.paths.locator(path)).collect();
            if locators.is_empty() {
                let address = adjacency.course.route.nominal();
                let links = match self.lanes_to(peer) {
                    [] => &[adjacency.link],
                    lanes => lanes,
                };
                let locator = |&link| Locator { address, weight: 1, link, member: peer };
                locators.extend(links.iter().map(locator));
            }
            locators.into_iter().for_each(|locator| ring.lib.add(peer, locator));
            ring.rib.add(peer, peer);
        }
        let mut previous = self.id;
        for node in ring.lib.clockwise(self.id).chain([self.id]) {
            ring.rib.add_range(
                NodeId(previous.0.wrapping_add(previous.distance_to(node) / 2).wrapping_add(1)),
                node,
            );
            previous = node;
        }
        ring
    }

    fn planned_routes(&self, number: u8, plan: &Plan) -> Application {
        let mut application =
            Application { number, id: plan.id.unwrap_or(self.id), ..Application::default() };
        for (&node, remotes) in &plan.nodes {
            let locators = self
                .paths_to(number, None, remotes)
                .into_iter()
                .filter_map(|path| self.paths.locator(path));
            locators.for_each(|locator| application.lib.add(node, locator));
        }
        plan.routes
            .iter()
            .for_each(|&(destination, next_hop)| application.rib.add(destination, next_hop));
        plan.ranges
            .iter()
            .for_each(|(&first, &next_hop)| application.rib.add_range(first, next_hop));
        application
    }
}
