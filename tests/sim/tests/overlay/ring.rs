//! Which links a network has.

use vswitch_overlay::{Role, Tuning};
use vswitch_sim::{Conditions, Network, measure};

use crate::{assert_all_reach_each_other, grown, seeds, settled, shape};

fn links_of(network: &Network, machine: usize, role: Role) -> usize {
    network.overlay(machine).own_links().iter().filter(|link| link.1 == role).count()
}

#[test]
fn the_same_seed_gives_the_same_run() {
    let run = |seed| {
        let mut network = grown(seed, Conditions::LOSSY, 8);
        network.restart(2);
        network.partition(&[1, 2, 3]);
        network.settle();
        (network.flood(0), network.link_changes().to_vec())
    };
    assert_eq!(run(1), run(1));
    assert_ne!(run(1), run(2));
}

#[test]
fn a_stable_network_makes_no_new_links() {
    for seed in seeds(4) {
        let mixed = (0..32).map(|node| shape(1 + node % 3, node % 6)).collect::<Vec<_>>();
        for mut network in
            [settled(seed, Conditions::LOSSY, &mixed), grown(seed, Conditions::WAN, 12)]
        {
            let before = (network.calls(), network.link_changes().len());
            network.run_for(600_000);
            assert_eq!((network.calls(), network.link_changes().len()), before);
        }
    }
}

#[test]
fn two_nodes_that_call_each_other_at_once_keep_one_link() {
    for seed in seeds(20) {
        let network = settled(seed, Conditions::LOSSY, &[Tuning::default(); 2]);
        assert_eq!([0, 1].map(|machine| network.overlay(machine).links().count()), [1, 1]);
    }
}

#[test]
fn new_successors_are_linked_before_old_ones_are_dropped() {
    for seed in seeds(8) {
        let (nodes, successors) = (10, 1 + seed as usize % 3);
        let mut network = settled(seed, Conditions::LOSSY, &vec![shape(successors, 0); nodes]);
        let (ring, old) = (network.rings().remove(0), network.edges());
        let token = network.invite(0, 6).unwrap();
        (0..6).for_each(|via| _ = network.start_joining(&token, via, shape(successors, 0)));
        let lapse = network.run_until(10_000, |network| {
            ring.iter().enumerate().any(|(place, &machine)| {
                let distance = |other| network.id(machine).distance_to(network.id(other));
                let furthest = distance(ring[(place + successors) % nodes]);
                let neighbours = network.neighbours(machine).into_iter();
                neighbours.filter(|&other| distance(other) <= furthest).count() < successors
            })
        });
        assert_eq!(lapse, None);
        network.settle();
        assert_eq!(network.edges().len(), (nodes + 6) * successors);
        assert!(!old.is_subset(&network.edges()));
    }
}

#[test]
fn among_128_nodes_routes_have_a_mean_of_2_6_hops_and_at_most_7() {
    for seed in seeds(3) {
        let hops = measure::hops(seed, 128, Some(7));
        assert!(hops.mean <= 2.6 && hops.largest <= 7, "{hops:?}");
    }
}

#[test]
fn routes_are_as_short_when_the_128_join_one_by_one() {
    for seed in seeds(1) {
        let hops = measure::hops_after_joining(seed, 128, Some(7));
        assert!(hops.mean <= 2.6 && hops.largest <= 7, "{hops:?}");
    }
}

#[test]
fn probes_take_the_routes_that_are_measured() {
    let mut network = settled(1, Conditions::WAN, &[shape(2, 2); 40]);
    let pairs = network.pairs();
    let hops = pairs.iter().map(|&(from, to)| network.route(from, to).map(|route| route.len() - 1));
    assert_eq!(hops.collect::<Vec<_>>(), network.ping(&pairs));
}

