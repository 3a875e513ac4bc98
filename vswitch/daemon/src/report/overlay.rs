//! ovstack's operations that read an application's ID, locators, LIB and RIB.

use vswitch_api::Error;
use vswitch_api::overlay::{NodeLocator, OwnId, OwnLocator, Route};
use vswitch_link::NodeId;
use vswitch_relay::Application;

use crate::Daemon;
use crate::network::Node;

fn tables(node: &Node, application: u8) -> Option<&Application> {
    node.overlay.applications().iter().find(|it| it.number == application).map(|it| &**it)
}

pub(super) fn id_in(node: &Node, application: u8) -> NodeId {
    tables(node, application).map_or(node.overlay.id(), |tables| tables.id)
}

pub fn own_id(node: &Node, application: u8) -> OwnId {
    OwnId { id: id_in(node, application).to_string() }
}

pub fn own_locators(node: &Node, application: u8) -> Vec<OwnLocator> {
    let own = node.config.plans.get(&application).into_iter().flat_map(|plan| &plan.locators);
    own.map(|own| OwnLocator { address: own.address.to_string(), weight: own.weight }).collect()
}

pub fn routes(node: &Node, application: u8) -> Vec<Route> {
    let Some(Application { rib, .. }) = tables(node, application) else { return Vec::new() };
    let route = |(destination, next_hop): (NodeId, NodeId), range| Route {
        destination: destination.to_string(),
        next_hop: next_hop.to_string(),
        range,
    };
    let exact = rib.entries().into_iter().map(|entry| route(entry, false));
    exact.chain(rib.ranges().iter().map(|&entry| route(entry, true))).collect()
}

impl Daemon {
    /// The LIB has only the locators that are alive, so those that were set are listed too.
    pub(crate) fn locators(
        &self,
        network: &str,
        application: u8,
    ) -> Result<Vec<NodeLocator>, Error> {
        let node = self.nodes.get(network)?;
        let live: Vec<_> =
            tables(node, application).into_iter().flat_map(|it| it.lib.locators()).collect();
        let mut all: Vec<_> = match node.config.plans.get(&application).filter(|_| application != 0)
        {
            Some(plan) => (plan.nodes.iter())
                .flat_map(|(&id, set)| set.iter().map(move |it| (id, it.address, it.weight.into())))
                .collect(),
            None => live.iter().map(|(id, it)| (*id, it.address, it.weight)).collect(),
        };
        all.sort();
        all.dedup_by_key(|(id, address, _)| (*id, *address));
        let stats = self.link_stats(node);
        let report = |(id, address, weight)| {
            let links = || live.iter().filter(|(other, it)| (*other, it.address) == (id, address));
            let alive = links().next().is_some();
            NodeLocator {
                id: id.to_string(),
                address: address.to_string(),
                weight,
                alive,
                tx_bytes: links()
                    .filter_map(|(_, it)| stats.get(&it.link))
                    .map(|it| it.tx_bytes)
                    .sum(),
                error: node.overlay.trouble_at(address).filter(|_| !alive).map(str::to_owned),
            }
        };
        Ok(all.into_iter().map(report).collect())
    }
}
