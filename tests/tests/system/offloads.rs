//! Super-frames and pending checksums, between hosts that keep their defaults.

use nix::sys::socket::{setsockopt, sockopt};
use vswitch_lab::{Result, Traffic, Wire};

use crate::rigs::*;

/// `a` calls 10.0.0.77 or fd00::77 at port 80, and `b` is called by 10.0.0.88 or fd00::88 at 8080.
fn translate(Bridged { a, b, switch, lab, .. }: &Bridged) -> Result<()> {
    for (host, other, alias) in [(a, b, 77), (b, a, 88)] {
        for ip in [format!("10.0.0.{alias}"), format!("fd00::{alias}")] {
            host.sh(&format!("ip neigh add {ip} dev eth0 lladdr {}", other.mac("eth0")?))?;
        }
    }
    let mut rules = "priority=0,actions=NORMAL\n".to_owned();
    for (suffix, field, net) in [("", "ip", "10.0.0."), ("6", "ipv6", "fd00::")] {
        for protocol in ["tcp", "udp"] {
            rules += &format!(
                "{protocol}{suffix},{field}_dst={net}77,actions=set_field:{net}2->{field}_dst,\
                 set_field:{net}88->{field}_src,mod_tp_dst:8080,dec_ttl,output:p2\n\
                 {protocol}{suffix},{field}_dst={net}88,actions=set_field:{net}1->{field}_dst,\
                 set_field:{net}77->{field}_src,mod_tp_src:80,output:p1\n"
            );
        }
    }
    lab.write("rules", rules)?;
    switch.cli("flow replace br0 rules").map(drop)
}

fn assert_all_arrives_intact(rig: &Bridged) -> Result<()> {
    translate(rig)?;
    for target in ["10.0.0.2:8080", "[fd00::2]:8080", "10.0.0.77:80", "[fd00::77]:80"] {
        let traffic = Traffic::new(&rig.a, &rig.b, target)?.arriving_on(8080);
        traffic.tcp(4 * MIB)?;
        assert_eq!(traffic.udp(20, 1001)?.len(), 20, "{target}");
    }
    let errors = rig.b.sh("nstat -az | awk '/CsumErrors/ {sum += $2} END {print sum}'")?;
    assert_eq!(errors.trim(), "0");
    Ok(())
}

#[test]
fn traffic_arrives_with_and_without_rewrites() -> Result<()> {
    assert_all_arrives_intact(&Bridged::new()?)
}

/// A veth's far end trusts a pending checksum. Here the kernel finishes it, and the host checks it.
#[test]
fn checksums_are_right_when_the_egress_device_has_no_offloads() -> Result<()> {
    let rig = Bridged::new()?;
    rig.middle.sh("for port in p1 p2; do ethtool -K $port tx off tso off gso off; done")?;
    assert_all_arrives_intact(&rig)
}

#[test]
fn checksums_are_right_when_offloads_are_switched_off() -> Result<()> {
    let rig = Bridged::with("--cores none --offloads off")?;
    let far = Wire::open(&rig.b, "eth0")?;
    assert_all_arrives_intact(&rig)?;
    assert!(far.drain()?.iter().all(|frame| frame.bytes.len() <= 1514 && !frame.checksum_pending));
    Ok(())
}

#[test]
fn a_super_frame_of_64_kib_stays_whole() -> Result<()> {
    let Bridged { a, b, .. } = &Bridged::new()?;
    let far = Wire::open(b, "eth0")?;
    Traffic::new(a, b, "10.0.0.2:80")?.tcp(12 * MIB)?;
    let longest = far.drain()?.iter().map(|frame| frame.bytes.len()).max();
    assert!(longest > Some(63_000), "{longest:?}");
    Ok(())
}

#[test]
fn a_udp_super_frame_arrives_as_its_datagrams() -> Result<()> {
    let Bridged { a, b, switch, .. } = &Bridged::new()?;
    let receiver = b.enter(|| std::net::UdpSocket::bind("10.0.0.2:80"))?.unwrap();
    receiver.set_read_timeout(Some(vswitch_lab::PATIENCE)).unwrap();
    let sender = a.enter(|| std::net::UdpSocket::bind("10.0.0.1:80"))?.unwrap();
    setsockopt(&sender, sockopt::UdpGsoSegment, &1000).unwrap();
    let payload: Vec<_> = (0..20_500u32).map(|at| (at % 251) as u8).collect();
    for offloads in ["on", "off"] {
        switch.cli(&format!("port set br0 p2 --offloads {offloads}"))?;
        sender.send_to(&payload, "10.0.0.2:80").unwrap();
        for expected in payload.chunks(1000) {
            let mut buffer = [0; 2000];
            let len = receiver.recv(&mut buffer).unwrap();
            assert_eq!(&buffer[..len], expected);
        }
    }
    Ok(())
}

#[test]
fn segments_keep_the_senders_mss_whatever_the_mtu_of_the_port() -> Result<()> {
    let Bridged { a, b, middle, switch, .. } = &Bridged::new()?;
    a.sh("ip link set eth0 mtu 1000")?;
    b.sh("ip link set eth0 mtu 9000")?;
    switch.cli("port set br0 p2 --mtu 9000")?;
    for finisher in ["the switch", "the kernel"] {
        if finisher == "the switch" {
            switch.cli("port set br0 p2 --offloads off")?;
        } else {
            switch.cli("port set br0 p2 --offloads on")?;
            middle.sh("ethtool -K p2 tso off")?;
        }
        let far = Wire::open(b, "eth0")?;
        Traffic::new(a, b, "10.0.0.2:80")?.tcp(2 * MIB)?;
        let longest = far.drain()?.iter().map(|frame| frame.bytes.len()).max();
        assert_eq!(longest, Some(1014), "{finisher}");
    }
    Ok(())
}

#[test]
fn a_run_of_datagrams_enters_a_tap_as_one_and_counts_as_many() -> Result<()> {
    let Bridged { a, middle, switch, .. } = &Bridged::new()?;
    middle.address("br0", "10.0.0.3/24")?;
    a.reach("10.0.0.3")?;
    let receiver = middle.enter(|| std::net::UdpSocket::bind("10.0.0.3:80"))?.unwrap();
    receiver.set_read_timeout(Some(vswitch_lab::PATIENCE)).unwrap();
    let sender = a.enter(|| std::net::UdpSocket::bind("10.0.0.1:80"))?.unwrap();
    sender.connect("10.0.0.3:80").unwrap();
    let counts = || -> Result<[u64; 2]> {
        let by_kernel = middle.sh("awk '/br0:/ {print $3}' /proc/net/dev")?.trim().parse().unwrap();
        Ok([by_kernel, number(&switch.json("port show br0 br0")?["tx_packets"])])
    };
    let before = counts()?;

    // So that they wait together.
    switch.process().signal(vswitch_lab::Signal::SIGSTOP)?;
    (0..50).for_each(|number| _ = sender.send(&[number; 18]).unwrap());
    switch.process().signal(vswitch_lab::Signal::SIGCONT)?;
    for number in 0..50 {
        let mut buffer = [0; 100];
        let len = receiver.recv(&mut buffer).unwrap();
        assert_eq!(buffer[..len], [number; 18]);
    }
    let after = counts()?;
    let joins = middle.sh("ethtool -k br0")?.contains("tx-udp-segmentation: on");
    assert_eq!(after[0] - before[0] < 50, joins);
    assert!(after[1] - before[1] >= 50);
    Ok(())
}
