//! The locator information base: how to reach the nodes that are one hop away.

use std::net::SocketAddr;

use vswitch_link::{LinkId, NodeId};

/// Flows are dealt out to a node's locators in this many lots.
const LOTS: usize = 256;

/// One live way to reach a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Locator {
    /// Its address.
    pub address: SocketAddr,
    /// Its share of the flows, beside the node's other locators. Not zero.
    pub weight: u32,
    /// The link to it.
    pub link: LinkId,
    /// The member at the other end, whose ID in this application may be another.
    pub member: NodeId,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Node {
    id: NodeId,
    locators: Vec<Locator>,
    /// The index of each lot's locator. Empty if there is only one.
    lots: Vec<u8>,
}

/// The adjacent nodes and their live locators.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Lib {
    /// Sorted by ID.
    nodes: Vec<Node>,
}

/// Weighted rendezvous hashing: a lot moves only if its own locator goes, or to one that comes.
fn score(lot: usize, locator: &Locator) -> f64 {
    let link = u64::from(locator.link.worker) << 32 | u64::from(locator.link.serial);
    let mut bits = (link << 8 | lot as u64).wrapping_add(1);
    for _ in 0..3 {
        bits = (bits ^ bits >> 31).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }
    let uniform = ((bits >> 11) as f64 + 0.5) / (1u64 << 53) as f64;
    -f64::from(locator.weight) / uniform.ln()
}

impl Lib {
    /// Adds one of a node's locators, of which it has at most 256.
    pub fn add(&mut self, id: NodeId, locator: Locator) {
        let index = self.nodes.binary_search_by_key(&id, |node| node.id).unwrap_or_else(|index| {
            self.nodes.insert(index, Node { id, locators: Vec::new(), lots: Vec::new() });
            index
        });
        let Node { locators, lots, .. } = &mut self.nodes[index];
        locators.push(locator);
        if locators.len() > 1 {
            let best = |lot| {
                let scores = (0..=u8::MAX).zip(locators.iter().map(|locator| score(lot, locator)));
                scores.max_by(|a, b| a.1.total_cmp(&b.1)).map_or(0, |(index, _)| index)
            };
            *lots = (0..LOTS).map(best).collect();
        }
    }

    /// The locator of `id` that carries the flow with this hash.
    #[inline]
    pub fn pick(&self, id: NodeId, hash: u32) -> Option<&Locator> {
        let node = &self.nodes[self.nodes.binary_search_by_key(&id, |node| node.id).ok()?];
        node.locators.get(node.lots.get(hash as usize % LOTS).map_or(0, |&index| index.into()))
    }

    /// The nodes clockwise from `id`, without `id` itself.
    pub fn clockwise(&self, id: NodeId) -> impl Iterator<Item = NodeId> {
        let (before, after) = self.nodes.split_at(self.nodes.partition_point(|node| node.id <= id));
        after.iter().chain(before).map(|node| node.id).filter(move |&other| other != id)
    }

    /// Every locator with its node, in the order of the nodes.
    pub fn locators(&self) -> impl Iterator<Item = (NodeId, &Locator)> {
        self.nodes.iter().flat_map(|node| node.locators.iter().map(|locator| (node.id, locator)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn picks(weights: &[(u32, u32)]) -> Vec<u32> {
        let mut lib = Lib::default();
        for &(serial, weight) in weights {
            let (address, link) = (([192, 0, 2, 1], 1).into(), LinkId { worker: 0, serial });
            lib.add(NodeId(1), Locator { address, weight, link, member: NodeId(1) });
        }
        (0..256).map(|hash| lib.pick(NodeId(1), hash).unwrap().link.serial).collect()
    }

    #[test]
    fn flows_are_shared_by_weight() {
        let heavy = picks(&[(1, 1), (2, 3)]).iter().filter(|&&serial| serial == 2).count();
        assert!((175..=209).contains(&heavy), "{heavy} of 256");
    }

    #[test]
    fn only_a_dead_locators_flows_move() {
        let (before, after) = (picks(&[(1, 1), (2, 1), (3, 1)]), picks(&[(1, 1), (3, 1)]));
        assert!(before.iter().zip(&after).all(|(before, after)| before == after || *before == 2));
    }
}
