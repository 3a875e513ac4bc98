//! Mistakes and accidents that have broken other overlays.

use std::time::Duration;

use vswitch_lab::{
    Cluster, Host, Lab, Node, Ping, Result, Traffic, Wire, binary, observe_for, until,
};
use vswitch_packet::Mac;
use vswitch_packet::build::Packet;

use crate::rigs::*;

#[test]
fn two_nodes_on_one_lan_make_no_storm_and_status_says_why() -> Result<()> {
    let lab = Lab::new()?;
    let cluster = network(&lab, 3, "")?;
    until_connected(&cluster)?;
    let lan = lab.host("lan")?;
    lan.sh("ip link add br0 up type bridge")?;
    lan.address("br0", "10.99.0.100/24")?;
    let (remote, gateways) = (&cluster.nodes[0], &cluster.nodes[1..]);
    for Node { name, host, switch, .. } in gateways {
        lan.cable(name, host, "lan")?;
        lan.sh(&format!("ip link set {name} master br0"))?;
        switch.cli("port add lab lan")?;
    }
    let (near, far) = (Wire::open(&remote.host, "lab")?, Wire::open(&lan, "br0")?);
    let standby = until("a gateway to stand by", || {
        near.send(&broadcast("round"))?;
        let says =
            |node: &&Node| node.switch.cli("status").unwrap().contains("bridges the same LAN");
        Ok(gateways.iter().find(says))
    })?;
    near.send(&broadcast("once"))?;
    observe_for(Duration::from_secs(1))?;
    let frames = far.drain()?;
    assert!(frames.len() < 200, "{} frames", frames.len());
    assert_eq!(frames.iter().filter(|frame| marked("once")(&frame.bytes)).count(), 1);
    Traffic::new(&remote.host, &lan, "10.99.0.100:80")?.tcp(4 * MIB)?;

    gateways.iter().filter(|node| node.name != standby.name).for_each(|node| node.switch.kill());
    remote.host.reach("10.99.0.100")
}

#[test]
fn a_million_source_macs_and_unknown_unicast_stop_nothing_and_memory_stays_bounded() -> Result<()> {
    let lab = Lab::new()?;
    let cluster = network(&lab, 3, "")?;
    until_connected(&cluster)?;
    let [noisy, a, b] = [0, 1, 2].map(|at| &cluster.nodes[at]);
    let wire = Wire::open(&noisy.host, "lab")?;
    let flood = || {
        let mut frame =
            Packet { destination_mac: Mac([2, 9, 9, 9, 9, 9]), ..Packet::udp4() }.frame(b"");
        (0..1_000_000u32).try_for_each(|n| {
            frame[8..12].copy_from_slice(&n.to_be_bytes());
            wire.send(&frame)
        })
    };
    std::thread::scope(|scope| {
        let flooding = scope.spawn(flood);
        while !flooding.is_finished() {
            Traffic::new(&a.host, &b.host, &format!("{}:80", b.address))?.tcp(MIB)?;
        }
        flooding.join().unwrap()
    })?;
    assert!(noisy.switch.drops("flood_limit")? > 0);
    for node in &cluster.nodes {
        assert!(node.switch.process().peak_resident_mib()? < 100.0);
        assert!(items(&node.switch.json("mac list lab")?).len() <= 8192);
    }
    noisy.host.reach(&b.address)
}

#[test]
fn a_route_to_a_peer_through_the_overlay_is_refused_not_looped() -> Result<()> {
    let lab = Lab::new()?;
    let cluster = network(&lab, 2, "")?;
    let Node { host, switch, .. } = &cluster.nodes[0];
    host.reach("10.99.0.2")?;
    host.sh("ip route add 10.98.1.2 via 10.99.0.2")?;
    switch.until_shown("status", "which is the overlay itself")?;
    assert!(switch.drops("overlay_loop")? > 0);
    assert!(number(&switch.json("port show lab lab")?["rx_packets"]) < 1000);
    host.sh("ip route del 10.98.1.2")?;
    host.reach("10.99.0.2")
}

