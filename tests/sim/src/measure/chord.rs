//! How Chord settles, and what coming and going costs it: P2P-XBone's Figures 4 to 6.

use std::collections::{BTreeMap, VecDeque};

use vswitch_link::NodeId;
use vswitch_overlay::Tuning;
use vswitch_overlay::membership::{Charter, Routing};

use crate::{Conditions, Network};

const LIMIT_MS: u64 = 120_000;
const STEP_MS: u64 = 100;

fn chord(seed: u64, nodes: usize, stabilize_ms: u64) -> Network {
    let charter = Charter { stabilize_ms, ..Charter::with_routing(Routing::Chord) };
    Network::chartered(seed, Conditions::WAN, nodes, charter)
}

/// Runs until it has `members`, each with its successors and fingers. Returns how long that took.
fn converge(network: &mut Network, members: usize) -> Option<u64> {
    (1..=LIMIT_MS / STEP_MS).map(|steps| steps * STEP_MS).find(|_| {
        network.run_for(STEP_MS);
        network.members().len() == members && network.is_whole() && network.has_all_fingers()
    })
}

/// The same, and then on until the trials of near fingers are over.
fn settled(seed: u64, nodes: usize, stabilize_ms: u64) -> Network {
    let mut network = chord(seed, nodes, stabilize_ms);
    converge(&mut network, nodes).expect("Chord settles");
    network.run_for(4 * stabilize_ms + 5000);
    network
}

fn join_at_once(network: &mut Network, count: usize) {
    let (token, members) =
        (network.invite(0, count as u32).expect("0 is the admin"), network.members());
    for via in members.into_iter().cycle().take(count) {
        network.start_joining(&token, via, Tuning::default());
    }
}

/// The share of 1,000 random keys that end at their one owner, each from a random member.
fn keys_reaching_owner(network: &mut Network) -> f64 {
    let members = network.members();
    let reaches = |_: &usize| {
        let (from, key) =
            (members[network.rng.usize(..members.len())], NodeId(network.rng.u64(..)));
        network.key_ends_at(from, key) == network.owner(key)
    };
    (0..1000).filter(reaches).count() as f64 / 1000.0
}

/// Figure 4: so many nodes apply to a founder at once. For each tenth of a second until `run_ms`,
/// the share of all pairs for which a message to the one's ID ends at that one.
pub fn availability(seed: u64, joining: usize, stabilize_ms: u64, run_ms: u64) -> Vec<(u64, f64)> {
    let (mut network, nodes) = (chord(seed, 1, stabilize_ms), joining + 1);
    join_at_once(&mut network, joining);
    let sample = |step| {
        network.run_for(if step == 0 { 0 } else { STEP_MS });
        let pairs = (0..nodes).flat_map(|from| (0..nodes).map(move |to| (from, to)));
        let works =
            |&(from, to): &_| from != to && network.key_ends_at(from, network.id(to)) == Some(to);
        (step * STEP_MS, pairs.filter(works).count() as f64 / (nodes * joining) as f64)
    };
    (0..=run_ms / STEP_MS).map(sample).collect()
}

/// What happens to a settled network all at once.
#[derive(Clone, Copy, Debug)]
pub enum Change {
    /// So many apply to join.
    Joins(usize),
    /// So many stop without a word.
    Departures(usize),
}

/// Figure 5: how long until every member again has its successors and fingers, and the share of
/// keys that then reach their owner. Nothing, if that takes two minutes.
pub fn convergence_ms(
    seed: u64,
    nodes: usize,
    stabilize_ms: u64,
    change: Change,
) -> Option<(u64, f64)> {
    let mut network = settled(seed, nodes, stabilize_ms);
    let members = match change {
        Change::Joins(count) => {
            join_at_once(&mut network, count);
            nodes + count
        }
        Change::Departures(count) => {
            (1..=count).for_each(|machine| network.crash(machine));
            nodes - count
        }
    };
    Some((converge(&mut network, members)?, keys_reaching_owner(&mut network)))
}

/// How many links were made or released after the first `skip` changes. Both ends may note each.
fn links_changed(network: &Network, skip: usize) -> usize {
    let mut states = BTreeMap::new();
    let changes = network.link_changes()[skip..].iter().filter(|change| {
        let own = network.id(change.machine);
        states.insert((own.min(change.peer), own.max(change.peer)), change.linked)
            != Some(change.linked)
    });
    changes.count()
}

/// What churn costs.
#[derive(Clone, Copy, Debug)]
pub struct Turnover {
    /// The links that were made or released in a second, in the whole network.
    pub links_per_second: f64,
    /// The share of keys that reach their owner when the churn stops, and once it has settled.
    pub keys_reaching_owner: (f64, f64),
}

/// Figure 6. For 20 seconds at each of `rates`, so many times a second, a member stops or one that has
/// stopped returns. The network settles in between.
pub fn turnover<const N: usize>(
    seed: u64,
    nodes: usize,
    stabilize_ms: u64,
    rates: [u64; N],
) -> [Turnover; N] {
    const RUN_MS: u64 = 20_000;
    /// Long enough for its links to have timed out.
    const AWAY_MS: u64 = 4000;
    let away = (rates.iter().max().unwrap_or(&0) * AWAY_MS / 2000) as usize;
    let mut network = settled(seed, nodes + away, stabilize_ms);
    let mut absent: VecDeque<_> = (0..away).collect();
    absent.iter().for_each(|&machine| network.crash(machine));
    converge(&mut network, nodes).expect("Chord settles");
    rates.map(|rate| {
        network.run_for(stabilize_ms);
        let before = network.link_changes().len();
        for event in 0..rate * RUN_MS / 1000 {
            if event % 2 == 0 {
                let members = network.members();
                let machine = members[network.rng.usize(..members.len())];
                network.crash(machine);
                absent.push_back(machine);
            } else if let Some(machine) = absent.pop_front() {
                network.restart(machine);
            }
            network.run_for(1000 / rate);
        }
        let links_per_second = links_changed(&network, before) as f64 * 1000.0 / RUN_MS as f64;
        let during = keys_reaching_owner(&mut network);
        converge(&mut network, nodes);
        Turnover {
            links_per_second,
            keys_reaching_owner: (during, keys_reaching_owner(&mut network)),
        }
    })
}
