//! Finding a direct path.

use vswitch_lab::{Wire, observe_for};

use super::*;

fn assert_becomes_direct(nats: [Nat; 2]) -> Result<()> {
    let lab = Lab::new()?;
    let Trio { p, a, b, sites } = World::new(&lab)?.trio(nats)?;
    a.until_link(&b, "direct")?;
    assert_says!(a.peer(&b)?["remote"].to_string(), &sites[1].outside);
    a.assert_reaches(&b)?;
    assert!(number(&p.peer(&a)?["rx_bytes"]) < MIB as u64, "{nats:?} still goes through p");
    Ok(())
}

/// Both sites also have the same subnet, and both hosts the same address.
#[test]
fn nats_that_keep_their_ports_give_direct_links() -> Result<()> {
    use Nat::*;
    let pairs = [
        [FullCone, AddressRestricted],
        [PortRestricted, PortRestricted],
        [Double, PortRestricted],
        [Double, Double],
        [None, Double],
    ];
    pairs.into_iter().try_for_each(assert_becomes_direct)
}

#[test]
fn a_cone_nat_takes_a_randomizing_one_as_it_comes() -> Result<()> {
    use Nat::*;
    [[FullCone, Randomizing], [Randomizing, AddressRestricted]]
        .into_iter()
        .try_for_each(assert_becomes_direct)
}

#[test]
fn routers_with_no_input_filter_keep_their_ports_and_the_link_becomes_direct() -> Result<()> {
    for other in [Nat::Unfiltered, Nat::PortRestricted] {
        let lab = Lab::new()?;
        let Trio { a, b, sites, .. } = World::new(&lab)?.trio([Nat::Unfiltered, other])?;
        a.until_link(&b, "direct")?;
        assert_eq!(b.peer(&a)?["remote"], format!("{}:7447", sites[0].outside));
        a.assert_reaches(&b)?;
    }
    Ok(())
}

#[test]
fn an_entry_that_an_early_packet_has_left_is_waited_out() -> Result<()> {
    let lab = Lab::new()?;
    let world = World::new(&lab)?;
    let sites = world.sites([Nat::Unfiltered, Nat::PortRestricted])?;
    let early = sites[1].host.enter(|| std::net::UdpSocket::bind("0.0.0.0:7447"))?.unwrap();
    early.send_to(b"early", (&*sites[0].outside, 7447)).unwrap();
    drop(early);
    let Trio { a, b, .. } = world.trio_at(sites, "")?;
    a.until_hindered(&b, "no-answer")?;
    a.assert_reaches(&b)?;
    a.until_link_within(5 * PATIENCE, &b, "direct")
}

#[test]
fn a_birthday_search_finds_a_randomizing_nats_port_within_its_budget() -> Result<()> {
    let lab = Lab::new()?;
    let mut world = World::new(&lab)?;
    world.arguments = format!("--cores {}", two_cores());
    let sites = world.sites([Nat::Randomizing, Nat::PortRestricted])?;
    let arriving = sites.each_ref().map(|site| Wire::open(&site.router, "wan").unwrap());
    let Trio { a, b, sites, .. } = world.trio_at(sites, "--birthday off")?;
    assert_says!(a.until_hindered(&b, "search-off")?["remedy"].to_string(), "--birthday on");
    let probes_from = |site: usize| -> Result<usize> {
        let source: std::net::Ipv4Addr = sites[site].outside.parse().unwrap();
        let frames = arriving[1 - site].drain()?;
        Ok(frames.iter().filter(|it| it.bytes[26..30] == source.octets()).count())
    };
    observe_for(Duration::from_secs(2))?;
    assert!(probes_from(0)? < 60 && probes_from(1)? < 60);

    [&a, &b].into_iter().try_for_each(|it| it.switch.configure("net set lab --birthday on"))?;
    a.until_link_within(4 * PATIENCE, &b, "direct")?;
    assert!(probes_from(0)? < 400 && probes_from(1)? < 2200);
    a.assert_reaches(&b)?;
    let descriptors = std::fs::read_dir(format!("/proc/{}/fd", a.switch.process().pid())).unwrap();
    assert!(descriptors.count() < 60, "the sockets of the search stay open");
    Ok(())
}

#[test]
fn two_nodes_behind_one_nat_use_their_lan_though_each_has_thirty_bridges() -> Result<()> {
    let lab = Lab::new()?;
    let world = World::new(&lab)?;
    let (p, site) = (world.public("p", None)?, world.internet.site("a", Nat::PortRestricted)?);
    let second = lab.host("b")?;
    site.admit(&second, 3)?;
    let [a, b] = [&site.host, &second].map(|host| {
        host.sh("for n in $(seq 30); do ip link add c$n up type bridge; ip addr add 172.17.$n.1/24 dev c$n; done")?;
        world.enrol(host, Some(&p), "")
    });
    let (a, b) = (a?, b?);
    a.until_link(&b, "direct")?;
    assert_eq!(a.peer(&b)?["remote"], "192.168.1.3:7447");
    assert_eq!(b.peer(&a)?["remote"], "192.168.1.2:7447");
    a.assert_reaches(&b)
}

#[test]
fn ipv6_gives_a_direct_path_through_firewalls_where_ipv4_has_none() -> Result<()> {
    let lab = Lab::new()?;
    let world = World::new(&lab)?;
    let sites = world.sites([Nat::Randomizing; 2])?;
    let forwarding = "echo 1 > /proc/sys/net/ipv6/conf/all/forwarding";
    for (n, Site { router, host, .. }) in (1..).zip(&sites) {
        world.internet.core.address(router.name(), &format!("2001:db8:{n}::1/64"))?;
        world
            .internet
            .core
            .sh(&format!("{forwarding}; ip route add 2001:db8:{n}:1::/64 via 2001:db8:{n}::2"))?;
        router.address("wan", &format!("2001:db8:{n}::2/64"))?;
        router.address("lan", &format!("2001:db8:{n}:1::1/64"))?;
        router.sh(&format!(
            "{forwarding}; ip route add default via 2001:db8:{n}::1
             nft 'table ip6 wall {{ chain onward {{ type filter hook forward priority 0; iifname wan ct state new drop; }}; }}'"
        ))?;
        host.address("eth0", &format!("2001:db8:{n}:1::2/64"))?;
        host.sh(&format!("ip route add default via 2001:db8:{n}:1::1"))?;
    }
    let Trio { a, b, .. } = world.trio_at(sites, "")?;
    a.until_link(&b, "direct")?;
    assert_eq!(a.peer(&b)?["remote"], "[2001:db8:2:1::2]:7447");
    a.assert_reaches(&b)
}

#[test]
fn a_lan_that_is_routed_through_the_overlay_is_not_taken_for_a_path() -> Result<()> {
    let lab = Lab::new()?;
    let world = World::new(&lab)?;
    let sites = world.sites([Nat::Randomizing; 2])?;
    sites[1].give_address(&sites[1].host, 3)?;
    let Trio { a, b, .. } = world.trio_at(sites, "")?;
    a.host.sh(&format!("ip route add 192.168.1.3 via {}", b.address))?;
    b.host.sh(&format!("ip route add 192.168.1.2 via {}", a.address))?;
    until("a probe to be kept out", || Ok((a.switch.drops("overlay_loop")? > 0).then_some(())))?;
    a.assert_reaches(&b)?;
    assert_eq!((a.logged("is now direct"), b.logged("is now direct")), (0, 0));
    Ok(())
}
