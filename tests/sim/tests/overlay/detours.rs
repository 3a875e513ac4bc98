//! What `delay` and `race` find that `mesh` does not.

use vswitch_overlay::membership::{Charter, Routing};
use vswitch_sim::measure::{Internet, route_changes};
use vswitch_sim::{Conditions, Network, Stretch};

use crate::seeds;

const DIRECT: &[usize] = &[0, 1];
const DETOUR: &[usize] = &[0, 2, 1];

/// Three nodes that are a millisecond apart.
fn triangle(seed: u64, charter: Charter) -> Network {
    let mut network = Network::chartered(seed, Conditions::LAN, 3, charter);
    network.settle();
    network.run_for(10_000 + 137 * seed);
    network
}

/// How long it takes for the route from 0 to 1 to be this, if that is under `limit_ms`.
fn takes(network: &mut Network, route: &[usize], limit_ms: u64) -> Option<u64> {
    network.run_until(limit_ms, |network| network.route(0, 1).as_deref() == Some(route))
}

#[test]
fn delay_and_race_go_round_a_slow_path_within_10_s_and_come_back_and_mesh_does_not() {
    for seed in seeds(5) {
        for routing in [Routing::Mesh, Routing::Delay, Routing::Race] {
            let mut network = triangle(seed, Charter::with_routing(routing));
            network.set_path(0, 1, Stretch::of(40));
            let took = takes(&mut network, DETOUR, 10_000);
            assert_eq!(took.is_some(), routing != Routing::Mesh, "{routing}");
            network.set_path(0, 1, Stretch::of(1));
            assert!(takes(&mut network, DIRECT, 30_000).is_some(), "{routing}");
        }
    }
}

#[test]
fn race_goes_round_only_in_the_direction_that_is_slow() {
    for seed in seeds(5) {
        let mut network = triangle(seed, Charter::with_routing(Routing::Race));
        network.set_stretch(0, 1, Stretch::of(40));
        assert!(takes(&mut network, DETOUR, 10_000).is_some());
        assert_eq!(network.run_until(60_000, |it| it.route(1, 0) != Some(vec![1, 0])), None);
        assert_eq!(network.route(0, 1).unwrap(), DETOUR);
    }
}

#[test]
fn a_path_that_goes_dark_is_left_within_2_s_even_if_only_one_way_does() {
    for seed in seeds(6) {
        for routing in [Routing::Mesh, Routing::Delay, Routing::Race] {
            let mut network = triangle(seed, Charter::with_routing(routing));
            let dark = Stretch { is_dark: true, ..Stretch::of(1) };
            if seed % 2 == 0 {
                network.set_path(0, 1, dark)
            } else {
                network.set_stretch(0, 1, dark)
            }
            network.run_for(2000);
            for _ in 0..100 {
                assert_eq!(network.ping(&[(0, 1)]), [Some(2)], "{routing}");
                network.run_for(100);
            }
        }
    }
}

#[test]
fn delay_goes_round_a_path_that_loses_packets() {
    for seed in seeds(3) {
        let mut network = triangle(seed, Charter::with_routing(Routing::Delay));
        network.set_path(0, 1, Stretch { loss: 0.1, ..Stretch::of(1) });
        assert!(takes(&mut network, DETOUR, 30_000).is_some());
    }
}

#[test]
fn between_equal_paths_with_jitter_a_route_changes_at_most_twice_in_ten_minutes() {
    for seed in seeds(4) {
        for routing in [Routing::Delay, Routing::Race] {
            let changes = [false, true].map(|both| route_changes(seed, routing, both));
            assert!(changes.iter().all(|&count| count <= 2), "{routing}: {changes:?}");
        }
    }
}

#[test]
fn a_race_follows_its_settings() {
    let time_with = |change: fn(&mut Charter)| {
        let mut charter = Charter::with_routing(Routing::Race);
        change(&mut charter);
        let mut network = triangle(1, charter);
        network.set_path(0, 1, Stretch::of(40));
        takes(&mut network, DETOUR, 60_000)
    };
    let usual = time_with(|_| {}).unwrap();
    assert!(time_with(|it| it.race_alpha = 900).unwrap() < usual / 2);
    assert!(time_with(|it| it.race_period_ms = Some(100)).unwrap() < usual / 2);
    // Of two runners, the second has only twice the rank of the first.
    assert_eq!(time_with(|it| it.race_beta = 2100), None);
}

#[test]
fn racing_a_few_relays_at_a_time_finds_the_one_good_relay_among_many() {
    for seed in seeds(2) {
        let slow = Conditions { delay_ms: (40, 40), loss: 0.0 };
        let mut network = Network::chartered(seed, slow, 16, Charter::with_routing(Routing::Race));
        (0..2).for_each(|end| network.set_path(end, 2, Stretch::of(1)));
        network.run_for(2000);
        assert!(takes(&mut network, DETOUR, 600_000).is_some());
        assert_eq!(takes(&mut network, DIRECT, 60_000), None);
    }
}

#[test]
fn delay_comes_within_5_percent_of_the_best_mean_and_mesh_is_plain_ip() {
    for seed in seeds(2) {
        let internet = Internet::new(seed, 16);
        let sum = |delays: Vec<u64>| delays.iter().sum::<u64>() as f64;
        assert!(sum(internet.by(Routing::Delay, 30_000)) <= 1.05 * sum(internet.at_best()));
        assert!(sum(internet.at_best()) < 0.97 * sum(internet.by_ip()));
        assert_eq!(internet.by(Routing::Mesh, 5000), internet.by_ip());
    }
}

#[test]
fn delay_broadcasts_along_the_tree_of_least_delay() {
    let slow = Conditions { delay_ms: (200, 200), loss: 0.0 };
    let mut network = Network::chartered(1, slow, 6, Charter::with_routing(Routing::Delay));
    (0..5).for_each(|machine| network.set_path(machine, machine + 1, Stretch::of(2)));
    network.run_for(20_000);
    let frame = network.broadcast(0);
    assert_eq!((network.drain(), network.copies(frame)), (10, vec![0, 1, 1, 1, 1, 1]));
}
