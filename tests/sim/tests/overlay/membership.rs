//! Joining, leaving, and what only admins may do.

use std::time::Duration;

use serde_json::json;
use vswitch_link::identity::{NodeKey, Secret};
use vswitch_overlay::membership::{Admission, Fact, Presence, Refusal, Revocation, Statement};
use vswitch_overlay::{Standing, Tuning};
use vswitch_sim::{Conditions, Network};

use crate::{
    assert_all_reach_each_other, assert_floods_reach_everyone_once, assert_nothing_was_malformed,
    grown, seeds, settled,
};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
const HOUR_MS: u64 = 3_600_000;

/// Whether no member counts `machine` as one, or has a link with it.
fn is_shut_out(network: &Network, machine: usize) -> bool {
    let id = network.id(machine);
    network.members().into_iter().map(|member| network.overlay(member)).all(|overlay| {
        overlay.roster().active(id).is_none() && overlay.links().all(|link| link.1 != id)
    })
}

#[test]
fn many_nodes_join_at_once_by_way_of_any_member() {
    for seed in seeds(3) {
        let mut network = grown(seed, Conditions::LOSSY, 4);
        let token = network.invite(0, 20).unwrap();
        (0..20).for_each(|node| _ = network.start_joining(&token, node % 4, Tuning::default()));
        network.settle();
        assert_eq!(network.members().len(), 24);
        assert_eq!(network.join(&token, 9, Tuning::default()), Err(Refusal::Used));
        network.set_conditions(Conditions::WAN);
        assert_floods_reach_everyone_once(&mut network);
        assert_nothing_was_malformed(&network);
    }
}

#[test]
fn a_node_that_has_only_just_joined_is_a_way_in() {
    for seed in seeds(4) {
        let mut network = Network::found(seed, Conditions::WAN, Tuning::default());
        let token = network.invite(0, 16).unwrap();
        for via in 0..16 {
            assert_eq!(network.join(&token, via, Tuning::default()), Ok(via + 1));
        }
        network.settle();
        assert_all_reach_each_other(&mut network);
    }
}

#[test]
fn a_revocation_spreads_cuts_live_links_and_reaches_a_node_that_was_off() {
    for seed in seeds(4) {
        let mut network = grown(seed, Conditions::WAN, 10);
        let revoked = 5;
        let absent = network.neighbours(revoked).into_iter().find(|&other| other != 0).unwrap();
        network.crash(absent);
        network.revoke(0, revoked).unwrap();
        network.run_until(1000, |network| is_shut_out(network, revoked)).expect("it spreads");
        network.settle();
        assert_eq!(network.overlay(revoked).standing(), Standing::Revoked);
        assert_eq!(network.flood(revoked).iter().sum::<usize>(), 0);

        network.crash(0);
        network.restart(absent);
        network.run_until(2000, |network| is_shut_out(network, revoked)).expect("it is heard");
        network.settle();
        assert_floods_reach_everyone_once(&mut network);
        assert_nothing_was_malformed(&network);
    }
}

#[test]
fn a_node_that_was_revoked_while_off_is_told_so_and_gets_no_link() {
    for seed in seeds(4) {
        let mut network = settled(seed, Conditions::WAN, &[Tuning::default(); 10]);
        network.crash(5);
        network.revoke(0, 5).unwrap();
        network.settle();
        let changes = network.link_changes().len();
        network.restart(5);
        network.settle();
        assert_eq!(network.overlay(5).standing(), Standing::Revoked);
        assert_eq!(network.link_changes().len(), changes);
        assert_eq!(network.overlay(5).malformed(), 0);
    }
}

#[test]
fn a_node_that_leaves_is_never_called_again() {
    let mut network = grown(1, Conditions::WAN, 10);
    network.leave(4);
    network.run_until(1000, |network| is_shut_out(network, 4)).expect("the news spreads");
    assert_eq!(network.overlay(4).standing(), Standing::Left);
    network.settle();
    let calls = network.calls();
    network.restart(4);
    network.run_for(60_000);
    assert_eq!(network.calls(), calls);
    assert_floods_reach_everyone_once(&mut network);
}

