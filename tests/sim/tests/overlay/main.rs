//! The overlay's behaviour, on virtual time.

mod chord;
mod detours;
mod faults;
mod flood;
mod leases;
mod locators;
mod membership;
mod planes;
mod ring;

use vswitch_overlay::Tuning;
use vswitch_overlay::membership::{Charter, Routing};
use vswitch_sim::{Conditions, Network};

/// The seeds of a property. `VSWITCH_SIM_SEEDS` asks for more than the usual number.
fn seeds(usual: u64) -> impl Iterator<Item = u64> {
    let asked = std::env::var("VSWITCH_SIM_SEEDS").ok().and_then(|text| text.parse().ok());
    // The harness shows what a failed test printed, of which the last line is then the seed.
    (0..asked.unwrap_or(usual)).inspect(|seed| println!("seed {seed}"))
}

fn shape(successors: usize, long_links: usize) -> Tuning {
    Tuning { successors, long_links: Some(long_links), ..Tuning::default() }
}

fn settled(seed: u64, conditions: Conditions, tunings: &[Tuning]) -> Network {
    let mut network = Network::quick_start(seed, conditions, tunings);
    network.settle();
    network
}

fn chartered(seed: u64, nodes: usize, charter: Charter) -> Network {
    let mut network = Network::chartered(seed, Conditions::WAN, nodes, charter);
    network.settle();
    network
}

fn routed(seed: u64, nodes: usize, routing: Routing) -> Network {
    chartered(seed, nodes, Charter::with_routing(routing))
}

/// A settled network whose nodes have joined one by one, each by way of the one before.
fn grown(seed: u64, conditions: Conditions, nodes: usize) -> Network {
    let mut network = Network::found(seed, conditions, Tuning::default());
    let token = network.invite(0, nodes as u32).unwrap();
    for via in 0..nodes - 1 {
        network.join(&token, via, Tuning::default()).unwrap();
        network.run_until(30_000, Network::is_whole).expect("the new node finds its place");
    }
    network.settle();
    network
}

#[track_caller]
fn assert_all_reach_each_other(network: &mut Network) {
    let pairs = network.pairs();
    for (hops, pair) in network.ping(&pairs).into_iter().zip(pairs) {
        assert!(hops.is_some(), "no answer between {pair:?}");
    }
}

#[track_caller]
fn assert_floods_reach_everyone_once(network: &mut Network) {
    for ring in network.rings() {
        for &from in &ring {
            for (to, copies) in network.flood(from).into_iter().enumerate() {
                assert_eq!(copies, usize::from(to != from && ring.contains(&to)), "{from} to {to}");
            }
        }
    }
}

#[track_caller]
fn assert_nothing_was_malformed(network: &Network) {
    for machine in network.members() {
        assert_eq!(network.overlay(machine).malformed(), 0, "at machine {machine}");
    }
}
