//! Each type of port, VLANs, and devices that change.

use std::time::Duration;

use serde_json::json;
use vswitch_lab::{Ping, Result, Traffic, Wire, until};

use crate::rigs::*;

#[test]
fn the_host_interface_is_on_the_bridge() -> Result<()> {
    let Bridged { a, middle, .. } = &Bridged::new()?;
    middle.address("br0", "10.0.0.9/24")?;
    Traffic::new(a, middle, "10.0.0.9:80")?.tcp(8 * MIB)?;
    Traffic::new(middle, a, "10.0.0.1:80")?.tcp(8 * MIB).map(drop)
}

#[test]
fn a_tap_has_a_queue_for_each_worker_and_goes_with_its_port() -> Result<()> {
    let Bridged { a, middle, switch, .. } = &Bridged::with(&format!("--cores {}", two_cores()))?;
    switch.cli("port add br0 t0 --type tap")?;
    assert_says!(middle.sh("ip -details link show t0")?, "numqueues 2");
    middle.sh("echo 1 > /proc/sys/net/ipv4/conf/all/arp_ignore")?;
    middle.address("t0", "10.0.0.9/24")?;
    Traffic::new(middle, a, "10.0.0.1:80")?.tcp(8 * MIB)?;
    assert!(number(&switch.json("port show br0 t0")?["rx_bytes"]) > 8 << 20);
    switch.cli("port del br0 t0")?;
    assert!(!middle.attempt("ip link show t0")?.status.success());
    Ok(())
}

#[test]
fn patch_ports_join_bridges() -> Result<()> {
    let Bridged { a, b, switch, .. } = &Bridged::new()?;
    switch.configure(
        "port del br0 p2
         bridge add br1
         port add br1 p2
         port add br0 up --type patch --peer down",
    )?;
    assert_says!(switch.cli("status")?, "no patch port down");
    switch.cli("port add br1 down --type patch --peer up")?;
    Traffic::new(a, b, "10.0.0.2:80")?.tcp(8 * MIB)?;
    let trace = switch.cli("trace br0 in_port=p1,dl_dst=ff:ff:ff:ff:ff:ff")?;
    assert_says!(trace, "sent to up", "bridge br1", "sent to p2");
    Ok(())
}

#[test]
fn a_loop_of_patch_ports_ends_at_the_limit() -> Result<()> {
    let Bridged { a, switch, .. } = &Bridged::new()?;
    switch.configure(
        "port add br0 x --type patch --peer y
         port add br0 y --type patch --peer x",
    )?;
    Wire::open(a, "eth0")?.send(&broadcast("round"))?;
    switch.until_shown("status", "patch_limit")
}

#[test]
fn a_replay_port_loops_its_file_into_a_null_port() -> Result<()> {
    let (lab, switch) = lone_switch()?;
    let frame = broadcast("again and again");
    lab.write("one.pcap", vswitch_lab::workload::capture([&frame[..]]))?;
    lab.write("text.pcap", "this is no capture, though it is long enough for one")?;
    switch.configure(
        "bridge add br0 --fail-mode secure
         port add br0 sink --type null --number 2
         flow add br0 in_port=1,actions=2
         port add br0 source --type replay --path one.pcap --number 1",
    )?;
    let sink = until("ten thousand frames", || {
        Ok(Some(switch.json("port show br0 sink")?).filter(|it| number(&it["tx_packets"]) > 10_000))
    })?;
    assert_eq!(number(&sink["tx_bytes"]) % frame.len() as u64, 0);
    assert_says!(switch.refusal("port add br0 bad --type replay --path text.pcap")?, "text.pcap");
    Ok(())
}

#[test]
fn tags_that_the_kernel_delivers_out_of_band_survive_with_their_type() -> Result<()> {
    let Bridged { a, b, .. } = &Bridged::new()?;
    let (near, far) = (Wire::open(a, "eth0")?, Wire::open(b, "eth0")?);
    let inner = tagged(&broadcast("tagged"), 0x8100, 0xa007);
    for frame in [inner.clone(), tagged(&inner, 0x88a8, 0x2064)] {
        near.send(&frame)?;
        assert_eq!(far.expect(marked("tagged"))?.bytes, frame);
    }
    Ok(())
}

#[test]
fn access_and_trunk_ports_keep_vlans_apart() -> Result<()> {
    let Bridged { a, b, switch, .. } = &Bridged::new()?;
    switch.configure("port set br0 p1 --tag 7 \n port set br0 p2 --trunks 7,8")?;
    let (access, trunk) = (Wire::open(a, "eth0")?, Wire::open(b, "eth0")?);
    access.send(&broadcast("up"))?;
    assert_eq!(trunk.expect(marked("up"))?.bytes, tagged(&broadcast("up"), 0x8100, 7));
    for (vlan, mark) in [(8, "astray"), (9, "astray"), (7, "down")] {
        trunk.send(&tagged(&broadcast(mark), 0x8100, vlan))?;
    }
    let (before, last) = access.capture_until(marked("down"))?;
    assert_eq!(last.bytes, broadcast("down"));
    assert!(!before.iter().any(|frame| marked("astray")(&frame.bytes)));
    assert!(switch.drops("vlan_not_allowed")? > 0);
    Ok(())
}

