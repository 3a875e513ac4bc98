//! One link between two nodes.
//!
//! ```text
//! 10.99.0.1 ═══════ lab ═══════ 10.99.0.2
//!     a: 10.98.0.1 ── eth0 ── 10.98.0.2 :b
//! ```

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use serde_json::Value;
use vswitch_lab::{
    Conditions, Emulator, Host, Lab, PATIENCE, Ping, Rate, Result, Switch, Traffic, Wire, until,
};

use crate::rigs::*;

struct Pair {
    hosts: [Host; 2],
    switches: [Switch; 2],
}

impl Pair {
    fn link(hosts: [Host; 2], arguments: &str, prefix: &str) -> Result<Self> {
        let length = if prefix.contains(':') { 64 } else { 24 };
        hosts[0].address("eth0", &format!("{prefix}1/{length}"))?;
        hosts[1].address("eth0", &format!("{prefix}2/{length}"))?;
        let [a, b] = hosts.each_ref().map(|host| Switch::start_with(host, arguments));
        let switches = [a?, b?];
        switches[0].cli("net create lab --name a --address 10.99.0.1/24")?;
        let token = switches[0].cli("net invite lab")?;
        assert_eq!(token.lines().count(), 1);
        switches[1].cli(&format!("net join {} --name b --address 10.99.0.2/24", token.trim()))?;
        Ok(Self { hosts, switches })
    }

    fn cabled(lab: &Lab, arguments: &str) -> Result<Self> {
        Self::link(cable(lab, 1500)?, arguments, "10.98.0.")
    }

    fn emulated(lab: &Lab) -> Result<(Self, Emulator)> {
        let [a, b] = lab.hosts(["a", "b"])?;
        let line = Emulator::new((&a, "eth0"), (&b, "eth0"), Conditions::default(), 1)?;
        Ok((Self::link([a, b], "--cores none", "10.98.0.")?, line))
    }

    fn traffic(&self) -> Result<Traffic> {
        Traffic::new(&self.hosts[0], &self.hosts[1], "10.99.0.2:80")
    }

    /// Full frames cross whole, and a stream intact.
    fn assert_carries(&self, mtu: usize) -> Result<()> {
        let full = Ping { payload: mtu - 28, whole: true, ..Ping::default() };
        assert_eq!(full.send(&self.hosts[0], "10.99.0.2")?.len(), 5);
        self.traffic()?.tcp(16 * MIB).map(drop)
    }

    fn assert_never_unlinked(&self) {
        for log in self.switches.iter().map(|switch| switch.process().log()) {
            assert!(!log.contains("unlinked"), "{log}");
        }
    }
}

fn cable(lab: &Lab, mtu: usize) -> Result<[Host; 2]> {
    let hosts = lab.hosts(["a", "b"])?;
    hosts[0].cable("eth0", &hosts[1], "eth0")?;
    hosts.iter().try_for_each(|host| host.sh(&format!("ip link set eth0 mtu {mtu}")).map(drop))?;
    Ok(hosts)
}

#[test]
fn it_carries_traffic_as_soon_as_join_returns_and_hides_it() -> Result<()> {
    let lab = Lab::new()?;
    let pair = Pair::cabled(&lab, "--cores none")?;
    pair.assert_carries(1500)?;
    let underlay = Wire::open(&pair.hosts[1], "eth0")?;
    pair.hosts[0].sh("ping -c3 -i0.01 -s900 -p 736563726574 10.99.0.2")?;
    let frames = underlay.drain()?;
    assert!(frames.iter().any(|frame| frame.bytes.len() > 900));
    assert!(frames.iter().all(|frame| frame.bytes.windows(6).all(|it| it != b"secret")));

    let peer = &pair.switches[0].json("peer list lab")?[0];
    assert_eq!((peer["name"].as_str(), peer["link"].as_str()), (Some("b"), Some("direct")));
    assert!(number(&peer["tx_bytes"]) > 16 << 20 && peer["rtt_ms"].as_f64() > Some(0.0));
    assert!(peer["loss"].is_number() && peer["kind"].is_string());
    Ok(())
}

#[test]
fn it_works_with_several_workers_with_epoll_and_without_offloads() -> Result<()> {
    let several = format!("--cores {}", two_cores());
    for arguments in [&*several, "--cores none --io epoll", "--cores none --offloads off"] {
        let lab = Lab::new()?;
        let pair = Pair::cabled(&lab, arguments)?;
        pair.assert_carries(1500)?;
        for _ in 0..8 {
            let arrived = pair.traffic()?.udp(200, 700)?;
            assert!(arrived.len() > 100 && arrived.is_sorted(), "{arguments}: {arrived:?}");
        }
    }
    Ok(())
}

