//! The shipped overlay code on virtual time, where real daemons would be too many.

use anyhow::Result;
use vswitch_sim::measure::{beside_tree, flood, hops, upkeep};

use super::product_only;
use crate::metric::Metric;
use crate::metric::Target::Absolute;
use crate::scenarios::Scenario;
use crate::trial::{Sample, Trial};

const THOUSAND: Metric = Metric::cost("hops_1000", "mean among 1,000", "hops");
const MEAN: Metric = Metric::cost("hops_10000", "mean among 10,000", "hops").aiming(Absolute(5.5));
const LARGEST: Metric = Metric::cost("largest", "largest among 10,000", "hops");
const FLOODS: Metric =
    Metric::cost("flood_faults", "100 floods among 1,000, missed or repeated", "copies")
        .aiming(Absolute(0.0));
/// Each size is sixteen times the last, so growth as log n shows as equal steps.
const UPKEEP: [(usize, Metric, Metric); 3] = [
    (
        16,
        Metric::cost("links_16", "a node of 16", "links"),
        Metric::cost("upkeep_16", "a node of 16", "B/s"),
    ),
    (
        256,
        Metric::cost("links_256", "a node of 256", "links"),
        Metric::cost("upkeep_256", "a node of 256", "B/s"),
    ),
    (
        4096,
        Metric::cost("links_4096", "a node of 4,096", "links"),
        Metric::cost("upkeep_4096", "a node of 4,096", "B/s"),
    ),
];

/// The scenario of size.
pub const SCALE: Scenario = Scenario {
    name: "scale",
    about: "Simulated networks of up to 10,000 nodes: paths, floods, links and upkeep",
    seconds: None,
    tools: &[],
    metrics: &[
        THOUSAND,
        MEAN,
        LARGEST,
        FLOODS,
        UPKEEP[0].1,
        UPKEEP[1].1,
        UPKEEP[2].1,
        UPKEEP[0].2,
        UPKEEP[1].2,
        UPKEEP[2].2,
    ],
    procedure: |subject| product_only(subject, scale),
};

fn scale(trial: &Trial) -> Result<Sample> {
    let seed = trial.round.into();
    let (large, floods) = (hops(seed, 10_000, None), flood(seed, 1000, 100));
    let sample = Sample::default()
        .with(THOUSAND, hops(seed, 1000, None).mean)
        .with(MEAN, large.mean)
        .with(LARGEST, large.largest as f64)
        .with(FLOODS, (floods.missed + floods.duplicates) as f64);
    Ok(UPKEEP.into_iter().fold(sample, |sample, (nodes, links, bytes)| {
        let upkeep = upkeep(seed, nodes);
        sample.with(links, upkeep.links).with(bytes, upkeep.bytes_per_second)
    }))
}

const SMALL: [Metric; 2] = [
    Metric::cost("ring_hops_128", "100 flows among 128: ring", "hops"),
    Metric::cost("tree_hops_128", "100 flows among 128: tree", "hops"),
];
const HOPS: [Metric; 2] = [
    Metric::cost("ring_hops", "300 flows among 225: ring", "hops"),
    Metric::cost("tree_hops", "300 flows among 225: tree", "hops"),
];
const BUSIEST: [Metric; 2] = [
    Metric::cost("ring_busiest", "busiest link: ring", "flows"),
    Metric::cost("tree_busiest", "busiest link: tree", "flows"),
];
const SHARE: [Metric; 2] = [
    Metric::gain("ring_share", "a flow's bandwidth: ring", "% of a link"),
    Metric::gain("tree_share", "a flow's bandwidth: tree", "% of a link"),
];

/// The scenario of the spanning tree.
pub const TREE: Scenario = Scenario {
    name: "tree",
    about: "Simulated flows by the ring's routes, and by a spanning tree of the same links (E6, E9)",
    seconds: None,
    tools: &[],
    metrics: &[SMALL[0], SMALL[1], HOPS[0], HOPS[1], BUSIEST[0], BUSIEST[1], SHARE[0], SHARE[1]],
    procedure: |subject| product_only(subject, tree),
};

fn tree(trial: &Trial) -> Result<Sample> {
    let [small, large] = [(128, 100), (225, 300)]
        .map(|(nodes, flows)| beside_tree(trial.round.into(), nodes, None, flows))
        .map(|both| [both.ring, both.tree]);
    Ok((0..2).fold(Sample::default(), |sample, way| {
        sample
            .with(SMALL[way], small[way].hops.mean)
            .with(HOPS[way], large[way].hops.mean)
            .with(BUSIEST[way], large[way].busiest_link as f64)
            .with(SHARE[way], 100.0 * large[way].mean_share)
    }))
}
