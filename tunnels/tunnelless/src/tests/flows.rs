//! ONAT entries, fragments and errors.

use std::net::SocketAddr;

use vswitch_packet::build::Packet;
use vswitch_packet::checksum::{seal_ipv4, sum};
use vswitch_packet::layout::write16;
use vswitch_packet::{DropReason, Frame};

use super::world::*;
use crate::*;

fn steered(seed: u64, sites: &[usize]) -> World {
    let mut world = World::new(seed, sites.len());
    world.put(1, policy(Route::Fixed(path(sites))));
    world.run_for(1000);
    assert_eq!(world.standing(1).state, State::InForce);
    world
}

/// One of many flows from site 0 to site 2.
fn numbered(flow: u32) -> Frame {
    let source = SocketAddr::new(ip(0, 100 + (flow >> 12) as u16), 10_000 + (flow & 0xfff) as u16);
    datagram(source, (ip(2, 100), 80).into())
}

#[test]
fn first_packets_wait_one_round_trip_and_keep_their_order() {
    let mut world = steered(1, &[0, 1, 2]);
    world.send(vec![numbered(0)]);
    world.run_for(100);
    world.tally();
    let frames = (0..20).map(|ttl| Frame::new(&[&numbered(1)[..], &[ttl]].concat()));
    world.send(frames.collect());
    world.run_for(20);
    assert!(world.delivered.is_empty());
    world.run_for(1);
    assert!(world.delivered.iter().map(|it| it.frame[it.frame.len() - 1]).eq(0..20));
    assert_eq!(world.tally(), (20, 0));
}

#[test]
fn a_flow_that_goes_on_is_never_held_again_and_an_idle_one_is_forgotten() {
    let mut world = steered(1, &[0, 1, 2]);
    (0..20).for_each(|_| world.send(vec![numbered(0)]));
    world.run_for(100);
    for _ in 0..4 * LIFETIME_MS / 100 {
        world.tally();
        world.send(vec![numbered(0)]);
        world.run_for(10);
        assert_eq!(world.tally(), (1, 0));
        world.run_for(90);
    }
    world.run_for(LIFETIME_MS + 41_000);
    assert_eq!(world.standing(1).flows, 0);
}

#[test]
fn when_no_id_is_left_flows_go_the_ordinary_way_until_some_have_rested_or_there_are_more_addresses()
{
    let mut world = steered(1, &[0, 1, 2]);
    let offer = |world: &mut World, flows: std::ops::Range<u32>| {
        for first in flows.clone().step_by(5000) {
            world.send((first..flows.end.min(first + 5000)).map(numbered).collect());
            world.run_for(40);
        }
        world.tally()
    };
    assert_eq!(offer(&mut world, 0..66_000), (65_535, 465));
    assert_eq!(world.standing(1).unsteered, 465);
    world.run_for(LIFETIME_MS + 30_000);
    assert_eq!(offer(&mut world, 66_000..66_010), (0, 10));
    world.run_for(11_000);
    assert_eq!(offer(&mut world, 70_000..80_000), (10_000, 0));

    world.give_addresses(1, 2);
    world.run_for(1000);
    assert_eq!(offer(&mut world, 0..70_000), (70_000, 0));
}

/// The world checks every delivery. Here packets also come again, long after they were sent.
#[test]
fn flows_that_differ_in_one_field_never_mix_across_expiry_restarts_and_changes() {
    for seed in 0..6 {
        let mut world = World::new(seed, 4);
        world.mischief = (0.1, 20_000);
        let narrow = |world: &mut World, port: u16| {
            let mut policy = policy(Route::Fixed(path(
                world.rng.choice([&[0, 2][..], &[0, 1, 2], &[0, 3, 1, 2]]).unwrap(),
            )));
            policy.selector.ports[1] = Some(port);
            world.put(port.into(), policy);
        };
        (1..=4).for_each(|port| narrow(&mut world, port));
        for step in 0..900 {
            let [host, sport, far, dport] = [(); 4].map(|()| world.rng.u16(1..=4));
            world.send(vec![datagram(
                (ip(0, 100 + host), sport).into(),
                (ip(2, 100 + far), dport).into(),
            )]);
            match (step % 50, world.rng.usize(..6)) {
                (0, site @ 0..4) => world.restart(site),
                (0, _) => narrow(&mut world, dport),
                _ => {}
            }
            world.run_for(100);
        }
        let (steered, ordinary) = world.tally();
        assert!(steered > 700 && steered + ordinary > 850, "{steered} and {ordinary}");
        world.run_for(3000);
        assert!((1..=4).all(|number| world.standing(number).state == State::InForce));
    }
}

