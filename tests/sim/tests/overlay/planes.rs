//! What holds for every routing.

use std::collections::BTreeSet;
use std::time::Duration;

use serde_json::json;
use vswitch_link::Sounding;
use vswitch_overlay::membership::{AdminError, Charter, Routing};
use vswitch_relay::Message;
use vswitch_sim::{Conditions, Network, Stretch};

use crate::{
    assert_all_reach_each_other, assert_floods_reach_everyone_once, assert_nothing_was_malformed,
    chartered, routed, seeds,
};

/// Each routing with each seed.
fn cases(usual: u64) -> impl Iterator<Item = (Routing, u64)> {
    let with_seeds = move |routing| {
        println!("routing {routing}");
        seeds(usual).map(move |seed| (routing, seed))
    };
    Routing::ALL.into_iter().flat_map(with_seeds)
}

#[track_caller]
fn assert_is_sound(network: &mut Network, routing: Routing) {
    for (from, to) in network.pairs() {
        let route = network.route(from, to).unwrap_or_else(|| panic!("{from} cannot reach {to}"));
        assert_eq!(BTreeSet::from_iter(&route).len(), route.len(), "{route:?} loops");
        // The ring would stand in for a plane that had no route, and hide that.
        let mut all = network.overlay(from).applications().iter();
        let own = all.find(|it| it.number == routing.application()).unwrap();
        let first = own.rib.stops(network.id(to)).first().copied().unwrap_or(network.id(to));
        assert!(!own.rib.next_hops(first).is_empty(), "{routing} has no way from {from} to {to}");
    }
    assert_all_reach_each_other(network);
    assert_floods_reach_everyone_once(network);
}

#[test]
fn once_settled_all_pairs_are_connected_no_route_loops_and_a_broadcast_arrives_once() {
    for (routing, seed) in cases(6) {
        let mut network = routed(seed, [2, 3, 5, 9, 14, 20][seed as usize % 6], routing);
        network.run_for(5000);
        assert_is_sound(&mut network, routing);
        assert_nothing_was_malformed(&network);
    }
}

#[test]
fn the_same_holds_after_crashes_a_partition_and_its_end() {
    for (routing, seed) in cases(3) {
        let mut network = routed(seed, 12, routing);
        let ring = network.rings().remove(0);
        [ring[11], ring[seed as usize % 11]].into_iter().for_each(|it| network.crash(it));
        network.settle();
        assert_is_sound(&mut network, routing);

        network.partition(&[0, 1, 2, 3, 4]);
        network.settle();
        assert_is_sound(&mut network, routing);

        network.heal();
        network.restart(ring[11]);
        network.run_for(30_000);
        network.settle();
        assert_is_sound(&mut network, routing);
        assert_nothing_was_malformed(&network);
    }
}

#[test]
fn members_that_cannot_link_with_each_other_still_reach_each_other() {
    for (routing, seed) in cases(4).filter(|case| case.0.is_full_mesh()) {
        let charter = Charter::with_routing(routing);
        let mut network = Network::chartered(seed, Conditions::WAN, 8, charter);
        for (one, other) in [(0, 1), (0, 2), (3, 4), (5, 7)] {
            network.set_path(one, other, Stretch { is_dark: true, ..Stretch::of(10) });
        }
        network.run_for(20_000);
        assert_is_sound(&mut network, routing);
    }
}

#[test]
fn late_lost_and_repeated_probes_leave_no_black_hole() {
    for (routing, seed) in cases(3) {
        let mut network = routed(seed, 8, routing);
        network.set_conditions(Conditions { loss: 0.2, ..Conditions::WAN });
        network.set_mischief(0.2);
        for _ in 0..60 {
            network.run_for(1000);
            assert!(network.pairs().iter().all(|&(from, to)| network.route(from, to).is_some()));
        }
        network.set_conditions(Conditions::WAN);
        network.set_mischief(0.0);
        network.run_for(10_000);
        assert_is_sound(&mut network, routing);
        assert_nothing_was_malformed(&network);
    }
}

#[test]
fn a_member_that_measures_nonsense_costs_no_frame() {
    for seed in seeds(4) {
        let (mut network, mut rng) =
            (routed(seed, 8, Routing::Delay), fastrand::Rng::with_seed(seed));
        for _ in 0..30 {
            for to in network.neighbours(0) {
                let rtt = rng.choice([Duration::ZERO, Duration::from_secs(9), Duration::MAX]);
                let sounding = Sounding::Echo { rtt: rtt.unwrap(), lost: rng.u8(..) };
                (0..8).for_each(|_| network.mislead(0, to, sounding));
            }
            assert_is_sound(&mut network, Routing::Delay);
        }
    }
}

/// The others then draw different trees, so a broadcast may come more than once.
#[test]
fn a_member_that_tells_each_other_something_else_leaves_no_black_hole() {
    const LIAR: usize = 0;
    for (routing, seed) in cases(4) {
        let (mut network, mut rng) = (routed(seed, 8, routing), fastrand::Rng::with_seed(seed));
        let ids: Vec<_> = (0..8).map(|machine| network.id(machine)).collect();
        for _ in 0..40 {
            for to in network.neighbours(LIAR) {
                let mut number = || rng.choice([0, 1, 1, 7000, u32::MAX]).unwrap();
                let named = ids.iter().map(ToString::to_string).chain(["0".repeat(16)]);
                let links: serde_json::Map<_, _> =
                    named.map(|id| (id, json!([number(), number(), number() % 256]))).collect();
                let of = ids[if rng.bool() { LIAR } else { rng.usize(..8) }];
                let note = json!({"note": {"links": {"of": of, "links": links}}});
                network.send_message(LIAR, to, note.to_string().as_bytes());

                // A race's probe or verdict, about any path, with any round or rank.
                let path = ids[rng.usize(..8)].0.to_be_bytes();
                let bytes = [&[rng.u8(..3)][..], &path, &rng.u32(..).to_be_bytes()].concat();
                let (application, stops) = (Routing::Race.application(), Default::default());
                network.post(LIAR, &Message { application, to: ids[to], stops, bytes });
            }
            network.run_for(500);
            assert_all_reach_each_other(&mut network);
        }
        assert_nothing_was_malformed(&network);
        network.run_for(10_000);
        assert_all_reach_each_other(&mut network);
        for from in 0..8 {
            let copies = network.flood(from);
            assert!((0..8).all(|to| (copies[to] > 0) == (to != from)), "{copies:?}");
        }
    }
}

