//! The address service.

use std::collections::BTreeSet;
use std::net::IpAddr;

use vswitch_overlay::membership::{Charter, Routing};
use vswitch_overlay::{KeyNews, LeaseError};
use vswitch_sim::{Conditions, Network};

use crate::{assert_nothing_was_malformed, chartered, seeds};

fn pool(cidr: &str) -> Charter {
    let pool = Some(cidr.parse().unwrap());
    Charter { pool, lease_seconds: 30, ..Charter::with_routing(Routing::Chord) }
}

/// Has each machine seek so many addresses at once, and waits until all searches have ended.
fn take(network: &mut Network, machines: &[usize], each: usize) {
    let (now_ms, before) = (network.now().ms, network.key_news().len());
    for &machine in machines {
        (0..each).for_each(|client| network.seek_lease(machine, &format!("{now_ms}-{client}")));
    }
    let have_ended = |it: &Network| it.key_news().len() >= before + machines.len() * each;
    network.run_until(20_000, have_ended).expect("every search ends");
}

fn denials(network: &Network) -> Vec<LeaseError> {
    let denial = |(_, news): &(usize, KeyNews)| match news {
        KeyNews::Denied { error, .. } => Some(*error),
        _ => None,
    };
    network.key_news().iter().filter_map(denial).collect()
}

fn losses(network: &Network) -> usize {
    network.key_news().iter().filter(|it| matches!(it.1, KeyNews::Lost { .. })).count()
}

#[track_caller]
fn assert_unique(network: &Network, count: usize) {
    let leased = network.leased();
    assert_eq!((leased.len(), BTreeSet::from_iter(&leased).len()), (count, count));
}

#[test]
fn a_pool_is_leased_to_its_last_address_and_none_twice() {
    for seed in seeds(4) {
        let cidr = ["10.9.0.0/23", "fd00::/119"][seed as usize % 2];
        let mut network = chartered(seed, 8, pool(cidr));
        take(&mut network, &[0, 1, 2, 3, 4, 5, 6, 7], 65);
        assert_unique(&network, 510);
        assert_eq!(denials(&network), vec![LeaseError::Exhausted; 10]);
        assert_nothing_was_malformed(&network);
    }
}

#[test]
fn leases_survive_the_loss_of_their_keepers() {
    for seed in seeds(4) {
        let mut network = chartered(seed, 10, pool("10.9.0.0/23"));
        take(&mut network, &[0, 1], 100);
        let first = network.leased();
        (3..10).for_each(|machine| network.crash(machine));
        network.run_for(1000 * seed);
        take(&mut network, &[2], 100);
        (3..10).for_each(|machine| network.restart(machine));
        take(&mut network, &[3, 4], 100);
        network.run_for(20_000);
        assert_unique(&network, 500 - denials(&network).len());
        assert!(first.iter().all(|address| network.leased().contains(address)));
        assert_eq!((losses(&network), denials(&network)), (0, vec![]));
    }
}

#[test]
fn no_address_is_held_twice_while_members_come_and_go_on_a_bad_network() {
    for seed in seeds(3) {
        let charter = Charter { lease_seconds: 600, ..pool("10.9.0.0/22") };
        let (mut network, mut rng) = (chartered(seed, 12, charter), fastrand::Rng::with_seed(seed));
        network.set_conditions(Conditions::LOSSY);
        network.set_mischief(0.02);
        for step in 0..300 {
            let machine = rng.usize(..6);
            (0..3).for_each(|client| network.seek_lease(machine, &format!("{step}-{client}")));
            network.release_lease(rng.usize(..6), &format!("{}-0", rng.usize(..=step)));
            match step % 50 {
                10 => network.crash(6 + step / 50),
                30 => network.restart(6 + step / 50),
                40 => network.restart(machine),
                _ => {}
            }
            network.run_for(300);
            assert_unique(&network, network.leased().len());
        }
        assert!(network.leased().len() > 600 && losses(&network) == 0);
    }
}

#[test]
fn addresses_are_reclaimed_when_given_back_and_when_their_holder_has_gone() {
    let mut network = chartered(1, 5, pool("10.9.0.0/29"));
    network.seek_lease(4, "guest");
    network.run_until(20_000, |it| it.leased().len() == 1).unwrap();
    take(&mut network, &[1, 2], 2);
    take(&mut network, &[3], 2);
    assert_eq!(denials(&network), [LeaseError::Exhausted]);

    network.release_lease(4, "guest");
    network.run_for(1000);
    take(&mut network, &[0], 1);
    assert_unique(&network, 6);

    network.revoke(0, 1).unwrap();
    network.crash(2);
    network.run_for(31_000);
    take(&mut network, &[0], 4);
    assert_unique(&network, 6);

    // One that was away for longer than a lease lasts learns that its addresses are another's.
    network.restart(2);
    network.run_for(15_000);
    assert_unique(&network, 6);
    assert_eq!((losses(&network), denials(&network).len()), (2, 1));
}

#[test]
fn clashes_after_a_partition_are_found_and_repaired() {
    for seed in seeds(4) {
        let mut network = chartered(seed, 8, pool("10.9.0.0/24"));
        network.partition(&[0, 1, 2, 3]);
        network.settle();
        take(&mut network, &[0, 1, 2, 3, 4, 5, 6, 7], 30);
        let clashes = 240 - BTreeSet::from_iter(network.leased()).len();
        assert!(clashes > 0);
        network.heal();
        network.run_for(40_000);
        assert_unique(&network, 240);
        assert!(losses(&network) >= clashes);
    }
}

#[test]
fn leases_follow_the_pool_when_it_moves() {
    let mut network = chartered(1, 4, pool("10.9.0.0/24"));
    take(&mut network, &[1, 2], 10);
    network.enact(0, pool("10.8.0.0/24")).unwrap();
    network.run_for(15_000);
    assert_unique(&network, 20);
    let is_new = |ip: &IpAddr| ip.to_string().starts_with("10.8.0.");
    assert!(network.leased().iter().all(is_new));
}
