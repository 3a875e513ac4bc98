//! The routings, on real packets. Where a path is spoilt, it is that between `n0` and `n1`:
//!
//! ```text
//! n0 ── emulator ── n1
//!  └──── router ────┘
//!          n2
//! ```

use std::io::{Read, Write};
use std::time::Duration;

use serde_json::json;
use vswitch_lab::{Cluster, Conditions, Lab, Node, Ping, Result, Traffic, Wire, until};

use crate::rigs::*;

const ROUTINGS: [&str; 5] = ["mesh", "delay", "race", "chord", "ring"];

fn slow() -> Conditions {
    Conditions { delay: Duration::from_millis(40), ..Conditions::default() }
}

fn corners<'a>(cluster: &'a Cluster) -> [&'a Node; 3] {
    [0, 1, 2].map(|at| &cluster.nodes[at])
}

fn until_via(from: &Node, stops: &[&Node], to: &Node) -> Result<()> {
    until("the route", || Ok(from.goes_via(stops, to)?.then_some(())))
}

/// The least of several round trips, which a busy machine can only lengthen.
fn round_trip_ms(from: &Node, address: &str) -> Result<u128> {
    from.host.reach(address)?;
    let times = Ping { count: 10, ..Ping::default() }.send(&from.host, address)?;
    Ok(times.iter().min().unwrap().as_millis())
}

#[test]
fn a_tcp_stream_lasts_through_every_change_of_routing_and_each_floods_once() -> Result<()> {
    let lab = Lab::new()?;
    let cluster = network_sharing(&lab, 6, "--successors 1 --long-links 0")?;
    let (first, last) = (&cluster.nodes[0], &cluster.nodes[5]);
    first.host.reach(&last.address)?;
    let (mut near, mut far) = Traffic::new(&first.host, &last.host, "10.99.0.6:80")?.connect()?;
    far.set_read_timeout(Some(vswitch_lab::PATIENCE)).unwrap();
    let wires: Vec<_> =
        cluster.nodes.iter().map(|it| Wire::open(&it.host, "lab").unwrap()).collect();
    for routing in ROUTINGS {
        first.switch.cli(&format!("net set lab --routing {routing}"))?;
        for node in &cluster.nodes {
            until("the routing to change", || {
                near.write_all(&[7; 4096]).unwrap();
                far.read_exact(&mut [0; 4096]).unwrap();
                Ok((node.switch.json("route list")?[0]["routing"] == routing).then_some(()))
            })?;
        }
        cluster.settle()?;
        Traffic::new(&last.host, &first.host, "10.99.0.1:81")?.tcp(4 * MIB)?;
        wires[1].send(&broadcast(routing))?;
        wires[1].send(&broadcast(&format!("{routing} is over")))?;
        for wire in wires[2..].iter().chain(&wires[..1]) {
            let (before, _) = wire.capture_until(marked(&format!("{routing} is over")))?;
            assert_eq!(before.iter().filter(|it| marked(routing)(&it.bytes)).count(), 1);
        }
        if ROUTINGS[..3].contains(&routing) {
            assert_eq!(first.neighbours()?.len(), 5);
        }
    }
    Ok(())
}

#[test]
fn delay_goes_round_a_slow_path_and_says_so_while_a_vni_routed_by_mesh_stays() -> Result<()> {
    let lab = Lab::new()?;
    let cluster = network_sharing(&lab, 3, "--routing delay --vni-routing 7=mesh")?;
    let [near, far, relay] = corners(&cluster);
    for (host, node) in [(1, near), (2, far)] {
        attach(node, "seven", "--vni 7")?;
        node.host.address("seven", &format!("10.7.0.{host}/24"))?;
    }
    let mut events = subscribed(&near.switch, "route")?;
    let _cable = cluster.bypass([0, 1], slow())?;
    let moved = event(&mut events, |it| it["name"] == "n1" && it["path"]["via"] == json!(["n2"]))?;
    assert_eq!((&moved["routing"], &moved["previous"]["via"]), (&json!("delay"), &json!([])));
    until("the way back", || Ok((round_trip_ms(near, &far.address)? < 40).then_some(())))?;
    assert!(round_trip_ms(near, "10.7.0.2")? >= 80);

    let route = until("the slow path to be timed", || {
        let routes = near.switch.json("route list lab")?;
        let route = items(&routes).iter().find(|it| it["routing"] == "delay" && it["name"] == "n1");
        Ok(route.filter(|it| it["runner_up"]["cost"].as_f64() > Some(30.0)).cloned())
    })?;
    assert!(route["path"]["cost"].as_f64().unwrap() < 30.0 && number(&route["moves"]) >= 1);
    assert_says!(near.switch.cli("route list")?, "via n2", " ms", "direct", "s ago", "mesh");
    assert_says!(near.switch.cli("net traceroute lab n1")?, &*relay.name);
    Ok(())
}

