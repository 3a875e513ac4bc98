//! Crashes, partitions and clones.

use vswitch_overlay::{Standing, Tuning};
use vswitch_sim::{Conditions, Network, measure};

use crate::{
    assert_all_reach_each_other, assert_floods_reach_everyone_once, assert_nothing_was_malformed,
    grown, seeds, settled, shape,
};

#[test]
fn when_4_of_24_are_killed_with_the_founder_the_others_reach_each_other_within_5_s() {
    for seed in seeds(10) {
        let mut network = match seed {
            0 => grown(seed, Conditions::WAN, 24),
            _ => settled(seed, Conditions::WAN, &[Tuning::default(); 24]),
        };
        // Four in a row are the hardest case, since they are more than any node's successors.
        let mut ring = network.rings().remove(0);
        let founder = ring.iter().position(|&machine| machine == 0).unwrap();
        ring.rotate_left(founder);
        let killed = if seed % 2 == 0 { &ring[..4] } else { &[0, 1, 2, 3] };
        killed.iter().for_each(|&machine| network.crash(machine));
        network.run_for(5000);
        assert_all_reach_each_other(&mut network);
        assert_floods_reach_everyone_once(&mut network);
    }
}

#[test]
fn partitions_work_alone_and_merge_again() {
    for seed in seeds(9) {
        let mut network = settled(seed, Conditions::WAN, &[Tuning::default(); 24]);
        let ring = network.rings().remove(0);
        let island = match seed % 3 {
            0 => ring[..12].to_vec(),
            1 => ring.iter().copied().step_by(2).collect(),
            _ => vec![ring[0], ring[11]],
        };
        network.partition(&island);
        network.run_until(10_000, Network::is_whole).expect("each side closes its ring");
        network.run_for(seed * 20_000);
        network.settle();
        assert_all_reach_each_other(&mut network);
        assert_floods_reach_everyone_once(&mut network);

        network.heal();
        network.run_until(10_000, Network::is_whole).expect("the sides merge");
        network.settle();
        assert_all_reach_each_other(&mut network);
        assert_floods_reach_everyone_once(&mut network);
    }
}

#[test]
fn a_short_outage_costs_no_link() {
    let mut network = settled(1, Conditions::WAN, &[Tuning::default(); 12]);
    let changes = network.link_changes().len();
    network.partition(&[0, 1, 2]);
    network.run_for(1000);
    network.heal();
    network.settle();
    assert_eq!(network.link_changes().len(), changes);
}

#[test]
fn a_node_that_restarts_is_back_within_2_s_and_is_no_clone() {
    for seed in seeds(8) {
        let mut network = settled(seed, Conditions::WAN, &[Tuning::default(); 16]);
        network.restart(5);
        network.run_until(2000, Network::is_whole).expect("it is back");
        network.settle();
        assert!(!network.overlay(5).is_cloned(network.now().ms));
        assert_nothing_was_malformed(&network);
    }
}

#[test]
fn a_network_comes_back_after_every_node_was_off() {
    let mut network = grown(1, Conditions::WAN, 10);
    (0..10).for_each(|machine| network.crash(machine));
    for machine in (1..10).rev() {
        network.restart(machine);
        network.run_for(1500);
    }
    network.settle();
    assert_all_reach_each_other(&mut network);
}

#[test]
fn flows_outlast_crashes_on_their_path() {
    let churn = measure::churn(1, 48, 2);
    assert!(churn.lost > 0 && churn.duplicates == 0 && churn.longest_gap_ms <= 3000, "{churn:?}");
}

#[test]
fn both_copies_of_a_cloned_node_report_the_clash_and_the_network_does_not_flap() {
    // On the slowest of these, a link takes longer to make than a node waits before calling the next.
    let distant = Conditions { delay_ms: (20, 120), loss: 0.0 };
    let all = [Conditions::LAN, Conditions::WAN, Conditions::LOSSY, distant];
    for seed in seeds(12) {
        let mut network = settled(seed, all[seed as usize % all.len()], &[shape(2, 2); 20]);
        let copy = network.clone_machine(7);
        network.restart(copy);
        network.tune(copy, shape(1 + seed as usize % 5, 2));
        network.run_for(15_000);
        let changes = network.link_changes().len();
        let roster = network.overlay(0).roster().digest();
        let lapse = network.run_until(120_000, |network| {
            [7, copy].iter().any(|&machine| !network.overlay(machine).is_cloned(network.now().ms))
                || network.overlay(7).standing() != Standing::Member
        });
        assert_eq!(lapse, None);
        assert_eq!(network.link_changes()[changes..], []);
        assert_eq!(network.overlay(0).roster().digest(), roster);
        assert!((0..20).all(|from| network.route(from, 7).is_some()));
        assert_nothing_was_malformed(&network);
    }
}

#[test]
fn the_copy_takes_over_when_the_original_is_gone() {
    let mut network = settled(1, Conditions::WAN, &[Tuning::default(); 12]);
    let copy = network.clone_machine(7);
    network.restart(copy);
    network.run_for(5000);
    assert_eq!(network.overlay(copy).standing(), Standing::StoodDown);
    network.crash(7);
    network.run_for(40_000);
    network.settle();
    assert!(network.members().contains(&copy));
    assert!(!network.overlay(copy).is_cloned(network.now().ms));
    assert_all_reach_each_other(&mut network);
}

#[test]
fn of_two_copies_that_start_together_one_keeps_the_identity() {
    for seed in seeds(16) {
        let mut network = settled(seed, Conditions::WAN, &[shape(2, 2); 16]);
        let copy = network.clone_machine(7);
        network.restart(7);
        network.restart(copy);
        network.run_for(30_000);
        let changes = network.link_changes().len();
        network.run_for(60_000);
        assert_eq!(network.link_changes()[changes..], []);
        let reached = |to| (0..7).all(|from| network.route(from, to).is_some());
        assert!(reached(7) != reached(copy));
    }
}
