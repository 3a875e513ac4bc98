//! Bounded Flood, and what it teaches.

use vswitch_overlay::Tuning;
use vswitch_sim::{Conditions, Network};

use crate::{
    assert_all_reach_each_other, assert_floods_reach_everyone_once, assert_nothing_was_malformed,
    seeds, settled, shape,
};

fn any_tuning(rng: &mut fastrand::Rng) -> Tuning {
    let long_links = rng.bool().then(|| rng.usize(0..7));
    Tuning { successors: rng.usize(1..5), long_links, ..Tuning::default() }
}

#[test]
fn on_a_settled_ring_of_any_size_and_shape_a_flood_reaches_every_node_once() {
    for seed in seeds(24) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let nodes = if seed < 6 { seed as usize + 1 } else { rng.usize(7..60) };
        let tunings: Vec<_> = (0..nodes).map(|_| any_tuning(&mut rng)).collect();
        let mut network = settled(seed, Conditions::LOSSY, &tunings);
        network.set_conditions(Conditions::WAN);
        assert_floods_reach_everyone_once(&mut network);
        assert_all_reach_each_other(&mut network);
    }
}

/// One crash, restart, arrival, departure, partition or change of shape. The founder stays.
fn disturb(network: &mut Network, rng: &mut fastrand::Rng, crashed: &mut Vec<usize>) {
    let members = network.members();
    let victim = rng.choice(members[1..].iter().copied());
    match (rng.u8(..10), victim) {
        (0 | 1, Some(victim)) => {
            network.crash(victim);
            crashed.push(victim);
        }
        (2 | 3, _) => crashed.pop().into_iter().for_each(|machine| network.restart(machine)),
        (4, Some(victim)) => network.restart(victim),
        (5, Some(victim)) => network.tune(victim, any_tuning(rng)),
        (6, Some(victim)) if victim % 2 == 0 => network.leave(victim),
        (7, _) => {
            network.partition(&members.into_iter().filter(|_| rng.bool()).collect::<Vec<_>>());
        }
        (8, _) => network.heal(),
        _ => {
            let token = network.invite(0, 1).unwrap();
            network.start_joining(&token, victim.unwrap_or(0), any_tuning(rng));
        }
    }
}

#[test]
fn under_churn_a_flood_never_reaches_a_node_twice_and_always_ends() {
    for seed in seeds(8) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let tunings: Vec<_> = (0..20).map(|_| any_tuning(&mut rng)).collect();
        let mut network = Network::quick_start(seed, Conditions::LOSSY, &tunings);
        let (mut floods, mut crashed) = (Vec::new(), Vec::new());
        for _ in 0..50 {
            disturb(&mut network, &mut rng, &mut crashed);
            for _ in 0..rng.u8(1..20) {
                let from = rng.choice(network.members()).unwrap();
                floods.push((from, network.broadcast(from)));
                network.run_for(rng.u64(..150));
            }
        }
        network.drain();
        let mut delivered = 0;
        for &(from, frame) in &floods {
            let copies = network.copies(frame);
            assert!(copies[from] == 0 && copies.iter().all(|&copies| copies <= 1), "{copies:?}");
            delivered += copies.iter().sum::<usize>();
        }
        assert!(delivered > floods.len(), "the floods went nowhere");

        network.heal();
        network.set_conditions(Conditions::WAN);
        crashed.into_iter().for_each(|machine| network.restart(machine));
        network.settle();
        assert_floods_reach_everyone_once(&mut network);
        assert_nothing_was_malformed(&network);
    }
}

#[test]
fn unknown_unicast_is_flooded_and_the_answer_is_not() {
    let mut network = settled(1, Conditions::WAN, &[shape(2, 2); 20]);
    let question = network.send(3, 11, 100);
    network.drain();
    let answer = network.send(11, 3, 100);
    network.drain();
    assert_eq!(network.copies(question).iter().sum::<usize>(), 19);
    assert_eq!(network.copies(answer).iter().sum::<usize>(), 1);
    assert_eq!(network.copies(answer)[3], 1);
}

#[test]
fn a_new_neighbour_is_told_the_hosts_without_a_flood() {
    let mut network = settled(1, Conditions::WAN, &[shape(2, 0); 8]);
    let (speaker, neighbour) = (0, network.neighbours(0)[0]);
    network.flood(speaker);
    network.restart(neighbour);
    network.settle();
    let frame = network.send(neighbour, speaker, 100);
    network.drain();
    assert_eq!(network.copies(frame), [1, 0, 0, 0, 0, 0, 0, 0]);
}
