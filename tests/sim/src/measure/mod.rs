//! Large runs that return figures. E1 to E9 are the experiments of the EdgeVPN paper.
//!
//! Each builds its own network from a seed, with two successors to a node unless it says otherwise.
//! `long_links` is Symphony's `k`; without it, nodes choose log2 of the number of members.

mod chord;
mod detours;
mod faults;
mod scale;
mod tree;

use vswitch_overlay::Tuning;

pub use self::chord::{Change, Turnover, availability, convergence_ms, turnover};
pub use self::detours::{Internet, route_changes};
pub use self::faults::{Churn, churn, repair_ms};
pub use self::scale::{Flood, Hops, Upkeep, flood, hops, hops_after_joining, upkeep};
pub use self::tree::{BesideTree, OnDemand, Paths, beside_tree, on_demand};
use crate::{Conditions, Network};

fn settled(seed: u64, nodes: usize, tuning: Tuning) -> Network {
    assert!(nodes >= 2, "a measurement needs two nodes");
    let mut network = Network::quick_start(seed, Conditions::LAN, &vec![tuning; nodes]);
    network.settle();
    network
}

fn with_long_links(long_links: Option<usize>) -> Tuning {
    Tuning { long_links, ..Tuning::default() }
}

/// Pairs of different machines. They depend on nothing but the arguments, so that several networks
/// can be given the same.
fn draw_pairs(seed: u64, nodes: usize, count: usize) -> Vec<(usize, usize)> {
    let mut rng = fastrand::Rng::with_seed(!seed);
    let draw = |_| {
        let from = rng.usize(..nodes);
        (from, (from + rng.usize(1..nodes)) % nodes)
    };
    (0..count).map(draw).collect()
}

fn settled_route(network: &Network, (from, to): (usize, usize)) -> Vec<usize> {
    network.route(from, to).expect("a settled ring has every route")
}
