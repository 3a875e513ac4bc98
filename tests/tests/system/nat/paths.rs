//! Keeping a path, and leaving one.

use std::net::UdpSocket;

use vswitch_lab::{Wire, observe_for};

use super::*;

const BETWEEN_SITES: &str = "iifname { a-router, b-router } oifname { a-router, b-router }";

fn direct_trio(world: &World, nat: Nat) -> Result<Trio> {
    let trio = world.trio([nat; 2])?;
    trio.a.until_link(&trio.b, "direct")?;
    trio.a.host.reach(&trio.b.address)?;
    Ok(trio)
}

fn assert_never_unlinked(trio: &Trio) {
    assert_eq!((trio.a.logged("unlinked from b"), trio.b.logged("unlinked from a")), (0, 0));
}

#[test]
fn traffic_moves_from_the_relay_to_a_direct_path_without_a_loss() -> Result<()> {
    let lab = Lab::new()?;
    let world = World::new(&lab)?;
    world.filter(&format!("{BETWEEN_SITES} drop"))?;
    let Trio { a, b, .. } = &world.trio([Nat::PortRestricted; 2])?;
    a.until_link(b, "relayed")?;
    a.host.reach(&b.address)?;
    let pings = a.host.start(&format!("ping -O -i0.01 -w120 {}", b.address))?;
    pings.until_logged("icmp_seq=5 ")?;
    world.filter("accept")?;
    a.until_link_within(2 * PATIENCE, b, "direct")?;
    let sent = pings.log().matches("icmp_seq").count();
    pings.until_logged(&format!("icmp_seq={} ttl", sent + 20))?;
    let log = pings.log();
    assert!((1..sent).all(|number| log.contains(&format!("icmp_seq={number} ttl"))));
    Ok(())
}

#[test]
fn a_direct_path_that_drops_full_packets_is_not_taken() -> Result<()> {
    let lab = Lab::new()?;
    let world = World::new(&lab)?;
    world.filter(&format!("{BETWEEN_SITES} meta length > 600 drop"))?;
    let Trio { a, b, .. } = &world.trio([Nat::PortRestricted; 2])?;
    a.until_hindered(b, "narrow")?;
    a.assert_reaches(b)?;
    assert_eq!(a.logged("is now direct"), 0);
    Ok(())
}

#[test]
fn frames_still_arrive_when_the_path_in_use_begins_to_drop_full_packets() -> Result<()> {
    for (longest, link) in [(1300, "direct"), (600, "relayed")] {
        let lab = Lab::new()?;
        let world = World::new(&lab)?;
        let trio = &direct_trio(&world, Nat::PortRestricted)?;
        // The filter must see each packet, and not a burst of them as one.
        trio.sites
            .iter()
            .try_for_each(|it| it.router.sh("ethtool -K wan tx-udp-segmentation off").map(drop))?;
        world.filter(&format!("{BETWEEN_SITES} meta length > {longest} drop"))?;
        trio.a.traffic(&trio.b)?.tcp(4 * MIB)?;
        assert_eq!(trio.a.peer(&trio.b)?["link"], link);
        assert_never_unlinked(trio);
    }
    Ok(())
}

#[test]
fn both_ends_leave_a_path_that_dies_one_way_and_return_only_when_it_has_healed() -> Result<()> {
    let lab = Lab::new()?;
    let world = World::new(&lab)?;
    let trio @ Trio { a, b, .. } = &direct_trio(&world, Nat::PortRestricted)?;
    let (stream, moves) = (a.traffic(b)?.connect()?, || [a, b].map(|it| it.logged(" is now ")));
    let before = moves();
    world.filter("iifname a-router oifname b-router drop")?;
    a.until_link(b, "relayed")?;
    // Long enough for two more rounds of punching.
    for _ in 0..16 {
        assert_alive(&stream);
        observe_for(Duration::from_millis(500))?;
    }
    assert_eq!(moves(), before.map(|count| count + 1));
    world.filter("accept")?;
    a.until_link_within(2 * PATIENCE, b, "direct")?;
    assert_alive(&stream);
    assert_never_unlinked(trio);
    Ok(())
}

#[test]
fn a_stream_and_its_link_survive_new_addresses_at_either_end() -> Result<()> {
    let lab = Lab::new()?;
    let mut trio = direct_trio(&World::new(&lab)?, Nat::PortRestricted)?;
    let stream = trio.a.traffic(&trio.b)?.connect()?;
    for end in [0, 1] {
        trio.sites[end].renumber(50)?;
        assert_alive(&stream);
        let [there, here] = if end == 0 { [&trio.b, &trio.a] } else { [&trio.a, &trio.b] };
        there.switch.until_shown("peer list lab", &format!("{}:", trio.sites[end].outside))?;
        trio.sites[end].give_address(&here.host, 77)?;
        assert_alive(&stream);
        trio.a.until_link_within(2 * PATIENCE, &trio.b, "direct")?;
    }
    assert_never_unlinked(&trio);
    Ok(())
}

