//! The ring's routes beside those of a spanning tree over the same links.

use std::collections::{BTreeMap, VecDeque};

use vswitch_overlay::Tuning;

use super::{Hops, draw_pairs, settled, settled_route, with_long_links};
use crate::Network;

/// How some flows lie on the links.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Paths {
    /// Their lengths.
    pub hops: Hops,
    /// The links that carry at least one.
    pub links_used: usize,
    /// How many cross the busiest link.
    pub busiest_link: usize,
    /// The mean part of one link's bandwidth that a flow gets when all run at once, if each link is
    /// shared equally and a flow is held to its smallest share.
    pub mean_share: f64,
}

impl Paths {
    fn of(routes: &[Vec<usize>]) -> Paths {
        let link = |ends: &[usize]| (ends[0].min(ends[1]), ends[0].max(ends[1]));
        let mut flows = BTreeMap::<_, usize>::new();
        for ends in routes.iter().flat_map(|route| route.windows(2)) {
            *flows.entry(link(ends)).or_default() += 1;
        }
        let share = |route: &Vec<usize>| {
            1.0 / route.windows(2).map(|ends| flows[&link(ends)]).max().unwrap_or(1) as f64
        };
        Paths {
            hops: Hops::of(routes.iter().map(|route| route.len() - 1)),
            links_used: flows.len(),
            busiest_link: flows.values().copied().max().unwrap_or(0),
            mean_share: routes.iter().map(share).sum::<f64>() / routes.len().max(1) as f64,
        }
    }
}

/// The tree on which 802.1D converges when all links cost the same: the lowest ID is the root, and
/// each other node's parent is the lowest of its neighbours that are nearer to the root.
struct Tree {
    depths: Vec<usize>,
    parents: Vec<usize>,
}

impl Tree {
    fn over(network: &Network) -> Tree {
        let (root, nodes) = (network.rings()[0][0], network.machines.len());
        let (mut depths, mut parents) = (vec![usize::MAX; nodes], vec![root; nodes]);
        depths[root] = 0;
        let mut frontier = VecDeque::from([root]);
        while let Some(node) = frontier.pop_front() {
            for child in network.neighbours(node) {
                if depths[child] == usize::MAX {
                    (depths[child], parents[child]) = (depths[node] + 1, node);
                    frontier.push_back(child);
                } else if depths[child] > depths[node]
                    && network.id(node) < network.id(parents[child])
                {
                    parents[child] = node;
                }
            }
        }
        Tree { depths, parents }
    }

    fn route(&self, (mut from, mut to): (usize, usize)) -> Vec<usize> {
        let (mut up, mut down) = (Vec::new(), Vec::new());
        while from != to {
            if self.depths[from] >= self.depths[to] {
                up.push(from);
                from = self.parents[from];
            } else {
                down.push(to);
                to = self.parents[to];
            }
        }
        up.into_iter().chain([from]).chain(down.into_iter().rev()).collect()
    }
}

/// The same flows over the same links, routed in two ways.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct BesideTree {
    /// The links that there are. The tree may use one fewer than there are nodes.
    pub links: usize,
    /// By the ring's routes.
    pub ring: Paths,
    /// By the spanning tree.
    pub tree: Paths,
}

/// E9, which has 225 nodes and 300 flows between random pairs.
pub fn beside_tree(seed: u64, nodes: usize, long_links: Option<usize>, flows: usize) -> BesideTree {
    let network = settled(seed, nodes, with_long_links(long_links));
    let (tree, pairs) = (Tree::over(&network), draw_pairs(seed, nodes, flows));
    let by_ring: Vec<_> = pairs.iter().map(|&pair| settled_route(&network, pair)).collect();
    let by_tree: Vec<_> = pairs.iter().map(|&pair| tree.route(pair)).collect();
    BesideTree {
        links: network.edges().len(),
        ring: Paths::of(&by_ring),
        tree: Paths::of(&by_tree),
    }
}

/// Heavy flows in a network with few long links, beside one with the usual number.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct OnDemand {
    /// With `k` = 4, as each flow starts.
    pub before: Hops,
    /// With `k` = 4, once it has run for two seconds.
    pub after: Hops,
    /// The links of that network at rest.
    pub links: usize,
    /// With `k` = log2 n and no on-demand links, and the tree over those links.
    pub without: BesideTree,
}

/// E6, which has 128 nodes and 100 flows between random pairs, one after the other.
pub fn on_demand(seed: u64, nodes: usize, flows: usize) -> OnDemand {
    const FRAME: usize = 60_000;
    // Each flow's link is gone before the next starts, so that none has the benefit of another's.
    let tuning = Tuning { demand_idle: 2, ..with_long_links(Some(4)) };
    let mut network = settled(seed, nodes, tuning);
    let (links, mut lengths) = (network.edges().len(), Vec::new());
    for pair @ (from, to) in draw_pairs(seed, nodes, flows) {
        let before = settled_route(&network, pair).len() - 1;
        network.flood(to);
        for _ in 0..40 {
            network.send(from, to, FRAME);
            network.run_for(50);
        }
        lengths.push((before, settled_route(&network, pair).len() - 1));
        network.run_for(1000 * (tuning.demand_idle + 4));
    }
    OnDemand {
        before: Hops::of(lengths.iter().map(|lengths| lengths.0)),
        after: Hops::of(lengths.iter().map(|lengths| lengths.1)),
        links,
        without: beside_tree(seed, nodes, None, flows),
    }
}
