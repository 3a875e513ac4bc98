//! The graph of everyone's links, with Dijkstra's paths and Prim's trees on it.

use std::collections::BTreeSet;

use vswitch_link::NodeId;
use vswitch_relay::Stops;

use super::atlas::Links;
use super::gauge::Quality;
use crate::membership::MAX_FULL_MESH;

/// What a link costs.
pub type Weight = fn(Quality) -> u64;

/// The nodes that this one can reach, and the links between them.
///
/// A link counts only if both its ends name it, and is as bad as the worse of them says. So no
/// member can draw traffic to itself by what it reports.
#[derive(Default)]
pub struct Map {
    /// Rises with every new map.
    pub edition: u64,
    /// Sorted.
    nodes: Vec<NodeId>,
    own: usize,
    /// A square, row by row.
    links: Vec<Option<Quality>>,
}

impl Map {
    /// The next map, with nothing on it.
    pub fn erased(&self) -> Map {
        Map { edition: self.edition + 1, ..Map::default() }
    }

    /// The next map, from each node's account of its links.
    pub fn redrawn<'a>(&self, own: NodeId, links_of: impl Fn(NodeId) -> Option<&'a Links>) -> Map {
        let (mut reached, mut next) = (BTreeSet::from([own]), vec![own]);
        while let Some(node) = next.pop() {
            for &peer in links_of(node).into_iter().flat_map(Links::keys) {
                if reached.len() < MAX_FULL_MESH
                    && !reached.contains(&peer)
                    && links_of(peer).is_some_and(|links| links.contains_key(&node))
                {
                    reached.insert(peer);
                    next.push(peer);
                }
            }
        }
        let nodes = Vec::from_iter(reached);
        let mut named = vec![None; nodes.len().pow(2)];
        for (row, &node) in nodes.iter().enumerate() {
            for (peer, &quality) in links_of(node).into_iter().flatten() {
                if let Some(column) = nodes.binary_search(peer).ok().filter(|&it| it != row) {
                    named[row * nodes.len() + column] = Some(quality);
                }
            }
        }
        let worse = |at: usize| {
            let ends = [named[at]?, named[at % nodes.len() * nodes.len() + at / nodes.len()]?];
            ends.into_iter().max_by_key(|end: &Quality| (end.cost_us(), end.doubt_us()))
        };
        let links = (0..named.len()).map(worse).collect();
        Map { own: nodes.partition_point(|&node| node < own), nodes, links, ..self.erased() }
    }

    /// In the order of their IDs, this node among them.
    pub fn nodes(&self) -> &[NodeId] {
        &self.nodes
    }

    fn at(&self, one: usize, other: usize) -> Option<Quality> {
        self.links[one * self.nodes.len() + other]
    }

    fn place(&self, node: NodeId) -> Option<usize> {
        self.nodes.binary_search(&node).ok()
    }

    pub fn link(&self, one: NodeId, other: NodeId) -> Option<Quality> {
        self.at(self.place(one)?, self.place(other)?)
    }

    /// The ends of each link on a path from here.
    fn legs(&self, stops: Stops, to: NodeId) -> Option<Vec<[usize; 2]>> {
        let mut here = self.own;
        let leg = |&node| self.place(node).map(|next| [std::mem::replace(&mut here, next), next]);
        stops.iter().chain([&to]).map(leg).collect()
    }

    /// The links on a path from here, if they are all there.
    pub fn along(&self, stops: Stops, to: NodeId) -> Option<Vec<Quality>> {
        self.legs(stops, to)?.into_iter().map(|[one, other]| self.at(one, other)).collect()
    }

    /// The cheapest path to each other node, among those that a header can hold.
    pub fn paths(&self, weight: Weight) -> impl Iterator<Item = (NodeId, Stops)> {
        let found = self.nodes.iter().zip(self.dijkstra(weight, None));
        found.filter_map(|(&node, path)| Some((node, path?.1)))
    }

    /// The cheapest path to `to` other than `stops`. It must shun one of that path's links.
    pub fn runner_up(&self, stops: Stops, to: NodeId, weight: Weight) -> Option<Stops> {
        let (place, legs) = (self.place(to)?, self.legs(stops, to)?);
        let others = legs.into_iter().filter_map(|leg| self.dijkstra(weight, Some(leg))[place]);
        others.min_by_key(|(cost, _)| *cost).map(|(_, stops)| stops)
    }

    fn dijkstra(&self, weight: Weight, shunned: Option<[usize; 2]>) -> Vec<Option<(u64, Stops)>> {
        let mut best: Vec<Option<(u64, Stops)>> = vec![None; self.nodes.len()];
        let mut open: Vec<_> = (0..self.nodes.len()).filter(|&place| place != self.own).collect();
        let (mut here, mut onward) = (self.own, Some((0, Stops::NONE)));
        loop {
            for &next in &open {
                if let (Some((cost, stops)), Some(link)) = (onward, self.at(here, next))
                    && shunned != Some([here, next])
                    && best[next].is_none_or(|(other, _)| cost + weight(link) < other)
                {
                    best[next] = Some((cost + weight(link), stops));
                }
            }
            let reached = open.iter().enumerate().filter_map(|(at, &it)| Some((at, best[it]?)));
            let Some((at, (cost, stops))) = reached.min_by_key(|(_, path)| path.0) else {
                return best;
            };
            here = open.remove(at);
            onward =
                Stops::new(stops.iter().copied().chain([self.nodes[here]])).map(|it| (cost, it));
        }
    }

    /// Whether any two nodes have a link or a common neighbour, so that all draw this same map.
    pub fn is_shared(&self) -> bool {
        let (places, linked) = (0..self.nodes.len(), |one, other| self.at(one, other).is_some());
        let are_near = |one, other| {
            linked(one, other) || places.clone().any(|via| linked(one, via) && linked(via, other))
        };
        places.clone().all(|one| (0..one).all(|other| are_near(one, other)))
    }

    /// Grows a tree from the highest ID, always by the link whose `key` is least. That is given the
    /// link, and how many links lie between it and the root.
    pub fn prim(&self, key: fn(Quality, u64) -> u64) -> Vec<[NodeId; 2]> {
        let Some(mut newest) = self.nodes.len().checked_sub(1) else { return Vec::new() };
        // Each node outside the tree, with the key, the near end and the depth of its best link.
        let mut outside: Vec<_> = (0..newest).map(|place| (place, None)).collect();
        let (mut tree, mut depth) = (Vec::new(), 0);
        loop {
            for (place, best) in &mut outside {
                let offer = self.at(newest, *place).map(|link| (key(link, depth), newest, depth));
                *best = (*best).into_iter().chain(offer).min();
            }
            let offers = outside.iter().enumerate().filter_map(|(at, it)| Some((it.1?, at)));
            let Some(((_, parent, above), at)) = offers.min() else { return tree };
            (newest, depth) = (outside.remove(at).0, above + 1);
            tree.push([self.nodes[parent], self.nodes[newest]]);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    /// The map of node 1, from each end's word on a link's delay.
    fn map(words: &[(u64, u64, u32, u32)]) -> Map {
        let mut accounts = BTreeMap::<_, Links>::new();
        for &(one, other, near, far) in words {
            accounts.entry(NodeId(one)).or_default().insert(NodeId(other), (near, 0, 0).into());
            accounts.entry(NodeId(other)).or_default().insert(NodeId(one), (far, 0, 0).into());
        }
        Map::default().redrawn(NodeId(1), |node| accounts.get(&node))
    }

    fn stops_to(map: &Map, to: u64) -> Vec<u64> {
        let (_, stops) = map.paths(Quality::cost_us).find(|path| path.0 == NodeId(to)).unwrap();
        stops.iter().map(|stop| stop.0).collect()
    }

    #[test]
    fn the_cheapest_path_and_the_next_are_found() {
        let map =
            map(&[(1, 4, 50, 50), (1, 2, 10, 10), (2, 3, 10, 10), (3, 4, 10, 10), (2, 4, 30, 30)]);
        assert_eq!(stops_to(&map, 4), [2, 3]);
        let best = Stops::new([NodeId(2), NodeId(3)]).unwrap();
        assert_eq!(*map.runner_up(best, NodeId(4), Quality::cost_us).unwrap(), [NodeId(2)]);
        let tree = map.prim(|link, _| link.cost_us());
        assert_eq!(tree, [[4, 3], [3, 2], [2, 1]].map(|ends| ends.map(NodeId)));
    }

    #[test]
    fn a_node_that_understates_its_delays_draws_no_traffic() {
        let map = map(&[(1, 3, 50, 50), (1, 2, 40, 1), (2, 3, 1, 40)]);
        assert!(stops_to(&map, 3).is_empty());
    }

    #[test]
    fn no_path_has_more_stops_than_a_header_holds() {
        let chain = (1..7).map(|node| (node, node + 1, 1, 1));
        let map = map(&chain.chain([(1, 7, 99, 99)]).collect::<Vec<_>>());
        assert_eq!(stops_to(&map, 6), [2, 3, 4, 5]);
        assert!(stops_to(&map, 7).is_empty() && !map.is_shared());
    }
}