#[test]
fn a_node_makes_and_accepts_no_more_than_its_own_number_of_long_links() {
    let tunings: Vec<_> = (0..48).map(|node| shape(2, node % 5)).collect();
    let network = settled(1, Conditions::WAN, &tunings);
    for node in 0..48 {
        let asks = |&other: &usize| {
            network.overlay(other).own_links().contains(&(network.id(node), Role::Long))
        };
        assert!(links_of(&network, node, Role::Long) <= node % 5);
        assert!((0..48).filter(asks).count() <= node % 5);
    }
}

#[test]
fn a_long_link_is_replaced_however_often_its_node_goes() {
    let mut network = settled(1, Conditions::LAN, &[shape(1, 0); 16]);
    let ring = network.rings().remove(0);
    // The others have room for any number, so that no try is spent on a refusal.
    ring[1..].iter().for_each(|&machine| network.tune(machine, shape(1, 16)));
    network.settle();
    network.tune(ring[0], shape(1, 1));
    network.settle();
    for round in 0..16 {
        let own = network.overlay(ring[0]).own_links();
        let long: Vec<_> = own.iter().filter(|link| link.1 == Role::Long).collect();
        assert_eq!(long.len(), 1, "in round {round}");
        let far = ring.iter().filter(|&&other| long.iter().any(|link| link.0 == network.id(other)));
        let far: Vec<_> = far.copied().collect();
        far.iter().for_each(|&machine| network.crash(machine));
        network.settle();
        far.iter().for_each(|&machine| network.restart(machine));
        network.settle();
    }
}

#[test]
fn on_demand_links_come_and_go_with_traffic() {
    let tuning = Tuning { demand_up: 100_000, demand_down: 5000, demand_idle: 10, ..shape(1, 0) };
    let mut network = settled(1, Conditions::WAN, &[tuning; 12]);
    let (ring, at_rest) = (network.rings().remove(0), network.edges());
    let (from, to) = (ring[0], ring[6]);
    network.flood(to);
    let mut hops_after = |seconds: u64, bytes_per_second: usize| {
        for _ in 0..10 * seconds {
            let frame = network.send(from, to, bytes_per_second / 10);
            network.run_for(100);
            network.drain();
            assert_eq!(network.copies(frame)[to], 1, "no frame is lost to a change of route");
        }
        network.route(from, to).unwrap().len() - 1
    };
    assert!(hops_after(5, 20_000) > 1);
    assert_eq!(hops_after(3, 400_000), 1);
    assert_eq!(hops_after(30, 20_000), 1);
    assert!(hops_after(15, 1000) > 1);
    network.settle();
    assert_eq!(network.edges(), at_rest);
}

#[test]
fn a_node_with_on_demand_links_off_declines_them() {
    let mut network = settled(1, Conditions::WAN, &[shape(1, 0); 12]);
    let ring = network.rings().remove(0);
    network.tune(ring[6], Tuning { demand_up: 0, ..shape(1, 0) });
    network.flood(ring[6]);
    let calls = network.calls();
    for _ in 0..500 {
        network.send(ring[0], ring[6], 60_000);
        network.run_for(20);
    }
    assert_eq!((network.calls() - calls, links_of(&network, ring[0], Role::OnDemand)), (1, 0));
    assert_all_reach_each_other(&mut network);
}

#[test]
fn links_and_upkeep_grow_as_the_logarithm_of_the_size() {
    let (small, large) = (measure::upkeep(1, 32), measure::upkeep(1, 256));
    assert!(small.links < large.links && large.links <= 4.0 + 2.0 * 8.0, "{small:?} {large:?}");
    assert!(large.bytes_per_second < 2.0 * small.bytes_per_second, "{small:?} {large:?}");
}

#[test]
fn the_ring_spreads_flows_over_more_links_than_a_spanning_tree() {
    let measure::BesideTree { ring, tree, .. } = measure::beside_tree(1, 48, None, 100);
    assert!(tree.links_used < 48 && ring.links_used > 48, "{ring:?} {tree:?}");
    assert!(ring.hops.mean < tree.hops.mean && ring.busiest_link < tree.busiest_link);
}