#[test]
fn no_frame_is_lost_or_repeated_while_the_routing_changes() {
    for seed in seeds(2) {
        let mut network = routed(seed, 10, Routing::Ring);
        assert_floods_reach_everyone_once(&mut network);
        let (mut rng, mut order) = (fastrand::Rng::with_seed(seed), Routing::ALL.repeat(2));
        rng.shuffle(&mut order);
        for routing in order {
            network.enact(0, Charter::with_routing(routing)).unwrap();
            let mut frames = Vec::new();
            for _ in 0..600 {
                let from = rng.usize(..10);
                let to = (from + rng.usize(1..10)) % 10;
                frames.push((network.send(from, to, 100), to));
                network.run_for(20);
            }
            network.drain();
            let wrong = frames.iter().position(|&(frame, to)| network.copies(frame)[to] != 1);
            assert_eq!(wrong, None, "on the way to {routing}");
            assert!((0..10).all(|it| network.overlay(it).choice().usual == routing.application()));
        }
    }
}

#[test]
fn a_full_mesh_s_links_go_when_the_routing_does() {
    let mut network = routed(1, 24, Routing::Mesh);
    assert_eq!(network.edges().len(), 24 * 23 / 2);
    network.enact(0, Charter::default()).unwrap();
    network.run_for(10_000);
    network.settle();
    assert!(network.edges().len() <= 24 * 7);
    assert!((0..24).all(|it| network.overlay(it).sounding_period().is_none()));
}

#[test]
fn all_routings_run_at_once_for_different_vnis() {
    let vni_routing = (1..).zip(Routing::ALL).collect();
    let mut network = chartered(1, 8, Charter { vni_routing, ..Charter::default() });
    network.set_path(0, 1, Stretch::of(300));
    network.run_for(20_000);
    let mut hops = |routing: Routing| network.ping_in(routing.application(), &[(0, 1)])[0].unwrap();
    assert_eq!(hops(Routing::Mesh), 1);
    assert!(hops(Routing::Delay) > 1 && hops(Routing::Race) == 2 && hops(Routing::Chord) > 0);
}

#[test]
fn the_reflector_is_the_highest_id_and_is_replaced_when_it_dies() {
    for seed in seeds(4) {
        let mut network = routed(seed, 8, Routing::Mesh);
        for &highest in network.rings().remove(0).iter().rev().take(3) {
            let (id, members) = (network.id(highest), network.members());
            assert!(members.iter().all(|&it| network.overlay(it).reflector() == Some(id)));
            // With every other way slow, only a broadcast through the reflector ends soon.
            for (from, to) in network.pairs() {
                let delay_ms = if from == highest || to == highest { 5 } else { 100 };
                network.set_stretch(from, to, Stretch::of(delay_ms));
            }
            network.broadcast(*members.iter().find(|&&it| it != highest).unwrap());
            assert_eq!(network.drain(), 10);
            network.crash(highest);
            network.run_for(2000);
            assert_floods_reach_everyone_once(&mut network);
            network.settle();
        }
    }
}

#[test]
fn the_ring_routes_for_a_full_mesh_that_the_cap_on_links_forbids() {
    let charter = Charter { max_links: Some(6), ..Charter::with_routing(Routing::Delay) };
    let mut network = chartered(1, 12, charter);
    assert_eq!(network.overlay(3).in_force(Routing::Delay), Routing::Ring);
    assert!((0..12).all(|machine| network.neighbours(machine).len() <= 6));
    assert_is_sound(&mut network, Routing::Ring);
}

#[test]
fn only_an_admin_s_settings_count_and_they_outlast_it_and_reach_those_who_were_away() {
    let mut network = routed(1, 6, Routing::Ring);
    let mesh = Charter::with_routing(Routing::Mesh);
    assert!(matches!(network.enact(3, mesh.clone()), Err(AdminError::Identity(_))));
    network.appoint(0, 3).unwrap();
    network.crash(5);
    network.settle();
    network.enact(3, mesh.clone()).unwrap();
    network.settle();
    network.crash(3);
    network.restart(5);
    network.settle();
    assert!(network.members().iter().all(|&it| *network.overlay(it).roster().charter() == mesh));

    network.revoke(0, 3).unwrap();
    network.settle();
    let token = network.invite(0, 1).unwrap();
    network.join(&token, 0, Default::default()).unwrap();
    network.settle();
    assert!(network.members().iter().all(|&it| *network.overlay(it).roster().charter() == mesh));
}

#[test]
fn a_full_mesh_is_made_a_few_links_at_a_time_and_absent_members_do_not_stop_it() {
    let mut network = routed(1, 30, Routing::Ring);
    (24..30).for_each(|machine| network.crash(machine));
    network.run_for(10_000);
    let calls = network.calls();
    network.enact(0, Charter::with_routing(Routing::Mesh)).unwrap();
    network.run_for(150);
    assert!(network.calls() - calls < 24 * 5);
    assert!(network.run_until(20_000, |network| network.edges().len() == 24 * 23 / 2).is_some());
}
