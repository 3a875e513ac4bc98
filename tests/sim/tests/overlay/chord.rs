//! Chord's links and keys.

use vswitch_link::NodeId;
use vswitch_overlay::KeyNews;
use vswitch_overlay::membership::{Charter, Routing};
use vswitch_sim::measure::{Change, availability, convergence_ms};
use vswitch_sim::{Conditions, Network};

use crate::{assert_all_reach_each_other, chartered, seeds};

fn chord(seed: u64, nodes: usize, change: impl FnOnce(&mut Charter)) -> Network {
    let mut charter = Charter { stabilize_ms: 1000, ..Charter::with_routing(Routing::Chord) };
    change(&mut charter);
    let mut network = chartered(seed, nodes, charter);
    network.run_for(10_000);
    network.settle();
    network
}

/// The machines that a message with this text has been delivered to.
fn receivers(network: &Network, body: &str) -> Vec<usize> {
    let is_it = |news: &KeyNews| matches!(news, KeyNews::Message { text, .. } if text.body == body);
    network.key_news().iter().filter(|it| is_it(&it.1)).map(|it| it.0).collect()
}

#[test]
fn every_key_reaches_its_one_owner_from_every_member() {
    for seed in seeds(5) {
        let nodes = [1, 2, 3, 12, 40][seed as usize % 5];
        let mut network =
            Network::chartered(seed, Conditions::WAN, nodes, Charter::with_routing(Routing::Chord));
        network.run_for(30_000);
        let mut rng = fastrand::Rng::with_seed(seed);
        let ids = (0..nodes).map(|machine| network.id(machine).0);
        let edges = ids.flat_map(|id| [id.wrapping_sub(1), id, id.wrapping_add(1)]);
        let keys: Vec<_> = edges.chain([0, u64::MAX]).chain((0..50).map(|_| rng.u64(..))).collect();
        for key in keys.into_iter().map(NodeId) {
            let owner = network.owner(key);
            assert!((0..nodes).all(|from| network.key_ends_at(from, key) == owner), "{key}");
            network.send_to_key(rng.usize(..nodes), key, &key.to_string());
            network.run_for(390);
            assert_eq!(receivers(&network, &key.to_string()), [owner.unwrap()]);
        }
    }
}

#[test]
fn a_message_is_delivered_once_though_copies_are_lost_late_and_repeated() {
    let mut network = chord(1, 12, |_| {});
    network.set_conditions(Conditions::LOSSY);
    network.set_mischief(0.05);
    let keys: Vec<_> = (0..200).map(|key| NodeId(u64::MAX / 200 * key)).collect();
    keys.iter().for_each(|&key| network.send_to_key(3, key, &key.to_string()));
    network.run_for(15_000);
    for key in keys {
        assert_eq!(receivers(&network, &key.to_string()), [network.owner(key).unwrap()]);
    }
}

#[test]
fn links_are_the_successors_and_a_finger_for_each_arc_and_routes_are_logarithmic() {
    for seed in seeds(2) {
        let network = chord(seed, 64, |_| {});
        assert!(network.has_all_fingers());
        assert!(network.edges().len() <= 64 * (6 + 2), "{}", network.edges().len());
        let pairs = network.pairs();
        let hops = pairs.iter().map(|&(from, to)| network.route(from, to).unwrap().len() - 1);
        assert!(hops.sum::<usize>() <= 3 * pairs.len());
    }
}

#[test]
fn fingers_that_are_no_longer_needed_go() {
    let mut network = chord(1, 40, |_| {});
    let with_fingers = network.edges().len();
    let charter = Charter { max_links: Some(4), ..network.overlay(0).roster().charter().clone() };
    network.enact(0, charter).unwrap();
    network.run_for(10_000);
    network.settle();
    assert!(with_fingers > 200 && network.edges().len() == 80);
    assert_all_reach_each_other(&mut network);
}

#[test]
fn no_member_has_more_links_than_the_cap() {
    for seed in seeds(3) {
        let mut network = chord(seed, 40, |charter| charter.max_links = Some(7));
        assert!((0..40).all(|machine| network.neighbours(machine).len() <= 7));
        assert!(network.edges().len() > 100);
        assert_all_reach_each_other(&mut network);
    }
}

#[test]
fn proximity_shortens_routes() {
    for seed in seeds(2) {
        let [near, plain] = [true, false].map(|proximity| {
            let network = chord(seed, 64, |charter| charter.proximity = proximity);
            let delays = network.pairs().into_iter().map(|(from, to)| network.route_ms(from, to));
            delays.sum::<Option<u64>>().unwrap() as f64
        });
        assert!(near < 0.92 * plain, "{near} against {plain}");
    }
}

#[test]
fn it_converges_after_many_join_or_go_at_once_and_sooner_with_a_shorter_period() {
    for seed in seeds(2) {
        assert_eq!(availability(seed, 30, 1000, 10_000).last(), Some(&(10_000, 1.0)));
        for change in [Change::Joins(10), Change::Departures(10)] {
            let [quick, slow] =
                [500, 10_000].map(|ms| convergence_ms(seed, 30, ms, change).unwrap());
            assert_eq!((quick.1, slow.1), (1.0, 1.0));
            assert!(quick.0 <= slow.0, "{change:?}: {quick:?} against {slow:?}");
        }
    }
}
