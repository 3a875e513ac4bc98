//! Links that serve locators, on the ring and for an outside control plane.

use vswitch_overlay::{Plan, Weighted};
use vswitch_sim::{Conditions, Network};

use crate::{
    assert_all_reach_each_other, assert_floods_reach_everyone_once, assert_nothing_was_malformed,
    seeds, settled, shape,
};

fn plain<A>(address: A) -> Weighted<A> {
    Weighted { address, weight: 1 }
}

#[test]
fn flows_take_a_nodes_live_locator_and_not_its_dead_one() {
    for seed in seeds(4) {
        let mut network = settled(seed, Conditions::WAN, &[shape(2, 1); 10]);
        let locators = vec![plain(network.address(4).ip()), plain([192, 0, 2, 1].into())];
        network.plan(4, 0, Plan { locators, ..Plan::default() });
        network.settle();
        network.restart(4);
        network.settle();
        for neighbour in network.neighbours(4) {
            let overlay = network.overlay(neighbour);
            let ring = overlay.adjacencies().find(|link| link.peer == network.id(4)).unwrap();
            let locator = overlay.applications()[0].lib.pick(ring.peer, 0).unwrap();
            assert!(locator.address == network.address(4) && locator.link != ring.link);
        }
        assert_all_reach_each_other(&mut network);
        assert_floods_reach_everyone_once(&mut network);

        network.plan(4, 0, Plan::default());
        network.settle();
        assert_eq!(network.overlay(4).links().count(), network.neighbours(4).len());
        assert_nothing_was_malformed(&network);
    }
}

/// Makes application 1 a line through machines 0 to `last`.
fn plan_line(network: &mut Network, last: usize) {
    for machine in 0..=last {
        let mut plan = Plan::default();
        for other in (0..=last).filter(|&other| other != machine) {
            let next = if other < machine { machine - 1 } else { machine + 1 };
            plan.nodes.insert(network.id(next), vec![plain(network.address(next))]);
            plan.routes.insert((network.id(other), network.id(next)));
        }
        network.plan(machine, 1, plan);
    }
}

#[test]
fn an_outside_control_planes_routes_work_beside_the_ring_and_outlast_a_restart() {
    for seed in seeds(4) {
        let mut network = settled(seed, Conditions::WAN, &[shape(1, 0); 10]);
        plan_line(&mut network, 4);
        network.settle();
        assert_eq!(network.ping_in(1, &[(0, 4), (3, 1), (0, 5)]), [Some(4), Some(2), None]);
        network.crash(2);
        network.settle();
        assert_eq!(network.ping_in(1, &[(0, 4), (0, 1)]), [None, Some(1)]);
        network.restart(2);
        network.settle();
        assert_eq!(network.ping_in(1, &[(0, 4)]), [Some(4)]);
        assert_all_reach_each_other(&mut network);
    }
}
