//! What an admin sets once, and every member applies.

use std::time::Duration;

use serde_json::json;
use vswitch_lab::{Lab, Ping, Result, Traffic, until};

use crate::rigs::*;

#[test]
fn settings_reach_every_member_and_outlast_a_restart_without_the_admin() -> Result<()> {
    let lab = Lab::new()?;
    let mut cluster = network_sharing(&lab, 2, "--routing race --race-alpha 0.25")?;
    cluster.nodes[0].switch.cli(
        "net set lab --race-beta 1.5 --race-relays 2 --race-period 200 --vni-routing 7=chord,8=ring \
         --stabilize 900 --proximity off --pool fd00::/120 --lease-time 60 --max-links 9",
    )?;
    let shared = cluster.nodes[0].network()?["shared"].take();
    assert_eq!((&shared["race_alpha"], &shared["race_beta"]), (&json!(0.25), &json!(1.5)));
    until("the settings", || Ok((cluster.nodes[1].network()?["shared"] == shared).then_some(())))?;
    for node in &cluster.nodes {
        node.switch.terminate()?;
    }
    cluster.nodes[1].switch.restart()?;
    let member = &cluster.nodes[1];
    assert_eq!(member.network()?["shared"], shared);
    assert_says!(member.switch.cli("net list")?, "race", "7=chord", "fd00::/120", "9 links");
    assert_says!(member.switch.refusal("net set lab --routing mesh")?, "admin");
    Ok(())
}

#[test]
fn a_bad_setting_is_refused_by_name_and_changes_nothing() -> Result<()> {
    let (_lab, switch) = lone_switch()?;
    switch.cli("net create lab --routing chord --pool 10.9.0.0/24")?;
    let before = switch.json("net list")?[0]["shared"].take();
    for (options, name) in [
        ("--routing ospf", "ospf"),
        ("--routing mesh", "pool needs routing chord"),
        ("--vni-routing 7", "vni_routing"),
        ("--vni-routing 16777216=mesh", "vni_routing"),
        ("--race-alpha 0", "race_alpha"),
        ("--race-alpha NaN", "race-alpha"),
        ("--race-beta inf", "race-beta"),
        ("--race-beta 0.9", "race_beta"),
        ("--race-period 1", "race_period"),
        ("--stabilize 0", "stabilize"),
        ("--pool 10.0.0.0/8", "pool"),
        ("--pool 10.9.0.1/24", "host bits"),
        ("--lease-time 1", "lease_time"),
        ("--link-rate 1", "link_rate"),
        ("--link-delay 5000", "link_delay"),
        ("--max-links 1", "max_links"),
    ] {
        assert_says!(switch.refusal(&format!("net set lab --race-relays 3 {options}"))?, name);
    }
    assert_eq!(switch.json("net list")?[0]["shared"], before);
    Ok(())
}

#[test]
fn every_link_gets_the_delay_and_the_rate() -> Result<()> {
    let lab = Lab::new()?;
    let cluster = network_sharing(&lab, 3, "--routing mesh --link-delay 30")?;
    let [admin, near, far] = [0, 1, 2].map(|at| &cluster.nodes[at]);
    near.host.reach(&far.address)?;
    let times = Ping::default().send(&near.host, &far.address)?;
    assert!(times.iter().min() >= Some(&Duration::from_millis(60)), "{times:?}");

    admin.switch.cli("net set lab --link-delay 0 --link-rate 1000000")?;
    near.switch.until_shown("net list", "1000000 B/s")?;
    let traffic = Traffic::new(&near.host, &far.host, "10.99.0.3:80")?;
    assert!(traffic.tcp(2 * MIB)? >= Duration::from_secs(2));
    traffic.udp(2000, 1000)?;
    assert!(near.switch.drops("link_rate_limit")? > 0);
    Ok(())
}

#[test]
fn a_routing_that_the_network_has_outgrown_says_so_and_traffic_goes_on() -> Result<()> {
    let lab = Lab::new()?;
    let cluster = network_sharing(&lab, 6, "--routing delay --max-links 4")?;
    let admin = &cluster.nodes[0].switch;
    assert_says!(admin.cli("net list")?, "max_links is 4", "the ring routes in its place");
    assert_says!(admin.attempt("status")?.stdout, "max_links is 4");
    assert_says!(admin.refusal("net set lab --routing race")?, "6 members", "max_links is 4");
    admin.cli("net set lab --routing chord")?;
    assert_eq!(cluster.nodes[0].network()?["warnings"], json!([]));
    until_connected(&cluster)
}

#[test]
fn a_member_is_in_no_more_networks_than_any_of_them_allows() -> Result<()> {
    let lab = Lab::new()?;
    let mut cluster = network_sharing(&lab, 2, "--max-networks 1")?;
    assert_says!(cluster.nodes[1].switch.refusal("net create second")?, "max_networks of lab is 1");
    cluster.add_machine()?;
    let busy = &cluster.nodes[2].switch;
    busy.cli("net create second")?;
    assert_says!(busy.refusal(&format!("net join {}", cluster.token()?))?, "max_networks");
    assert_eq!(items(&busy.json("net list")?).len(), 1);
    Ok(())
}
