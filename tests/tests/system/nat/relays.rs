//! Links that a member carries.

use super::*;

const HARD: [Nat; 2] = [Nat::Randomizing; 2];

#[test]
fn a_member_carries_a_link_between_two_randomizing_nats() -> Result<()> {
    for arguments in ["--cores none --io epoll".to_owned(), format!("--cores {}", two_cores())] {
        let lab = Lab::new()?;
        let Trio { p, a, b, .. } = &World { arguments, ..World::new(&lab)? }.trio(HARD)?;
        a.until_link(b, "relayed")?;
        a.assert_reaches(b)?;
        b.assert_reaches(a)?;
        assert_eq!(
            (a.peer(b)?["relay"].as_str(), a.peer(b)?["remote"].as_str()),
            (Some("p"), None)
        );
        // The frames are on the link of a and b, whose keys p does not have.
        assert!(
            number(&a.peer(b)?["tx_bytes"]) > 4 << 20 && number(&p.peer(a)?["rx_bytes"]) > 4 << 20
        );
        assert_eq!(a.switch.json("net ping lab b -c1")?[0]["hops"], 1);
    }
    Ok(())
}

#[test]
fn a_direct_link_stays_when_the_member_that_introduced_it_dies() -> Result<()> {
    let lab = Lab::new()?;
    let Trio { p, a, b, .. } = &World::new(&lab)?.trio([Nat::PortRestricted; 2])?;
    a.until_link(b, "direct")?;
    p.switch.kill();
    [a, b].into_iter().try_for_each(|it| it.switch.process().until_logged("unlinked from p"))?;
    a.assert_reaches(b)?;
    assert_eq!((a.peer(b)?["link"].as_str(), a.logged("unlinked from b")), (Some("direct"), 0));
    Ok(())
}

#[test]
fn another_member_takes_over_from_a_relay_that_dies() -> Result<()> {
    let lab = Lab::new()?;
    let world = World::new(&lab)?;
    let Trio { p, a, b, .. } = &world.trio(HARD)?;
    a.until_link(b, "relayed")?;
    let q = world.public("q", Some(p))?;
    [a, b].into_iter().try_for_each(|it| it.until_link(&q, "direct"))?;
    let stream = a.traffic(b)?.connect()?;
    p.switch.kill();
    assert_alive(&stream);
    assert_eq!((a.peer(b)?["relay"].as_str(), a.logged("unlinked from b")), (Some("q"), 0));
    Ok(())
}

#[test]
fn a_member_can_limit_what_it_carries_or_refuse() -> Result<()> {
    let lab = Lab::new()?;
    let Trio { p, a, b, .. } = &World::new(&lab)?.trio(HARD)?;
    a.until_link(b, "relayed")?;
    a.host.reach(&b.address)?;
    p.switch.cli("net set lab --relay-limit 100000")?;
    let arrived = a.traffic(b)?.udp(1000, 1000)?.len();
    assert!((1..500).contains(&arrived) && p.switch.drops("carry_refused")? > 0, "{arrived}");

    p.switch.cli("net set lab --relay off")?;
    a.until_hindered(b, "no-link")?;
    assert_says!(a.switch.cli("net check")?, "no member that anyone can call relays");
    p.switch.cli("net set lab --relay on --relay-limit 0")?;
    a.until_link(b, "relayed")?;
    a.assert_reaches(b)
}

#[test]
fn nothing_is_carried_for_a_node_that_has_been_revoked() -> Result<()> {
    let lab = Lab::new()?;
    let Trio { p, a, b, .. } = &World::new(&lab)?.trio(HARD)?;
    a.assert_reaches(b)?;
    p.switch.cli("net revoke lab a")?;
    assert_eq!(Ping::default().send(&a.host, &b.address)?, []);
    b.assert_reaches(p)
}

#[test]
fn many_hidden_nodes_make_one_network_round_one_open_member_and_find_it_again() -> Result<()> {
    let lab = Lab::new()?;
    let world = World::new(&lab)?;
    let mut members = vec![world.public("p", None)?];
    for (n, nat) in
        [Nat::Randomizing, Nat::PortRestricted, Nat::Unfiltered].repeat(3).into_iter().enumerate()
    {
        let site = world.internet.site(&format!("n{n}"), nat)?;
        members.push(world.enrol(&site.host, Some(&members[0]), "")?);
    }
    let all_reach = |members: &[Member]| {
        members
            .iter()
            .try_for_each(|from| members.iter().try_for_each(|to| from.host.reach(&to.address)))
    };
    all_reach(&members)?;
    members.iter().for_each(|member| member.switch.kill());
    members.iter_mut().rev().try_for_each(|member| member.switch.restart())?;
    all_reach(&members)
}