#[test]
fn a_second_admin_admits_and_revokes_after_the_founder_is_gone() {
    let mut network = grown(1, Conditions::WAN, 6);
    assert!(network.invite(3, 1).is_err() && network.revoke(3, 4).is_err());
    let founders = network.invite(0, 1).unwrap();
    network.appoint(0, 3).unwrap();
    network.settle();
    network.crash(0);
    network.settle();
    assert_eq!(network.join(&founders, 1, Tuning::default()), Err(Refusal::AdminAway));
    let token = network.invite(3, 1).unwrap();
    let newcomer = network.join(&token, 1, Tuning::default()).unwrap();
    network.revoke(3, 4).unwrap();
    network.settle();
    assert_eq!(network.members(), [1, 2, 3, 5, newcomer]);
    assert_all_reach_each_other(&mut network);
}

#[test]
fn the_members_that_a_revoked_admin_admitted_stay() {
    for seed in seeds(6) {
        let mut network = grown(seed, Conditions::WAN, 12);
        network.appoint(0, 3).unwrap();
        network.settle();
        network.crash(8);
        network.revoke(3, 0).unwrap();
        network.settle();
        network.restart(8);
        network.settle();
        assert_eq!(network.members(), (1..12).collect::<Vec<_>>());
        assert_all_reach_each_other(&mut network);
    }
}

#[test]
fn a_node_that_hears_of_its_admins_revocation_alone_is_brought_back() {
    let mut network = settled(1, Conditions::WAN, &[Tuning::default(); 8]);
    network.appoint(0, 3).unwrap();
    network.settle();
    network.partition(&[5, 6]);
    network.settle();
    network.revoke(3, 0).unwrap();
    let founder = network.overlay(3).roster().get(network.id(0)).unwrap();
    let statements: Vec<_> = founder.statements().collect();
    let message = json!({"statements": {"statements": statements, "news": true}});
    network.send_message(5, 6, message.to_string().as_bytes());
    network.run_for(5000);
    assert_eq!(network.overlay(6).standing(), Standing::Revoked);
    network.heal();
    network.run_for(15_000);
    network.settle();
    assert_eq!(network.members(), (1..8).collect::<Vec<_>>());
}

#[test]
fn nodes_that_joined_on_both_sides_of_a_partition_meet() {
    let mut network = grown(1, Conditions::WAN, 8);
    network.appoint(0, 7).unwrap();
    network.settle();
    network.partition(&[4, 5, 6, 7]);
    network.settle();
    for (admin, via) in [(0, 1), (7, 6), (0, 2), (7, 5)] {
        let token = network.invite(admin, 1).unwrap();
        network.join(&token, via, Tuning::default()).unwrap();
    }
    network.settle();
    network.heal();
    network.settle();
    assert_eq!(network.overlay(0).roster().size(), 12);
    assert_floods_reach_everyone_once(&mut network);
}

#[test]
fn certificates_renew_themselves_and_wait_for_an_admin_that_is_away() {
    let mut network = grown(1, Conditions::WAN, 5);
    let fresh = |network: &Network| {
        let members = network.members().into_iter().map(|member| network.overlay(member));
        members.filter(|overlay| overlay.credentials().is_fresh(network.now().wall)).count()
    };
    network.skip_date(40 * DAY);
    assert_eq!(fresh(&network), 0);
    network.run_for(HOUR_MS);
    assert_eq!(fresh(&network), 5);

    network.crash(0);
    network.skip_date(400 * DAY);
    network.run_for(HOUR_MS);
    assert_eq!(fresh(&network), 0);
    assert!(network.overlay(1).credentials().verify(network.now().wall).is_ok());
    assert_all_reach_each_other(&mut network);
    network.restart(0);
    network.run_for(60_000);
    assert_eq!(fresh(&network), 5);
    assert_nothing_was_malformed(&network);
}

