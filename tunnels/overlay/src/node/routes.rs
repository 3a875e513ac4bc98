//! Fills each application's RIB and LIB.

use std::sync::Arc;

use vswitch_link::NodeId;
use vswitch_relay::{Application, Locator};

use super::Overlay;
use crate::Plan;

impl Overlay {
    /// The tables for the data plane, in the order of their numbers. An application's `Arc` is
    /// replaced only when its contents change.
    pub fn applications(&self) -> &[Arc<Application>] {
        &self.applications
    }

    pub(super) fn review_routes(&mut self) {
        let planned =
            self.settings.plans.range(1..).map(|(&number, plan)| self.planned_routes(number, plan));
        let keep_or_replace = |new: Application| {
            self.applications
                .iter()
                .find(|old| ***old == new)
                .cloned()
                .unwrap_or_else(|| Arc::new(new))
        };
        self.applications =
            [self.ring_routes()].into_iter().chain(planned).map(keep_or_replace).collect();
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
        application
    }
}