#[test]
fn a_way_in_whose_name_resolves_late_and_then_moves_is_found() -> Result<()> {
    let lab = Lab::new()?;
    let mut cluster = Cluster::new(&lab, &binary()?)?;
    lab.write("hosts", "")?;
    cluster.add_machine()?;
    cluster.add_prepared(|launch| launch.host.sh("mount --bind hosts /etc/hosts").map(drop))?;
    let [founder, joiner] = [&cluster.nodes[0], &cluster.nodes[1]];
    // Like a home router's: none of the addresses that the founder knows of leads to it.
    joiner.host.sh("ip route add unreachable 10.98.0.2")?;
    let move_to = |address: &str| {
        founder.host.sh(&format!(
            "ip addr flush dev eth0 scope link; ip addr add {address} dev eth0 scope link"
        ))?;
        lab.write("hosts", format!("{address} door.test\n"))
    };
    founder.switch.cli("net create lab --address 10.99.0.1/24 --advertise door.test:7447")?;
    let join = joiner.switch.launch().command(&format!("net join {}", cluster.token()?));
    let join = joiner.host.start(&join)?;
    join.until_logged("cannot resolve door.test")?;
    move_to("10.98.0.50")?;
    assert!(join.wait()?.success());
    joiner.host.reach("10.99.0.1")?;

    move_to("10.98.0.60")?;
    joiner.switch.until_shown("peer list lab", "10.98.0.60:7447")?;
    joiner.host.reach("10.99.0.1")
}

/// Makes the host's clock read what the file `clock` says, by Debian's faketime.
fn fake_clock(host: &Host) -> Result<()> {
    host.set_env("LD_PRELOAD", host.sh("faketime -m -f +0 printenv LD_PRELOAD")?.trim());
    host.set_env("FAKETIME_TIMESTAMP_FILE", host.dir().join("clock"));
    host.set_env("FAKETIME_NO_CACHE", "1");
    host.set_env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    Ok(())
}

#[test]
fn a_machine_whose_clock_is_in_1970_says_so_waits_and_joins() -> Result<()> {
    let lab = Lab::new()?;
    let set_clock = |time: &str| -> Result<()> {
        std::fs::rename(lab.write("next", time)?, lab.dir().join("clock")).unwrap();
        Ok(())
    };
    let mut cluster = network(&lab, 1, "")?;
    set_clock("1970-01-02 00:00:00")?;
    cluster.add_prepared(|launch| fake_clock(&launch.host))?;
    let join = format!("net join {} --name n1", cluster.token()?);
    let Node { host, switch, .. } = &mut cluster.nodes[1];
    let join = host.start(&switch.launch().command(&join))?;
    join.until_logged("clock reads 1970")?;
    set_clock("+0")?;
    assert!(join.wait()?.success());

    set_clock("1970-01-02 00:00:00")?;
    switch.restart()?;
    assert_says!(switch.cli("status")?, "clock reads 1970", "waiting");
    set_clock("+0")?;
    host.reach("10.99.0.1")
}

#[test]
fn a_cloned_state_folder_is_reported_by_both_and_the_network_does_not_flap() -> Result<()> {
    let lab = Lab::new()?;
    let mut cluster = network(&lab, 3, "")?;
    until_connected(&cluster)?;
    cluster.nodes[2].switch.terminate()?;
    cluster.router.sh("cp -a n2-state n3-state")?;
    cluster.nodes[2].switch.restart()?;
    until_connected(&cluster)?;
    cluster.add_machine()?;
    let [founder, _, original, copy] = [0, 1, 2, 3].map(|at| &cluster.nodes[at]);
    original.switch.until_shown("status", "identity clash")?;
    copy.switch.until_shown("status", "this one stands down")?;

    founder.host.reach(&original.address)?;
    let log = founder.switch.process().log();
    // Long enough for the copy to try again.
    let pings = Ping { count: 130, interval: Duration::from_millis(100), ..Ping::default() };
    assert_eq!(pings.send(&founder.host, &original.address)?.len(), 130);
    assert!(!founder.switch.process().log()[log.len()..].contains("unlinked"));
    Ok(())
}