#[test]
fn a_busy_pair_spreads_its_flows_over_the_workers_of_both() -> Result<()> {
    let lab = Lab::new()?;
    let pair = Pair::cabled(&lab, &format!("--cores {}", two_cores()))?;
    let lanes = |end: &Switch| Ok(number(&end.json("peer list lab")?[0]["lanes"]));
    let until_lanes = |count, traffic| {
        until("the number of lanes to change", || {
            pair.traffic()?.tcp(traffic)?;
            let [a, b] = &pair.switches;
            Ok(((lanes(a)?, lanes(b)?) == (count, count)).then_some(()))
        })
    };
    let sockets = || -> Result<usize> {
        let both = pair.hosts.iter().map(|host| Ok(host.sh("ss -Hua")?.lines().count()));
        both.sum()
    };
    let before = sockets()?;
    until_lanes(2, 4 * MIB)?;
    assert_eq!(sockets()?, before + 2);
    assert!(pair.switches[0].cli("peer list lab")?.contains("direct, 2 lanes"));

    // Nothing answers these flows, so all that the receiver's workers count has come by a link.
    for (from, to) in [(0, 1), (1, 0)] {
        let target = format!("10.99.0.{}:80", to + 1);
        let flows = Traffic::new(&pair.hosts[from], &pair.hosts[to], &target)?;
        until("both workers of the receiver to have frames", || {
            for _ in 0..16 {
                let arrived = flows.udp(50, 700)?;
                assert!(arrived.len() > 25 && arrived.is_sorted(), "{arrived:?}");
            }
            let workers = pair.switches[to].json("workers")?;
            let is_at_work = |it: &Value| it["frames_per_second"].as_f64() > Some(40.0);
            Ok(items(&workers).iter().all(is_at_work).then_some(()))
        })?;
    }

    pair.switches[1].cli("net set lab --lanes off")?;
    until_lanes(0, 4 * MIB)?;
    until("the lanes' sockets to close", || Ok((sockets()? == before).then_some(())))?;
    pair.switches[1].cli("net set lab --lanes on")?;
    until_lanes(2, 4 * MIB)?;
    pair.switches[1].cli("net set lab --demand-idle 1")?;
    pair.switches[0].cli("net set lab --demand-idle 1")?;
    until("idle lanes to go", || Ok((sockets()? == before).then_some(())))?;
    pair.assert_never_unlinked();
    pair.assert_carries(1500)
}

#[test]
fn it_goes_on_when_the_underlay_device_has_no_offloads() -> Result<()> {
    let lab = Lab::new()?;
    let pair = Pair::cabled(&lab, "--cores none")?;
    pair.hosts[0].sh("ethtool -K eth0 tx off gso off tx-udp-segmentation off")?;
    pair.assert_carries(1500)
}

#[test]
fn hosts_keep_their_mtu_on_an_underlay_of_1280_over_ipv4_and_ipv6() -> Result<()> {
    for prefix in ["10.98.0.", "fd00::"] {
        let lab = Lab::new()?;
        let pair = Pair::link(cable(&lab, 1280)?, "--cores none", prefix)?;
        pair.assert_carries(1500)?;
        pair.switches.iter().try_for_each(|it| it.configure("port set lab lab --mtu 9000"))?;
        pair.assert_carries(9000)?;
    }
    Ok(())
}

#[test]
fn hosts_keep_their_mtu_when_the_paths_falls() -> Result<()> {
    let lab = Lab::new()?;
    let pair = Pair::link(cable(&lab, 9000)?, "--cores none", "10.98.0.")?;
    let path_mtu = || Ok(number(&pair.switches[0].json("peer list lab")?[0]["path_mtu"]));
    until("the path's MTU to be found", || Ok((path_mtu()? > 8000).then_some(())))?;
    // Only the far end knows, and it drops what is too long without a word.
    pair.hosts[0].sh("ethtool -K eth0 tx-udp-segmentation off")?;
    pair.hosts[1].sh("ip link set eth0 mtu 1280")?;
    pair.traffic()?.tcp(8 * MIB)?;
    assert!(path_mtu()? <= 1280);
    // The far end's own kernel refuses the first datagram that is too long, and that is enough.
    let full = Ping { payload: 1472, whole: true, ..Ping::default() };
    assert!(full.send(&pair.hosts[1], "10.99.0.1")?.len() >= 4);
    pair.assert_carries(1500)
}