#[test]
fn only_live_ids_from_the_previous_pop_are_accepted() {
    let mut world = steered(1, &[0, 2, 1]);
    world.put(1, policy(Route::Fixed(path(&[0, 2]))));
    world.run_for(1000);
    world.send(vec![numbered(0)]);
    world.run_for(100);
    let (cards, pop) = (&world.cards, &world.places[0].running.as_ref().unwrap().0);
    let (_, good, _) = pop.trace_departure(&numbered(0), cards).unwrap();
    let Flow { addresses: [_, to], ports: [label, id], .. } = flow_of(&good);
    let forged = |flow: Flow| {
        let mut frame = good.clone();
        flow.stamp(&mut frame, &vswitch_packet::Layout::parse(&good).unwrap(), Default::default());
        frame
    };
    let like = flow_of(&good);
    world.tally();
    for flow in [
        Flow { addresses: [ip(1, 2).into(), to], ..like },
        Flow { ports: [label ^ 1, id], ..like },
        Flow { ports: [label, id + 1], ..like },
    ] {
        world.receive(2, forged(flow));
    }
    world.receive(2, good.clone());
    assert_eq!((world.tally(), world.places[2].drops.get(DropReason::SteerUnknown)), ((1, 0), 3));
    world.run_for(LIFETIME_MS + 5000);
    world.receive(2, good);
    assert_eq!(world.tally(), (0, 0));
}

/// A datagram of this flow, cut into three.
fn fragments(flow: u32, id: u16) -> Vec<Frame> {
    let (_, source, destination) = flow_of(&numbered(flow)).into();
    let whole = Packet { source, destination, id, ..Packet::udp4() }.frame(&[flow as u8; 64]);
    let cut = |piece: usize| {
        let mut frame = Frame::new(&[&whole[..34], &whole[34 + 24 * piece..][..24]].concat());
        write16(&mut frame, 16, 44);
        write16(&mut frame, 20, (3 * piece as u16) | if piece < 2 { 0x2000 } else { 0 });
        seal_ipv4(&mut frame[14..34]);
        frame
    };
    (0..3).map(cut).collect()
}

#[test]
fn fragments_in_any_order_arrive_as_they_were_and_no_two_flows_share_an_identification() {
    let mut world = steered(1, &[0, 1, 2]);
    for id in 0..10 {
        let mut frames = fragments(0, id);
        world.rng.shuffle(&mut frames);
        world.send(frames);
        world.run_for(50);
        let sent = fragments(0, id);
        assert!(
            world.delivered.iter().map(|it| &it.frame[14..]).eq(sent.iter().map(|it| &it[14..]))
        );
        assert_eq!(world.tally(), (3, 0));
    }
    world.send(fragments(1, 9));
    world.send(fragments(1, 77)[1..].to_vec());
    world.run_for(1100);
    assert_eq!(world.tally(), (0, 5));
    world.send(fragments(1, 9));
    world.run_for(50);
    assert_eq!(world.tally(), (3, 0));
}

/// A router's "fragmentation needed", which quotes so many bytes of a frame's packet.
fn complaint(about: &Frame, quoted: usize) -> Frame {
    let header = [0x45, 0, 0, 28 + quoted as u8, 0, 0, 0, 0, 60, 1, 0, 0, 192, 0, 2, 1];
    let parts =
        [&about[..14], &header, &about[26..30], &[3, 4, 0, 0, 0, 0, 5, 0], &about[14..][..quoted]];
    let mut frame = Frame::new(&parts.concat());
    seal_ipv4(&mut frame[14..34]);
    let checksum = !sum(&frame[34..]);
    write16(&mut frame, 36, checksum);
    frame
}

#[test]
fn an_icmp_error_from_any_leg_reaches_the_true_sender_about_its_own_packet() {
    let mut world = steered(1, &[0, 1, 2]);
    world.send(vec![numbered(0)]);
    world.run_for(100);
    let (cards, pop) = (&world.cards, &world.places[0].running.as_ref().unwrap().0);
    let (_, first_leg, _) = pop.trace_departure(&numbered(0), cards).unwrap();
    let Some((Traced::Bounced(second_leg), _)) = world.pop(1).trace_arrival(&first_leg, 0) else {
        panic!()
    };
    for (site, frame) in [(0, &first_leg), (1, &second_leg)] {
        for quoted in [28, frame.len() - 14] {
            world.tally();
            world.receive(site, complaint(frame, quoted));
            world.run_for(20);
            let [Delivery { frame, .. }] = &world.delivered[..] else { panic!("not one error") };
            assert_eq!(frame[14..], complaint(&numbered(0), quoted)[14..]);
        }
    }
}
