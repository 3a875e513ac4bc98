//! What `net check` tells a person, and the settings.

use vswitch_lab::Coturn;

use super::*;

#[test]
fn a_stun_server_with_two_addresses_tells_every_kind_of_nat() -> Result<()> {
    use Nat::*;
    let lab = Lab::new()?;
    let world = World::new(&lab)?;
    let (stun, p) =
        (Coturn::start(&world.internet, "--stun-only")?, world.public("p", Option::None)?);
    for (n, nat) in
        [None, FullCone, AddressRestricted, PortRestricted, Randomizing].into_iter().enumerate()
    {
        let site = world.internet.site(&format!("n{n}"), nat)?;
        let member = world.enrol(&site.host, Some(&p), &format!("--stun {}", stun.address))?;
        let report = member.switch.json("net check")?;
        assert_eq!(
            (report["kind"].as_str(), report["reachable"].as_bool()),
            (Some(nat.name()), Some(nat == None))
        );
        for source in ["stun", "member"] {
            let found =
                items(&report["addresses"]).iter().find(|it| it["source"] == source).unwrap();
            assert_says!(found["address"].to_string(), &site.outside);
        }
    }
    Ok(())
}

#[test]
fn one_member_is_witness_enough_for_all_but_the_two_cones() -> Result<()> {
    let kinds = [
        (Nat::FullCone, "cone"),
        (Nat::Unfiltered, "port-restricted"),
        (Nat::Randomizing, "port-randomizing"),
        (Nat::None, "firewall"),
    ];
    for (nat, kind) in kinds {
        let lab = Lab::new()?;
        let world = World::new(&lab)?;
        let (p, site) = (world.public("p", None)?, world.internet.site("a", nat)?);
        if nat == Nat::None {
            world.filter("oifname a-router ct state new drop")?;
        }
        let report = world.enrol(&site.host, Some(&p), "")?.switch.json("net check lab")?;
        assert_eq!((report["kind"].as_str(), &report["homes"]), (Some(kind), &json!(["p"])));
    }
    Ok(())
}

#[test]
fn it_says_why_a_peer_is_relayed_and_what_would_fix_it() -> Result<()> {
    let lab = Lab::new()?;
    let Trio { a, b, sites, .. } = &World::new(&lab)?.trio([Nat::Randomizing; 2])?;
    a.until_hindered(b, "both-randomize")?;
    let said = a.switch.cli("net check")?;
    assert_says!(
        said,
        "port-randomizing",
        "192.168.1.2:7447",
        "no port mapping",
        "b is relayed by p",
        "forward the links' UDP port"
    );

    let events = &mut a.switch.control()?;
    events.call("subscribe", json!({"events": ["peer"]}))?;
    sites[0]
        .router
        .sh("nft add rule nat inward iifname wan udp dport 9000 dnat to 192.168.1.2:7447")?;
    a.switch.cli(&format!("net set lab --advertise {}:9000", sites[0].outside))?;
    let event = events.receive()?.unwrap()["params"].take();
    assert_eq!((event["name"].as_str(), event["change"].as_str()), (Some("b"), Some("direct")));
    a.switch.until_shown("net check", "No link is relayed")
}

#[test]
fn a_founder_behind_a_full_cone_puts_what_stun_sees_in_its_tokens() -> Result<()> {
    let lab = Lab::new()?;
    let world = World::new(&lab)?;
    let stun = Coturn::start(&world.internet, "--stun-only")?;
    let sites = world.sites([Nat::FullCone, Nat::Randomizing])?;
    let a = world.enrol(
        &sites[0].host,
        None,
        &format!("--stun stun:{},{}:9", stun.address, stun.address),
    )?;
    world.enrol(&sites[1].host, Some(&a), "")?.assert_reaches(&a)?;
    a.switch.until_shown("status", ":9 does not answer")
}

#[test]
fn settings_are_checked_kept_and_shown() -> Result<()> {
    let (_lab, mut switch) = lone_switch()?;
    assert_says!(switch.refusal("net check")?, "in no network");
    assert_says!(
        switch.refusal("net create lab --turn 127.0.0.1")?,
        "turn, entry 1",
        "turn:USER:PASSWORD@HOST"
    );
    switch.cli("net create lab --stun 127.0.0.1 --turn turns:ann:pw@127.0.0.1 --birthday off")?;
    assert_says!(
        switch.refusal("net set lab --relay off --stun '127.0.0.1,a b'")?,
        "stun, entry 2"
    );
    assert_says!(switch.refusal("net set lab --relay-limit 5")?, "relay_limit must be from 10000");
    switch.cli("net set lab --stun --relay-limit 50000")?;
    switch.restart()?;
    let expected = json!({
        "stun": [], "turn": ["turns:ann@127.0.0.1:5349"],
        "port_mapping": true, "birthday": false, "relay": true, "relay_limit": 50_000,
    });
    assert_eq!(switch.json("net list")?[0]["nat"], expected);
    Ok(())
}