#[test]
fn a_restarted_peer_is_back_within_two_seconds() -> Result<()> {
    let lab = Lab::new()?;
    let mut pair = Pair::cabled(&lab, "--cores none")?;
    for side in [0, 1, 1, 0] {
        pair.switches[side].restart()?;
        pair.hosts[0].sh("ping -c1 -i0.05 -w2 10.99.0.2")?;
    }
    Ok(())
}

#[test]
fn a_node_with_two_addresses_answers_from_the_one_that_it_was_called_on() -> Result<()> {
    let lab = Lab::new()?;
    let [a, b] = cable(&lab, 1500)?;
    for (host, address) in [(&a, "10.98.0.1/24"), (&a, "10.98.0.7/24"), (&b, "10.98.0.2/24")] {
        host.address("eth0", address)?;
    }
    b.sh("ip route add unreachable 10.98.0.1")?;
    let (founder, joiner) = (Switch::start(&a)?, Switch::start(&b)?);
    founder.cli("net create lab --address 10.99.0.1/24")?;
    let arriving = Wire::open(&b, "eth0")?;
    joiner.cli(&format!("net join {}", founder.cli("net invite lab")?.trim()))?;
    b.reach("10.99.0.1")?;
    assert_eq!(joiner.json("peer list lab")?[0]["remote"], "10.98.0.7:7447");
    // The founder makes calls of its own, from its first address. Its answers are short packets.
    let is_answer = |it: &&Vec<u8>| it[12..14] == [8, 0] && it[23] == 17 && it[42] & 0x80 == 0;
    let frames: Vec<_> = arriving.drain()?.into_iter().map(|frame| frame.bytes).collect();
    assert!(frames.iter().filter(is_answer).count() > 3);
    assert!(frames.iter().filter(is_answer).all(|frame| frame[26..30] == [10, 98, 0, 7]));
    Ok(())
}

#[test]
fn at_ten_percent_loss_the_link_stays_up_and_then_recovers() -> Result<()> {
    let lab = Lab::new()?;
    let (pair, line) = Pair::emulated(&lab)?;
    let reorder_by = Duration::from_millis(2);
    line.set(Conditions { loss: 0.1, reorder: 0.05, reorder_by, ..Conditions::default() });
    let start = Instant::now();
    while start.elapsed() < Duration::from_secs(6) {
        pair.traffic()?.tcp(MIB / 8)?;
    }
    assert!(line.tallies()[0].lost > 20);
    line.set(Conditions::default());
    until("full-sized datagrams", || {
        Ok((pair.switches[0].json("peer list lab")?[0]["path_mtu"] == 1472).then_some(()))
    })?;
    pair.traffic()?.tcp(64 * MIB)?;
    pair.assert_never_unlinked();
    Ok(())
}

#[test]
fn a_saturated_link_still_carries_control_messages() -> Result<()> {
    let lab = Lab::new()?;
    let (pair, line) = Pair::emulated(&lab)?;
    let rate = Some(Rate { bits_per_second: 10_000_000, queue_bytes: 100_000 });
    line.set(Conditions { rate, ..Conditions::default() });
    let sender = pair.hosts[0].enter(|| UdpSocket::bind("10.99.0.1:0"))?.unwrap();
    std::thread::scope(|scope| {
        let control = scope.spawn(|| {
            until("a full queue", || Ok((line.tallies()[0].overflowed > 3000).then_some(())))?;
            pair.switches[0].cli("net promote lab b")?;
            pair.switches[1].until_shown("status", "admin b")
        });
        // Twice what the line takes.
        let (start, mut sent) = (Instant::now(), 0);
        while !control.is_finished() && start.elapsed() < 2 * PATIENCE {
            while sent < start.elapsed().as_millis() * 2 {
                sender.send_to(&[0; 1250], "10.99.0.2:9").unwrap();
                sent += 1;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        control.join().unwrap()
    })?;
    pair.assert_never_unlinked();
    Ok(())
}

#[test]
fn a_node_can_move_to_another_port() -> Result<()> {
    let lab = Lab::new()?;
    let pair = Pair::cabled(&lab, "--cores none")?;
    for listen in ["0.0.0.0:7447", "10.98.0.1:9000"] {
        pair.switches[0].cli(&format!("net set lab --listen {listen}"))?;
        pair.hosts[1].reach("10.99.0.1")?;
    }
    assert_eq!(pair.switches[1].json("peer list lab")?[0]["remote"], "10.98.0.1:9000");
    Ok(())
}
