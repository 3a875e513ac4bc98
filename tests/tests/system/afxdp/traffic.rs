//! What afxdp ports carry.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use vswitch_lab::{Ping, Result, Signal, Traffic, Wire, until};
use vswitch_packet::build::Packet;

use super::*;

fn tcp_both_ways(Bridged { a, b, .. }: &Bridged) -> Result<()> {
    Traffic::new(a, b, "10.0.0.2:80")?.tcp(4 * MIB)?;
    Traffic::new(b, a, "[fd00::1]:80")?.tcp(4 * MIB).map(drop)
}

#[test]
fn a_veth_gets_copy_mode_and_carries_traffic_with_default_offloads() -> Result<()> {
    with_ports("", |rig| {
        assert_eq!(details(&rig.switch, "p1")?["mode"], "copy");
        assert_says!(rig.switch.cli("port show br0 p1")?, "copy", "no zero-copy mode");
        assert_says!(rig.a.sh("ethtool -k eth0")?, "tx-checksumming: on");
        let datagrams = Traffic::new(&rig.a, &rig.b, "10.0.0.2:53")?.udp(50, 1000)?;
        assert!(datagrams.into_iter().eq(0..50));
        tcp_both_ways(rig)
    })
}

#[test]
fn generic_mode_cuts_the_super_frames_of_a_veth_peer() -> Result<()> {
    with_ports("--xdp-mode generic", |rig| {
        assert_eq!(details(&rig.switch, "p1")?["mode"], "generic");
        assert_says!(rig.middle.sh("ip link show p1")?, "xdpgeneric");
        assert_says!(rig.a.sh("ethtool -k eth0")?, "tcp-segmentation-offload: on");
        tcp_both_ways(rig)?;
        assert_eq!(rig.switch.drops("too_big")? + rig.switch.drops("bad_offload")?, 0);
        Ok(())
    })
}

#[test]
fn traffic_passes_between_an_afxdp_port_and_a_system_port() -> Result<()> {
    with_cables("--cores none", |rig| {
        rig.switch.configure("port add br0 p1 --type afxdp \n port add br0 p2")?;
        rig.a.reach("10.0.0.2")?;
        tcp_both_ways(rig)
    })
}

#[test]
fn a_driver_without_xdp_gets_generic_mode() -> Result<()> {
    with_cables("--cores none", |Bridged { a, middle, switch, .. }| {
        middle.sh("ip link add m1 link p1 type macvlan mode passthru")?;
        let refusal = switch.refusal("port add br0 m1 --type afxdp --xdp-mode copy")?;
        assert_says!(refusal, "no copy mode", "the driver has no XDP");
        assert_says!(switch.refusal("port add br0 m1 --type afxdp --queues 2")?, "queues at 1");
        switch.configure("port add br0 m1 --type afxdp \n port add br0 p2")?;
        assert_eq!(details(switch, "m1")?["mode"], "generic");
        a.reach("10.0.0.2")
    })
}

#[test]
fn ports_that_poll_busily_carry_traffic() -> Result<()> {
    with_ports("--busy-poll on", |rig| {
        assert!(details(&rig.switch, "p1")?["busy_poll"].as_str().unwrap().starts_with("on"));
        tcp_both_ways(rig)
    })
}

