//! How a settled network's costs grow with its size.

use vswitch_overlay::Tuning;

use super::{draw_pairs, settled, settled_route, with_long_links};
use crate::links::KEEP_ALIVE_MS;
use crate::{Conditions, Network};

/// With more pairs than this, so many are drawn.
const MAX_PAIRS: usize = 1_000_000;
const REST_SECONDS: u64 = 20;
/// A QUIC packet with no data: IPv4 and UDP (28), short header (10), small frames (6), tag (16).
const BARE_PACKET: u64 = 60;
/// What a control message adds to that: a STREAM frame's header, and its own length.
const MESSAGE_FRAMING: u64 = 10;

/// The lengths of routes, in links crossed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Hops {
    /// The mean.
    pub mean: f64,
    /// The largest.
    pub largest: usize,
}

impl Hops {
    pub(super) fn of(lengths: impl Iterator<Item = usize>) -> Hops {
        let (count, sum, largest) = lengths.fold((0usize, 0, 0), |(count, sum, largest), hops| {
            (count + 1, sum + hops, hops.max(largest))
        });
        Hops { mean: sum as f64 / count.max(1) as f64, largest }
    }
}

/// E7: the hops between all pairs of up to 1,000 nodes, or between a million pairs of more.
pub fn hops(seed: u64, nodes: usize, long_links: Option<usize>) -> Hops {
    hops_in(&settled(seed, nodes, with_long_links(long_links)), seed)
}

/// The same for nodes that join by token, ten a second, so that most long links are drawn while the
/// network is smaller. Every node checks every signature, so the time grows with the size squared.
pub fn hops_after_joining(seed: u64, nodes: usize, long_links: Option<usize>) -> Hops {
    let tuning = with_long_links(long_links);
    let mut network = Network::found(seed, Conditions::LAN, tuning);
    let token = network.invite(0, nodes as u32).expect("the founder is an admin");
    for _ in 1..nodes {
        network.join(&token, 0, tuning).expect("the token is good");
        network.run_for(100);
    }
    network.settle();
    hops_in(&network, seed)
}

fn hops_in(network: &Network, seed: u64) -> Hops {
    let nodes = network.machines.len();
    let pairs = match nodes * (nodes - 1) {
        ..=MAX_PAIRS => network.pairs(),
        _ => draw_pairs(seed, nodes, MAX_PAIRS),
    };
    Hops::of(pairs.into_iter().map(|pair| settled_route(network, pair).len() - 1))
}

/// What a node spends on a network that carries no frames.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Upkeep {
    /// The mean of its links, whichever end asked for them.
    pub links: f64,
    /// The most links of any node.
    pub most_links: usize,
    /// The mean of the IP bytes that it sends in a second.
    pub bytes_per_second: f64,
}

/// Links and traffic for each node at rest. Control messages are counted as they are sent.
/// Keep-alives are reckoned as two bare packets a second from each end of each link, which is more
/// than its path probe and QUIC's own rare keep-alive come to.
pub fn upkeep(seed: u64, nodes: usize) -> Upkeep {
    let mut network = settled(seed, nodes, Tuning::default());
    let control_bytes = |network: &Network| -> u64 {
        let sent = network.machines.iter().map(|machine| machine.sent);
        sent.map(|(messages, bytes)| bytes + messages * (MESSAGE_FRAMING + 2 * BARE_PACKET)).sum()
    };
    let before = control_bytes(&network);
    network.run_for(1000 * REST_SECONDS);
    let control = (control_bytes(&network) - before) as f64 / (REST_SECONDS * nodes as u64) as f64;
    let counts: Vec<_> = (0..nodes).map(|node| network.overlay(node).links().count()).collect();
    let links = counts.iter().sum::<usize>() as f64 / nodes as f64;
    let keep_alives = links * (2 * BARE_PACKET * 1000 / KEEP_ALIVE_MS) as f64;
    let most_links = counts.into_iter().max().unwrap_or(0);
    Upkeep { links, most_links, bytes_per_second: control + keep_alives }
}

/// What became of some broadcasts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flood {
    /// How often a node got none.
    pub missed: usize,
    /// How many copies were too many.
    pub duplicates: usize,
    /// The most links that one crossed in a row.
    pub depth: u64,
}

/// E1: broadcasts from `count` nodes, one after the other.
pub fn flood(seed: u64, nodes: usize, count: usize) -> Flood {
    let (mut network, mut flood) = (settled(seed, nodes, Tuning::default()), Flood::default());
    for (from, _) in draw_pairs(seed, nodes, count) {
        let frame = network.broadcast(from);
        // Each link takes a millisecond.
        flood.depth = flood.depth.max(network.drain());
        for (node, copies) in network.copies(frame).into_iter().enumerate() {
            let due = usize::from(node != from);
            flood.missed += due.saturating_sub(copies);
            flood.duplicates += copies.saturating_sub(due);
        }
    }
    flood
}