#[test]
fn a_member_that_anyone_can_call_may_change_its_address_too() -> Result<()> {
    let lab = Lab::new()?;
    let world = World::new(&lab)?;
    let sites = world.sites([Nat::None, Nat::FullCone])?;
    let a = world.enrol(&sites[0].host, None, "")?;
    let b = world.enrol(&sites[1].host, Some(&a), "")?;
    let stream = a.traffic(&b)?.connect()?;
    sites[0].give_address(&a.host, 9)?;
    assert_alive(&stream);
    assert_eq!(b.peer(&a)?["remote"], format!("{}:7447", sites[0].inside(9)));
    assert_eq!(b.logged("unlinked"), 0);
    Ok(())
}

#[test]
fn a_stream_survives_a_nat_that_drops_every_mapping_however_busy() -> Result<()> {
    for nat in [Nat::PortRestricted, Nat::Randomizing] {
        let lab = Lab::new()?;
        let trio @ Trio { a, b, sites, .. } =
            &World::new(&lab)?.trio([nat, Nat::PortRestricted])?;
        a.until_link_within(4 * PATIENCE, b, "direct")?;
        let stream = a.traffic(b)?.connect()?;
        for turn in 0..30 {
            if turn % 10 == 0 {
                sites[0].forget()?;
            }
            assert_alive(&stream);
            observe_for(Duration::from_millis(200))?;
        }
        assert_never_unlinked(trio);
    }
    Ok(())
}

#[test]
fn at_rest_two_small_packets_a_second_hold_a_short_lived_mapping_open() -> Result<()> {
    let lab = Lab::new()?;
    let world = World::new(&lab)?;
    let site = world.internet.site("a", Nat::Randomizing)?;
    site.host.sh("echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6")?;
    site.router.sh("cd /proc/sys/net/netfilter; echo 3 | tee nf_conntrack_udp_timeout nf_conntrack_udp_timeout_stream")?;
    let (host, _) = world.internet.server("p")?;
    host.sh("echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6")?;
    let p = world.enrol(&host, None, "")?;
    let a = world.enrol(&site.host, Some(&p), "")?;
    observe_for(Duration::from_secs(4))?;
    let (before, arriving) = (p.peer(&a)?["remote"].take(), Wire::open(&p.host, "wan")?);
    observe_for(Duration::from_secs(8))?;
    let bytes: usize = arriving.drain()?.iter().map(|frame| frame.bytes.len()).sum();
    assert!((8 * 60..8 * 300).contains(&bytes), "{bytes} bytes in 8 s");
    assert_eq!(p.peer(&a)?["remote"], before);
    p.assert_reaches(&a)
}

#[test]
fn forged_and_replayed_packets_move_no_path_and_get_no_more_than_they_bring() -> Result<()> {
    let lab = Lab::new()?;
    let world = World::new(&lab)?;
    let (host, address) = world.internet.server("p")?;
    let arriving = Wire::open(&host, "wan")?;
    let p = world.enrol(&host, None, "")?;
    let a = world.enrol(&world.internet.site("a", Nat::PortRestricted)?.host, Some(&p), "")?;
    a.host.reach(&p.address)?;
    // The first packets of a handshake are left out: anyone may start one, and QUIC bounds its answer.
    let is_link = |it: &Vec<u8>| {
        it.len() > 42 && it[23] == 17 && it[34..38] == [0x1d, 0x17, 0x1d, 0x17] && it[42] < 0x80
    };
    let frames = arriving.drain()?.into_iter().map(|frame| frame.bytes).filter(is_link);
    let mut packets: Vec<_> = frames.map(|frame| frame[42..].to_vec()).collect();
    let probes: Vec<_> = packets.iter().filter(|it| it[0] == 8).cloned().collect();
    assert!(!probes.is_empty());
    for mut forged in probes.clone() {
        forged[15] = 0xff;
        packets.push(forged);
    }
    packets.push(b"\0\x01\0\0\x21\x12\xa4\x42twelve bytes".to_vec());
    packets.push([&[1, 0, 20, 9, 0x80][..], &[0; 28]].concat());

    let (remote, refused) = (p.peer(&a)?["remote"].take(), p.switch.drops("bad_probe")?);
    let socket =
        world.internet.server("stranger")?.0.enter(|| UdpSocket::bind("0.0.0.0:0"))?.unwrap();
    packets.iter().for_each(|packet| _ = socket.send_to(packet, (&*address, 7447)).unwrap());
    until("each probe to be refused", || {
        Ok((p.switch.drops("bad_probe")? == refused + 2 * probes.len() as u64).then_some(()))
    })?;
    a.assert_reaches(&p)?;
    assert_eq!(p.peer(&a)?["remote"], remote);
    socket.set_nonblocking(true).unwrap();
    assert!(socket.recv(&mut [0; 2000]).is_err(), "the stranger was answered");
    Ok(())
}