#[test]
fn tags_survive_and_keep_vlans_apart() -> Result<()> {
    for mode in ["copy", "generic"] {
        with_ports(&format!("--xdp-mode {mode}"), |Bridged { a, b, switch, .. }| {
            let (near, far) = (Wire::open(a, "eth0")?, Wire::open(b, "eth0")?);
            let inner = tagged(&broadcast("tagged"), 0x8100, 0xa007);
            for frame in [inner.clone(), tagged(&inner, 0x88a8, 0x2064)] {
                near.send(&frame)?;
                assert_eq!(far.expect(marked("tagged"))?.bytes, frame);
            }
            switch.configure("port set br0 p1 --trunks 7,8 \n port set br0 p2 --tag 7")?;
            near.send(&tagged(&broadcast("astray"), 0x8100, 8))?;
            near.send(&tagged(&broadcast("home"), 0x8100, 7))?;
            let (before, last) = far.capture_until(marked("home"))?;
            assert_eq!(last.bytes, broadcast("home"));
            assert!(!before.iter().any(|frame| marked("astray")(&frame.bytes)));
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn jumbo_frames_cross_as_chains_of_buffers() -> Result<()> {
    for mode in ["copy", "generic"] {
        with_ports(&format!("--xdp-mode {mode}"), |rig| {
            for (host, port) in [(&rig.a, "p1"), (&rig.b, "p2")] {
                rig.switch.cli(&format!("port set br0 {port} --mtu 9000"))?;
                host.sh("ip link set eth0 mtu 9000")?;
            }
            let jumbo = Ping { payload: 8972, whole: true, ..Ping::default() };
            until("a jumbo reply", || Ok(jumbo.send(&rig.a, "10.0.0.2")?.pop()))?;
            tcp_both_ways(rig)
        })?;
    }
    Ok(())
}

#[test]
fn the_longest_frame_crosses_whole() -> Result<()> {
    with_ports("--mtu 32750", |Bridged { a, b, .. }| {
        a.sh("ip link set eth0 mtu 32750")?;
        b.sh("ip link set eth0 mtu 32750")?;
        let (near, far) = (Wire::open(a, "eth0")?, Wire::open(b, "eth0")?);
        let frame = tagged(&broadcast(&format!("{:>32722}", "longest")), 0x8100, 7);
        near.send(&frame)?;
        assert!(far.expect(marked("longest"))?.bytes == frame);
        Ok(())
    })
}

/// Sends numbered frames in each of 32 flows, and checks that each flow arrives whole and in order.
fn check_flows(from: &Host, to: &Host) -> Result<()> {
    const FLOWS: u16 = 32;
    const ROUNDS: u8 = 6;
    let (near, far) = (Wire::open(from, "eth0")?, Wire::open(to, "eth0")?);
    for (round, flow) in (0..ROUNDS).flat_map(|round| (0..FLOWS).map(move |flow| (round, flow))) {
        let source = SocketAddr::from(([192, 0, 2, 1], 1000 + flow));
        let packet = Packet { source, ..Packet::udp4() };
        near.send(&packet.frame(&[&[round][..], b"numbered"].concat()))?;
    }
    let mut flows: BTreeMap<_, Vec<u8>> = BTreeMap::new();
    for _ in 0..FLOWS * u16::from(ROUNDS) {
        let frame = far.expect(marked("numbered"))?.bytes;
        flows.entry(frame[34..36].to_vec()).or_default().push(frame[42]);
    }
    assert!(flows.values().all(|rounds| rounds.iter().copied().eq(0..ROUNDS)), "{flows:?}");
    Ok(())
}

/// How many of `p1`'s queues have had frames.
fn queues_used(middle: &Host) -> Result<usize> {
    Ok(middle.sh("ethtool -S p1 | grep 'rx_queue_._xdp_redirect: [1-9]'")?.lines().count())
}

#[test]
fn every_queue_is_read_and_flows_stay_in_order_on_two_workers() -> Result<()> {
    // With one queue on the way out the workers share a socket, and with four they do not.
    for queues in [1, 4] {
        with_cables(&format!("--cores {}", two_cores()), |rig| {
            rig.switch.cli("port add br0 p1 --type afxdp --queues 4")?;
            rig.switch.cli(&format!("port add br0 p2 --type afxdp --queues {queues}"))?;
            rig.a.sh("ethtool -L eth0 rx 4 tx 4")?;
            rig.a.reach("10.0.0.2")?;
            assert_eq!(details(&rig.switch, "p1")?["queues"], "4");
            check_flows(&rig.a, &rig.b)?;
            assert!(queues_used(&rig.middle)? > 1);
            tcp_both_ways(rig)
        })?;
    }
    Ok(())
}

#[test]
fn queues_that_the_interface_gains_get_sockets() -> Result<()> {
    with_ports("", |Bridged { a, b, middle, switch, .. }| {
        middle.sh("ethtool -L p1 rx 3 tx 1")?;
        a.sh("ethtool -L eth0 rx 1 tx 3")?;
        until("three queues", || Ok((details(switch, "p1")?["queues"] == "3").then_some(())))?;
        a.reach("10.0.0.2")?;
        check_flows(a, b)
    })
}

#[test]
fn frames_that_find_no_buffer_are_counted() -> Result<()> {
    with_ports("--xdp-mode generic", |Bridged { a, middle, switch, .. }| {
        let wire = Wire::open(a, "eth0")?;
        switch.process().signal(Signal::SIGSTOP)?;
        let tasks = format!("/proc/{}/task", switch.process().pid());
        middle.until(&format!("! grep -h ^State {tasks}/*/status | grep -v stopped"))?;
        (0..5000).try_for_each(|_| wire.send(&broadcast("flood")))?;
        switch.process().signal(Signal::SIGCONT)?;
        until("overflows", || Ok((switch.drops("rx_queue_full")? != 0).then_some(())))?;
        a.reach("10.0.0.2")
    })
}

#[test]
fn an_idle_worker_sleeps_and_a_frame_wakes_it() -> Result<()> {
    for engine in ["auto", "epoll"] {
        with_cables(&format!("--cores none --io {engine}"), |rig| {
            add_ports(rig, "")?;
            let tasks = format!("/proc/{}/task", rig.switch.process().pid());
            for _ in 0..3 {
                rig.middle
                    .until(&format!("! grep -h ^State {tasks}/*/status | grep -v sleeping"))?;
                rig.a.reach("10.0.0.2")?;
            }
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn no_frame_is_lost_or_overtaken_when_its_queue_moves() -> Result<()> {
    with_cables(&format!("--cores {}", two_cores()), |rig| {
        add_ports(rig, "--queues 2")?;
        rig.a.sh("ethtool -L eth0 rx 2 tx 2")?;
        rig.a.reach("10.0.0.2")?;
        crate::workers::check_order_across_moves(rig)
    })
}
