//! What would take a real network minutes, or needs an attacker on the path.

mod rig;

use rig::*;
use vswitch_link::Route;
use vswitch_nat::Obstacle;

#[test]
fn one_router_between_two_nats_is_enough_for_the_first_round() {
    for middle in [1, 2, 5, 12] {
        let mut rig = Rig::new(middle);
        rig.run(0.5);
        assert_eq!(rig.are_direct(), [true; 2], "{middle}");
        assert_eq!(rig.nodes[A].courses.last().unwrap().route, Route::to(outside(B)));
    }
}

#[test]
fn adjacent_nats_meet_once_the_entry_of_the_first_probe_has_lapsed() {
    let mut rig = Rig::new(0);
    rig.run(20.0);
    assert_eq!(rig.are_direct(), [false; 2]);
    rig.run(35.0);
    assert_eq!(rig.are_direct(), [true; 2]);
}

#[test]
fn both_ends_know_a_path_that_takes_only_small_packets() {
    let mut rig = Rig::new(1);
    rig.run_with(2.0, |flying| {
        flying.retain(|it| it.bytes.len() < 600 || [it.from, it.to].contains(&outside(P)))
    });
    for node in &rig.nodes[A..] {
        assert_eq!(node.links.obstacle(node.far_link.unwrap()), Some(Obstacle::Narrow));
    }
}

#[test]
fn ten_percent_loss_for_ten_minutes_costs_no_link_and_hardly_a_move() {
    let (mut rig, mut chance) = (Rig::new(1), fastrand::Rng::with_seed(1));
    rig.run(1.0);
    rig.run_with(600.0, |flying| flying.retain(|_| chance.f64() > 0.1));
    for node in &rig.nodes[A..] {
        assert!(!node.has_lost_a_link && node.courses.len() <= 5, "{:?}", node.courses);
    }
}

#[test]
fn a_path_that_comes_and_goes_is_taken_less_and_less_often() {
    let mut rig = Rig::new(1);
    rig.run(1.0);
    for _ in 0..40 {
        rig.run_with(2.0, |flying| {
            flying.retain(|it| (it.from, it.to) != (outside(A), outside(B)))
        });
        rig.run(3.0);
    }
    for node in &rig.nodes[A..] {
        assert!(!node.has_lost_a_link && node.courses.len() < 24, "{}", node.courses.len());
    }
}

#[test]
fn a_fresh_probe_that_is_raced_from_a_false_address_moves_nothing_and_is_not_amplified() {
    let (mut rig, victim, mut stolen) = (Rig::new(1), ([203, 0, 113, 9], 53).into(), 0);
    rig.run(1.0);
    rig.run_with(20.0, |flying| {
        let is_worth_it = |it: &&Packet| it.bytes[0] == 8 && it.to == outside(P);
        for packet in flying.iter().filter(is_worth_it).cloned().collect::<Vec<_>>() {
            stolen += packet.bytes.len();
            flying.push_front(Packet { from: victim, ..packet });
        }
    });
    let reflected: usize = rig.astray.iter().map(|packet| packet.bytes.len()).sum();
    assert!(0 < reflected && reflected <= stolen, "{reflected} bytes for {stolen}");
    assert!(rig.astray.iter().all(|packet| packet.bytes[0] == 8), "traffic went astray");
    assert!(rig.nodes.iter().all(|node| !node.has_lost_a_link));
}

#[test]
fn a_link_ends_when_nothing_passes_for_two_and_a_half_seconds() {
    let mut rig = Rig::new(1);
    rig.run(5.0);
    rig.run_with(1.4, |flying| flying.clear());
    assert!(rig.nodes.iter().all(|node| !node.has_lost_a_link));
    rig.run_with(1.2, |flying| flying.clear());
    assert!(rig.nodes.iter().all(|node| node.has_lost_a_link));
}