#[test]
fn race_goes_round_only_in_the_direction_that_is_slow() -> Result<()> {
    let lab = Lab::new()?;
    let cluster = network_sharing(&lab, 3, "--routing race --race-period 100")?;
    let [near, far, relay] = corners(&cluster);
    let cable = cluster.bypass([0, 1], Conditions::default())?;
    for ([from, to], [out, back]) in [
        ([near, far], [slow(), Conditions::default()]),
        ([far, near], [Conditions::default(), slow()]),
    ] {
        cable.set_each(out, back);
        until_via(from, &[relay], to)?;
        until_via(to, &[], from)?;
        until("a short round trip", || Ok((round_trip_ms(from, &to.address)? < 40).then_some(())))?;
    }
    assert_says!(far.switch.cli("route list")?, "via n2", "rank");
    assert_says!(far.switch.json("net hosts lab")?.to_string(), "10.99.0.1");
    Ok(())
}

#[test]
fn traffic_goes_round_a_dark_path_and_returns_when_it_is_mended() -> Result<()> {
    let lab = Lab::new()?;
    let cluster = network_sharing(&lab, 3, "--race-period 100")?;
    let [near, far, relay] = corners(&cluster);
    // Or else the link itself would go round, carried by that member.
    relay.switch.cli("net set lab --relay off")?;
    let cable = cluster.bypass([0, 1], Conditions::default())?;
    // `delay` holds an outage against a link for half a minute, so it is not waited for.
    for routing in ["mesh", "race", "delay"] {
        cable.set(Conditions::default());
        until_via(near, &[], far)?;
        near.switch.cli(&format!("net set lab --routing {routing}"))?;
        far.switch.until_shown("route list", routing)?;
        until_via(near, &[], far)?;
        cable.set(Conditions { loss: 1.0, ..Conditions::default() });
        until_via(near, &[relay], far)?;
        near.host.reach(&far.address)?;
        Traffic::new(&near.host, &far.host, "10.99.0.2:80")?.tcp(MIB)?;
    }
    Ok(())
}

#[test]
fn the_reflector_is_the_highest_id_and_is_replaced_when_it_dies() -> Result<()> {
    let lab = Lab::new()?;
    let cluster = network_sharing(&lab, 4, "--routing mesh")?;
    let ring: Vec<_> = cluster.ring()?.into_iter().map(|at| &cluster.nodes[at]).collect();
    for highest in [ring[3], ring[2]] {
        until("the reflector", || {
            Ok((ring[0].network()?["reflector"] == *highest.name).then_some(()))
        })?;
        ring[0].host.sh("ip neigh flush dev lab")?;
        ring[0].host.reach(&ring[1].address)?;
        highest.switch.kill();
    }
    Ok(())
}

#[test]
fn ranges_of_ids_can_be_routed_from_outside_and_outlive_a_restart() -> Result<()> {
    let lab = Lab::new()?;
    let mut cluster = network(&lab, 2, "")?;
    for (own, other) in [(0, 1), (1, 0)] {
        let Node { name, underlay, .. } = &cluster.nodes[other];
        cluster.nodes[own].switch.configure(&format!(
            "overlay node add lab 7 {name} {underlay}
             overlay route add lab 7 0x0 {name} --range"
        ))?;
    }
    cluster.nodes[0].switch.restart()?;
    let switch = &cluster.nodes[0].switch;
    let outcome = || {
        let probe = json!({"network": "lab", "node": "n1", "application": 7});
        Ok(switch.ask("net.ping", probe)?["outcome"].clone())
    };
    until("an answer", || Ok((outcome()? == "reached").then_some(())))?;
    assert_eq!(switch.json("overlay route get lab 7")?[0]["range"], true);
    switch.cli("overlay route del lab 7 0x0 --range")?;
    until("the route to go", || Ok((outcome()? == "no-route").then_some(())))?;
    assert_says!(switch.refusal("overlay route add lab 243 0x0 n1")?, "243");
    Ok(())
}