/// Sends each message from a member that is no admin, and checks that it is counted and no more.
fn assert_counted_and_ignored(messages: impl FnOnce(&Network, usize, usize) -> Vec<Vec<u8>>) {
    let mut network = settled(1, Conditions::LAN, &[Tuning::default(); 8]);
    let from = 3;
    let to = network.neighbours(from).into_iter().find(|&other| other != 0).unwrap();
    let state = |network: &Network| {
        let overlays = (0..8).map(|machine| network.overlay(machine));
        let own = overlays.map(|overlay| {
            (overlay.roster().digest(), overlay.credentials().clone(), overlay.own_links())
        });
        (own.collect::<Vec<_>>(), network.link_changes().len(), network.members())
    };
    let before = state(&network);
    for (earlier, message) in messages(&network, from, to).into_iter().enumerate() {
        network.send_message(from, to, &message);
        network.run_for(1000);
        let text = String::from_utf8_lossy(&message);
        assert_eq!(network.overlay(to).malformed(), earlier as u64 + 1, "{text}");
        assert!(state(&network) == before, "{text}");
    }
}

#[test]
fn malformed_messages_are_counted_and_change_nothing() {
    assert_counted_and_ignored(|network, from, to| {
        let routed = |signal| json!({"routed": {"to": network.id(to), "from": network.id(from), "ttl": 9, "signal": signal}});
        let messages = [
            json!({"no_such_message": {}}),
            json!({"digest": {"digest": -1}}),
            json!({"hello": {"boot": [0, 0], "pinned": false, "statements": []}}),
            json!({"welcome": {"role": null}}),
            json!({"statements": {"statements": [{"claim": "{}", "signature": ""}], "news": true}}),
            json!({"buckets": {"digests": [1, 2, 3]}}),
            json!({"leaves": {"vni": 1 << 24, "hosts": [1]}}),
            json!({"leaves": {"vni": 0, "hosts": [u64::MAX]}}),
            json!({"leaves": {"vni": 0, "hosts": vec![1; 5000]}}),
            routed(json!({"renew": {}})),
            routed(json!({"renewed": {"chain": []}})),
        ];
        let bytes = [Vec::new(), vec![0xff; 100], vec![b'['; 10_000]];
        bytes.into_iter().chain(messages.map(|message| message.to_string().into())).collect()
    });
}

#[test]
fn a_message_that_outgrows_the_limit_when_it_is_relayed_costs_no_link() {
    assert_counted_and_ignored(|network, from, _| {
        // Fields in arrays have no names, and are written again with them.
        let terse = |len: usize| {
            let signal = json!({"renewed": [["AAAA".repeat(len)]]});
            json!({"routed": [network.id(from), network.id(from), 9, signal]}).to_string()
        };
        vec![terse((vswitch_link::MAX_MESSAGE - terse(0).len()) / 4).into()]
    });
}

#[test]
fn a_member_that_is_no_admin_cannot_admit_appoint_or_revoke() {
    assert_counted_and_ignored(|network, from, to| {
        let overlay = network.overlay(from);
        let own = overlay.roster().get(overlay.id()).unwrap().admission.clone();
        let key = NodeKey(Secret([7; 32])).public();
        let admin_chain = network.overlay(0).credentials().admin_chain.clone();
        let facts = [
            (key.id(), Fact::Admission(Admission { key, name: "new".into(), ..own.clone() })),
            (overlay.id(), Fact::Admission(Admission { admin_chain, ..own })),
            (network.id(0), Fact::Revocation(Revocation { upholds: Vec::new() })),
            (network.id(to), Fact::Presence(Presence { left: true, ..Presence::default() })),
        ];
        let messages = facts.map(|(subject, fact)| {
            let statement = Statement::sign(overlay.credentials(), subject, 9, fact);
            json!({"statements": {"statements": [statement], "news": true}}).to_string().into()
        });
        messages.into()
    });
}

#[test]
fn every_member_hears_of_a_new_pop_within_a_second() {
    let mut network = Network::with_pops(1, 40, 30);
    network.settle();
    assert!(network.is_known_pop(29) && !network.is_known_pop(30));
    network.add_pop(30);
    assert!(network.run_until(1000, |network| network.is_known_pop(30)).is_some());
}
