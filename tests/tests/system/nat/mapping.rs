//! Ports that the router forwards when it is asked.

use super::*;

const DATAGRAMS_ONLY: &str = "enable_natpmp=yes\nenable_upnp=no";
const UPNP_ONLY: &str = "enable_natpmp=no\nenable_upnp=yes";

fn mappings(site: &Site) -> Result<String> {
    site.gateway.sh("nft list chain inet upnp prerouting_miniupnpd")
}

#[test]
fn each_protocol_makes_a_founder_behind_a_randomizing_nat_a_way_in() -> Result<()> {
    for (protocol, settings) in
        [("PCP", DATAGRAMS_ONLY), ("NAT-PMP", DATAGRAMS_ONLY), ("UPnP", UPNP_ONLY)]
    {
        let lab = Lab::new()?;
        let world = World::new(&lab)?;
        let sites = world.sites([Nat::Randomizing; 2])?;
        sites[0].start_miniupnpd(settings)?;
        if protocol == "NAT-PMP" {
            sites[0].gateway.sh("nft add rule nat local udp dport 5351 @th,64,8 2 drop")?;
        }
        let a = world.enrol(&sites[0].host, None, "")?;
        let b = world.enrol(&sites[1].host, Some(&a), "")?;
        a.until_link(&b, "direct")?;
        a.assert_reaches(&b)?;
        let report = a.switch.json("net check")?;
        let mapping = json!({"address": format!("{}:7447", sites[0].outside), "source": "mapping", "by": protocol});
        assert_eq!((&report["addresses"][0], &report["reachable"]), (&mapping, &json!(true)));

        a.switch.cli("net set lab --port-mapping off")?;
        until("the mapping to go", || Ok((!mappings(&sites[0])?.contains("7447")).then_some(())))?;
    }
    Ok(())
}

#[test]
fn a_router_that_restarts_is_reported_and_asked_again() -> Result<()> {
    let lab = Lab::new()?;
    let world = World::new(&lab)?;
    let sites = world.sites([Nat::Randomizing; 2])?;
    let daemon = sites[0].start_miniupnpd(DATAGRAMS_ONLY)?;
    let Trio { a, b, sites, .. } = &world.trio_at(sites, "")?;
    a.until_link(b, "direct")?;
    let stream = a.traffic(b)?.connect()?;

    daemon.kill();
    sites[0].gateway.sh("nft delete table inet upnp")?;
    sites[0].forget()?;
    a.switch.until_shown("status", "the port mapping is lost")?;
    assert_alive(&stream);
    a.until_link(b, "relayed")?;

    sites[0].start_miniupnpd(DATAGRAMS_ONLY)?;
    a.until_link_within(2 * PATIENCE, b, "direct")?;
    assert!(!a.switch.cli("status")?.contains("mapping is lost"));
    assert_alive(&stream);
    Ok(())
}

#[test]
fn with_port_mapping_off_the_router_is_asked_nothing() -> Result<()> {
    let lab = Lab::new()?;
    let world = World::new(&lab)?;
    let site = world.internet.site("a", Nat::PortRestricted)?;
    let lan = vswitch_lab::Wire::open(&site.gateway, "a")?;
    let a = world.enrol(&site.host, None, "--port-mapping off")?;
    a.switch.cli("net check")?;
    let is_udp = |frame: &[u8]| frame[12..14] == [8, 0] && frame[23] == 17;
    assert!(!lan.drain()?.iter().any(|frame| is_udp(&frame.bytes)));
    Ok(())
}
