//! Trails, circuits and the choice of paths.

use vswitch_link::NodeId;

use super::world::*;
use crate::*;

/// Sends a packet of one flow to site 2 every 10 ms, and counts those that were steered and those that were not.
fn stream(world: &mut World, ms: u64) -> (usize, usize) {
    for _ in 0..ms / 10 {
        world.send(vec![datagram((ip(0, 100), 1).into(), (ip(2, 100), 2).into())]);
        world.run_for(10);
    }
    world.run_for(200);
    world.tally()
}

#[test]
fn a_policy_has_its_whole_path_or_none_and_says_what_it_waits_for() {
    let mut world = World::new(1, 4);
    world.places[3].running = None;
    world.put(1, policy(Route::Fixed(path(&[0, 1, 3, 2]))));
    assert_eq!(stream(&mut world, 2000), (0, 200));
    assert_eq!(world.standing(1).reason.unwrap(), "s3 does not answer");
    world.restart(3);
    world.delays.insert((1, 3), None);
    assert_eq!(stream(&mut world, 2000), (0, 200));
    assert!(world.standing(1).reason.unwrap().contains("do not arrive"));
    world.delays.clear();
    world.run_for(1500);
    assert_eq!(stream(&mut world, 1000), (100, 0));
}

#[test]
fn flows_fall_back_within_2_s_when_a_pop_dies_and_return_when_it_is_back() {
    for (seed, site) in (0..).zip([1, 2, 1, 2]) {
        let mut world = World::new(seed, 3);
        world.put(1, policy(Route::Fixed(path(&[0, 1, 2]))));
        world.run_for(1000 + 70 * seed);
        assert_eq!(stream(&mut world, 1000), (100, 0));
        world.places[site].running = None;
        world.run_for(1600);
        assert_eq!(world.standing(1).state, State::Waiting);
        world.run_for(200_000 * (seed / 2));
        world.restart(site);
        world.run_for(2000);
        assert_eq!(stream(&mut world, 1000), (100, 0));
    }
}

#[test]
fn a_change_of_path_loses_and_holds_no_packet() {
    let mut world = World::new(1, 4);
    for sites in [&[0, 1, 2][..], &[0, 3, 2], &[0, 2], &[0, 3, 1, 2], &[0, 1, 2]] {
        world.put(1, policy(Route::Fixed(path(sites))));
        if world.now_ms == 0 {
            world.run_for(1000);
        }
        assert_eq!(stream(&mut world, 5000), (500, 0));
        assert_eq!((world.standing(1).pops, world.standing(1).flows), (path(sites), 1));
    }
}

#[test]
fn thousands_of_policies_find_labels_after_a_restart_and_leave_nothing_behind() {
    let mut world = World::new(1, 3);
    for port in 1..=10_000 {
        let mut policy = policy(Route::Fixed(path(&[0, 1, 2])));
        policy.selector.ports[1] = Some(port);
        world.places[0].policies.insert(port.into(), policy.into());
    }
    for site in [0, 0, 1, 2] {
        world.restart(site);
        world.run_for(5000);
        assert!((1..=10_000).all(|number| world.pop(0).is_in_force(number)), "after {site}");
        world.send(
            (1..=10_000)
                .map(|port| datagram((ip(0, 9), 1).into(), (ip(2, 9), port).into()))
                .collect(),
        );
        world.run_for(100);
        assert_eq!(world.tally(), (10_000, 0));
    }
    world.places[0].policies.clear();
    world.configure(0);
    world.run_for(5000);
    assert!(
        (0..3)
            .all(|site| world.pop(site).tables().hops.is_empty()
                && world.pop(site).paths().is_empty())
    );
}

#[test]
fn a_measurement_gives_the_delay_of_the_path_and_the_ceiling_of_a_wide_one() {
    let mut world = World::new(1, 3);
    world.delays.insert((1, 2), Some(30));
    let (way, terms) = (Way { pops: path(&[0, 1, 2]), family: Family::V4 }, Terms::USUAL);
    world.pop(0).measure(way, Terms { ceiling: Some(20_000_000), ..terms }).unwrap();
    world.run_for(5000);
    let [News::Measured { outcome: Ok(figures), .. }] = world.places[0].news[..] else { panic!() };
    assert_eq!((figures.delay_ms, figures.jitter_ms, figures.loss), (Some(35.0), Some(0.0), 0.0));
    assert!((19e6..21e6).contains(&figures.throughput.unwrap()), "{figures:?}");
}

#[test]
fn auto_takes_the_best_path_leaves_a_dark_one_at_once_and_does_not_flap() {
    let mut world = World::new(1, 4);
    world.delays.extend([((0, 2), Some(60)), ((0, 3), Some(20))]);
    world.put(1, policy(Route::Auto(NodeId(2), Metric::Delay)));
    world.run_for(6000);
    assert_eq!(world.standing(1).pops, path(&[0, 1, 2]));
    world.delays.insert((1, 2), None);
    world.run_for(2000);
    assert_eq!(world.standing(1).pops, path(&[0, 3, 2]));

    world.places[0].news.clear();
    for second in 0..120 {
        world.delays.insert((1, 2), Some(if second % 2 == 0 { 16 } else { 24 }));
        assert_eq!(stream(&mut world, 800), (80, 0));
    }
    assert_eq!(world.places[0].news, []);
}