#[test]
fn the_hosts_own_stack_does_not_answer_for_a_system_port() -> Result<()> {
    let Bridged { a, middle, switch, .. } = &Bridged::new()?;
    middle.address("br0", "10.0.0.9/24")?;
    a.reach("10.0.0.9")?;
    assert_says!(a.sh("ip neigh show 10.0.0.9")?, &*middle.mac("br0")?);
    // Even a frame that is addressed to the port itself goes only where the rules say.
    switch.cli("flow add br0 priority=9,icmp,actions=drop")?;
    a.sh(&format!("ip neigh replace 10.0.0.9 dev eth0 lladdr {}", middle.mac("p1")?))?;
    let echoes = "awk '/^Icmp: [0-9]/ {print $2}' /proc/net/snmp";
    let before = middle.sh(echoes)?;
    assert_eq!(Ping::default().send(a, "10.0.0.9")?, []);
    assert_eq!(middle.sh(echoes)?, before);
    Ok(())
}

#[test]
fn the_switch_never_receives_what_it_sent() -> Result<()> {
    let Bridged { a, b, switch, .. } = &Bridged::new()?;
    switch.cli("flow add br0 priority=9,in_port=p2,udp,tp_dst=2000,actions=drop")?;
    let (near, far) = (Wire::open(a, "eth0")?, Wire::open(b, "eth0")?);
    for _ in 0..100 {
        near.send(&broadcast("out"))?;
        far.expect(marked("out"))?;
    }
    a.reach("10.0.0.2")?;
    assert_eq!(switch.json("flow list br0 udp")?[0]["packets"], 0);
    Ok(())
}

#[test]
fn a_device_that_vanishes_is_taken_up_when_it_returns() -> Result<()> {
    let Bridged { a, b, middle, switch, .. } = &Bridged::new()?;
    let mut events = switch.control()?;
    events.call("subscribe", json!({"events": ["port"]}))?;
    middle.sh("ip link del p2")?;
    while events.receive()?.unwrap()["params"]["change"] != "absent" {}
    assert_says!(switch.cli("status")?, "no interface called p2");
    middle.cable("p2", b, "eth0")?;
    b.address("eth0", "10.0.0.3/24")?;
    a.reach("10.0.0.3")?;
    assert_eq!(switch.json("port show br0 p2")?["state"], "up");
    Ok(())
}

#[test]
fn a_device_that_is_down_or_deleted_costs_no_processor_time() -> Result<()> {
    for io in ["auto", "epoll"] {
        let Bridged { a, middle, switch, .. } = &Bridged::with(&format!("--cores none --io {io}"))?;
        middle.sh("ip link set p2 down; ip link del br0")?;
        switch.until_shown("port show br0 p2", "down")?;
        middle.until("ip link show br0")?;
        assert!(cpu_in_a_second(switch.process())? < Duration::from_millis(100), "{io}");
        middle.sh("ip link set p2 up")?;
        a.reach("10.0.0.2")?;
    }
    Ok(())
}

#[test]
fn a_change_of_mtu_is_followed_up_to_jumbo_frames() -> Result<()> {
    let Bridged { a, b, middle, switch, .. } = &Bridged::new()?;
    let jumbo = Ping { payload: 8972, whole: true, ..Ping::default() };
    for (host, device) in [(a, "eth0"), (middle, "p1"), (b, "eth0")] {
        host.sh(&format!("ip link set {device} mtu 9000"))?;
    }
    assert_eq!(jumbo.send(a, "10.0.0.2")?, []);
    assert_eq!(switch.drops("too_big")?, 5);
    middle.sh("ip link set p2 mtu 9000")?;
    switch.until_shown("port show br0 p2", "9000")?;
    assert_eq!(jumbo.send(a, "10.0.0.2")?.len(), 5);
    Traffic::new(a, b, "10.0.0.2:80")?.tcp(8 * MIB).map(drop)
}

#[test]
fn truncated_and_malformed_frames_are_counted_by_reason() -> Result<()> {
    let Bridged { a, b, switch, .. } = &Bridged::new()?;
    let (near, far) = (Wire::open(a, "eth0")?, Wire::open(b, "eth0")?);
    let whole = broadcast("whole");
    let with = |at: usize, bytes: &[u8]| [&whole[..at], bytes, &whole[at + bytes.len()..]].concat();
    let faults = [
        ("truncated_ip", whole[..40].to_vec()),
        ("malformed_ip", with(14, &[0x43])),
        ("truncated_transport", with(16, &[0, 24])),
        ("truncated_arp", with(12, &[8, 6])[..20].to_vec()),
        ("bad_source_mac", with(6, &[1])),
    ];
    faults.iter().try_for_each(|(_, frame)| near.send(frame))?;
    near.send(&broadcast("last"))?;
    let (before, _) = far.capture_until(marked("last"))?;
    for (reason, frame) in faults {
        assert_eq!(switch.drops(reason)?, 1, "{reason}");
        assert!(before.iter().all(|other| other.bytes != frame));
    }
    Ok(())
}

#[test]
fn stations_are_learned_and_age_out() -> Result<()> {
    let Bridged { a, switch, .. } = &Bridged::new()?;
    switch.cli("bridge set br0 --mac-ageing 2")?;
    Wire::open(a, "eth0")?.send(&broadcast("hello"))?;
    switch.until_shown("mac list br0", "02:00:00:00:00:01  0     p1")?;
    until("the station to age out", || {
        Ok((!switch.cli("mac list br0")?.contains("02:00:00:00:00:01")).then_some(()))
    })
}
