//! What the routings that look for better paths find, and how steadily they keep to it.

use std::collections::VecDeque;

use vswitch_overlay::membership::{Charter, Routing};

use crate::{Conditions, Network, Stretch};

/// A few networks that are each one node, and the delays between them: ovstack's Figure 8.
///
/// The paper's 30 autonomous systems are not published with it. Here each new one peers with two
/// others, drawn in proportion to the peers that those have, and IP takes the fewest links, as BGP does.
pub struct Internet {
    seed: u64,
    /// From each node to each.
    by_ip: Vec<Vec<u64>>,
}

impl Internet {
    /// The shape is always the same. The seed draws each link's delay, from 10 to 50 ms.
    pub fn new(seed: u64, nodes: usize) -> Internet {
        let (mut shape, mut rng) = (fastrand::Rng::with_seed(8), fastrand::Rng::with_seed(seed));
        let (mut peers, mut ends) = (vec![Vec::new(); nodes], vec![0]);
        for node in 1..nodes {
            let mut chosen = Vec::new();
            while chosen.len() < node.min(2) {
                chosen.extend(shape.choice(&ends).filter(|it| !chosen.contains(*it)));
            }
            for peer in chosen {
                let delay = rng.u64(10..=50);
                peers[node].push((peer, delay));
                peers[peer].push((node, delay));
                ends.extend([node, peer]);
            }
        }
        let from = |source: usize| {
            let (mut delays, mut next) = (vec![None; nodes], VecDeque::from([(source, 0)]));
            while let Some((node, delay)) = next.pop_front() {
                if delays[node].is_none() {
                    delays[node] = Some(delay);
                    next.extend(peers[node].iter().map(|(peer, more)| (*peer, delay + more)));
                }
            }
            delays.into_iter().flatten().collect()
        };
        Internet { seed, by_ip: (0..nodes).map(from).collect() }
    }

    fn each_pair(&self, delay: impl Fn(usize, usize) -> u64) -> Vec<u64> {
        let nodes = self.by_ip.len();
        let pairs = (0..nodes).flat_map(|from| (0..nodes).map(move |to| (from, to)));
        pairs.filter(|(from, to)| from != to).map(|(from, to)| delay(from, to)).collect()
    }

    /// Each pair's delay by plain IP.
    pub fn by_ip(&self) -> Vec<u64> {
        self.each_pair(|from, to| self.by_ip[from][to])
    }

    /// The least that any routing could give each pair, by Floyd and Warshall's method.
    pub fn at_best(&self) -> Vec<u64> {
        let mut best = self.by_ip.clone();
        for via in 0..best.len() {
            let onward = best[via].clone();
            for row in &mut best {
                let there = row[via];
                row.iter_mut().zip(&onward).for_each(|(it, on)| *it = (*it).min(there + on));
            }
        }
        self.each_pair(|from, to| best[from][to])
    }

    /// Each pair's delay by an overlay that has run for so long.
    pub fn by(&self, routing: Routing, run_ms: u64) -> Vec<u64> {
        let (nodes, charter) = (self.by_ip.len(), Charter::with_routing(routing));
        let mut network = Network::chartered(self.seed, Conditions::LAN, nodes, charter);
        for (from, row) in self.by_ip.iter().enumerate() {
            (0..nodes).for_each(|to| network.set_stretch(from, to, Stretch::of(row[to])));
        }
        network.run_for(run_ms);
        self.each_pair(|from, to| network.route_ms(from, to).expect("every pair has a route"))
    }
}

/// Two paths of 40 ms with 20% jitter on every stretch: the direct one and a detour, or else two
/// detours beside a slow direct path. Returns how often the route changes in ten minutes, after the
/// ten seconds in which it is first chosen.
pub fn route_changes(seed: u64, routing: Routing, are_both_detours: bool) -> usize {
    const STEP_MS: u64 = 100;
    let nodes = if are_both_detours { 4 } else { 3 };
    let mut network =
        Network::chartered(seed, Conditions::WAN, nodes, Charter::with_routing(routing));
    let shaky = |delay_ms| Stretch { jitter: 0.2, ..Stretch::of(delay_ms) };
    network.set_path(0, 1, shaky(if are_both_detours { 100 } else { 40 }));
    for relay in 2..nodes {
        (0..2).for_each(|end| network.set_path(end, relay, shaky(20)));
    }
    network.run_for(10_000);
    let mut route = network.route(0, 1);
    let changes = (0..600_000 / STEP_MS).filter(|_| {
        network.run_for(STEP_MS);
        std::mem::replace(&mut route, network.route(0, 1)) != route
    });
    changes.count()
}
