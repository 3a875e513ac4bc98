//! What packets look like on the way, and at the far host.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};

use socket2::{Domain, Socket, Type};
use vswitch_lab::{Lab, Ping, PopSite, Result, Traffic, Wire, binary, until};
use vswitch_packet::build::Packet;
use vswitch_packet::layout::write16;

use super::*;
use crate::rigs::*;

/// The form that the frame with this mark has as it leaves each site of a path but the last.
fn legs(taps: &[Wire], path: &[usize], mark: &str) -> Result<Vec<[u16; 2]>> {
    let leg = |pair: &[usize]| {
        let ends = ends(&taps[pair[0] - 1].expect(marked(mark))?.bytes);
        let pops = [0, 1].map(|end| format!("172.16.{}.254", pair[end]));
        assert_eq!(ends.map(|end| end.ip().to_string()), pops, "{mark}");
        Ok(ends.map(|end| end.port()))
    };
    let ports = path.windows(2).map(leg).collect::<Result<Vec<_>>>()?;
    assert!(ports.iter().all(|leg| leg[1] == ports[0][1]), "the ONAT ID changes: {ports:?}");
    Ok(ports)
}

/// Sends a mark over a new connection between exactly these two ends.
fn tcp(sites: &[PopSite], from: &str, to: &str, mark: &str) -> Result<()> {
    let [from, to] = [from, to].map(|end| end.parse::<SocketAddr>().unwrap());
    let [near, far] =
        [from, to].map(|end| &sites[usize::from(end.to_string().as_bytes()[7] - b'1')].host);
    let listener = far.enter(|| TcpListener::bind(to))?.unwrap();
    let socket = near.enter(|| Socket::new(Domain::IPV4, Type::STREAM, None))?.unwrap();
    socket.bind(&from.into()).unwrap();
    socket.connect_timeout(&to.into(), vswitch_lab::PATIENCE).unwrap();
    TcpStream::from(socket).write_all(mark.as_bytes()).unwrap();
    let ((mut stream, source), mut text) = (listener.accept().unwrap(), String::new());
    stream.read_to_string(&mut text).unwrap();
    assert_eq!((source, &*text), (from, mark));
    Ok(())
}

#[test]
fn the_four_policies_of_table_1_work_together_in_the_forms_of_tables_2_and_4() -> Result<()> {
    let lab = Lab::new()?;
    let sites = sites(&lab, 4)?;
    for (site, host) in [(1, 10), (3, 3), (3, 100), (4, 4), (4, 10)] {
        sites[site - 1].host.address("eth0", &format!("172.16.{site}.{host}/24"))?;
    }
    for options in [
        "--src 172.16.1.8/32 --dst 172.16.4.10/32 --proto udp --sport 15194 --dport 15193 --path s1,s2,s4",
        "--src 172.16.1.0/24 --dst 172.16.3.0/28 --path s1,s2,s3",
        "--src 172.16.2.0/24 --dst 172.16.4.4/32 --proto tcp --dport 80 --path s2,s1,s4",
        "--src 172.16.1.0/24 --dst 172.16.3.0/24 --proto tcp --path s1,s4,s3",
    ] {
        add(&sites[0], options)?;
    }
    let (taps, far) = (taps(&sites)?, udp(&sites[3].host, "172.16.4.10:15193")?);
    assert_carried(&udp(&sites[0].host, "172.16.1.8:15194")?, &far, b"first");
    let first = legs(&taps, &[1, 2, 4], "first")?;
    assert_eq!(policy(&sites[0])?["local_id"], first[0][0]);

    tcp(&sites, "172.16.1.8:43000", "172.16.3.3:8080", "flow 1")?;
    let one = legs(&taps, &[1, 2, 3], "flow 1")?;
    tcp(&sites, "172.16.1.10:49000", "172.16.3.3:22", "flow 2")?;
    let other = legs(&taps, &[1, 2, 3], "flow 2")?;
    assert!(one[0][0] == other[0][0] && one[1][0] == other[1][0] && one[0][1] != other[0][1]);
    assert_ne!(one[0][0], first[0][0]);

    tcp(&sites, "172.16.2.8:1234", "172.16.4.4:80", "third")?;
    legs(&taps, &[2, 1, 4], "third")?;
    tcp(&sites, "172.16.1.8:1234", "172.16.3.100:80", "fourth")?;
    legs(&taps, &[1, 4, 3], "fourth")?;

    assert_carried(&udp(&sites[0].host, "172.16.1.8:15195")?, &far, b"other");
    assert_eq!(ends(&taps[0].expect(marked("other"))?.bytes)[1], far.local_addr().unwrap());
    Ok(())
}

#[test]
fn a_packet_of_1500_bytes_keeps_its_length_and_is_restored_bit_for_bit() -> Result<()> {
    let lab = Lab::new()?;
    let sites = sites(&lab, 3)?;
    add(&sites[0], "--src 172.16.1.0/24 --dst any --path s1,s2,s3")?;
    add(&sites[0], "--dst fd00:3::/64 --path s1,s2,s3")?;
    forbid_direct_traffic(&sites[0])?;
    let (taps, near, far) =
        (taps(&sites)?, Wire::open(&sites[0].host, "eth0")?, Wire::open(&sites[2].host, "eth0")?);
    let [source_mac, destination_mac] =
        [sites[0].host.mac("eth0")?, sites[0].router.mac("lan")?].map(|mac| mac.parse().unwrap());
    let v4 = ["172.16.1.8:43000", "172.16.3.8:8080"];
    for (number, (ends, sequence, headers)) in [
        (v4, None, 28),
        (v4, None, 28),
        (v4, Some(7), 40),
        (["[fd00:1::8]:1", "[fd00:3::8]:2"], None, 48),
    ]
    .into_iter()
    .enumerate()
    {
        let ([source, destination], mark) =
            (ends.map(|end| end.parse().unwrap()), format!("packet {number}"));
        let packet = Packet {
            source_mac,
            destination_mac,
            source,
            destination,
            sequence,
            id: 77,
            ..Packet::udp4()
        };
        let mut sent = packet.frame(format!("{mark:>0$}", 1500 - headers).as_bytes());
        if number == 1 {
            write16(&mut sent, 40, 0);
        }
        near.send(&sent)?;
        for tap in &taps[..2] {
            let seen = tap.expect(marked(&mark))?.bytes;
            assert_eq!(
                (seen.len(), seen[40..42] == [0, 0] && source.is_ipv4()),
                (1514, number == 1)
            );
        }
        let mut arrived = far.expect(marked(&mark))?.bytes;
        Layout::parse(&arrived).unwrap().set_ttl(&mut arrived, 64);
        assert!(arrived[12..] == sent[12..], "{mark}");
    }
    Ok(())
}

#[test]
fn tcp_works_between_hosts_whose_direct_traffic_is_dropped_and_super_frames_stay_whole()
-> Result<()> {
    let lab = Lab::new()?;
    let sites = PopSite::many(&lab, &binary()?, 3, &format!("--cores {}", two_cores()))?;
    for (site, path) in [(&sites[0], "s1,s2,s3"), (&sites[2], "s3,s2,s1")] {
        forbid_direct_traffic(site)?;
        for any in ["0.0.0.0/0", "::/0"] {
            add(site, &format!("--src {any} --path {path}"))?;
        }
    }
    for address in ["172.16.3.8:80", "[fd00:3::8]:80"] {
        let tap = Wire::open(&sites[1].router, "lan")?;
        Traffic::new(&sites[0].host, &sites[2].host, address)?.tcp(16 * MIB)?;
        assert!(tap.drain()?.iter().any(|frame| frame.bytes.len() > 10_000));
    }
    Ok(())
}

#[test]
fn fragments_arrive_whether_the_host_or_a_router_on_the_way_has_made_them() -> Result<()> {
    let lab = Lab::new()?;
    let sites = sites(&lab, 3)?;
    forbid_direct_traffic(&sites[0])?;
    sites[0].host.sh("echo 1 > /proc/sys/net/ipv4/ip_no_pmtu_disc")?;
    for (any, near, far) in
        [("::/0", "[fd00:1::8]:1", "[fd00:3::8]:2"), ("any", "172.16.1.8:1", "172.16.3.8:2")]
    {
        add(&sites[0], &format!("--src {any} --path s1,s2,s3"))?;
        let (near, far) = (udp(&sites[0].host, near)?, udp(&sites[2].host, far)?);
        let payload: Vec<_> = (0..20_000).map(|byte| (byte % 251) as u8).collect();
        assert_carried(&near, &far, &payload);
        if any == "any" {
            sites[0].router.sh("ip route change 172.16.2.0/24 via 10.0.18.2 mtu 900")?;
            [1400, 20_000].into_iter().for_each(|len| assert_carried(&near, &far, &payload[..len]));
        }
    }
    Ok(())
}

#[test]
fn path_mtu_discovery_works_across_any_leg() -> Result<()> {
    let lab = Lab::new()?;
    let sites = sites(&lab, 3)?;
    forbid_direct_traffic(&sites[0])?;
    for any in ["any", "::/0"] {
        add(&sites[0], &format!("--src {any} --path s1,s2,s3"))?;
    }
    for (leg, mtu) in [(0, 1400), (1, 1300)] {
        sites[leg].router.sh(&format!("ip link set r{} mtu {mtu}", leg + 2))?;
        for (address, target) in [("172.16.3.8", "172.16.3.8"), ("fd00:3::8", "[fd00:3::8]")] {
            Traffic::new(&sites[0].host, &sites[2].host, &format!("{target}:{mtu}"))?.tcp(MIB)?;
            assert_says!(
                sites[0].host.sh(&format!("ip route get {address}"))?,
                &*format!("mtu {mtu}")
            );
        }
    }
    Ok(())
}

#[test]
fn a_pop_answers_for_its_addresses_and_drops_and_counts_unknown_ids() -> Result<()> {
    let lab = Lab::new()?;
    let sites = sites(&lab, 2)?;
    add(&sites[0], "--path s1,s2")?;
    for address in ["172.16.2.254", "fd00:2::254", "172.16.2.8"] {
        sites[0].host.reach(address)?;
        assert_eq!(Ping::default().send(&sites[0].host, address)?.len(), 5);
    }
    let mac = sites[1].switch.json("pop list lab")?[1]["own"]["mac"].take();
    sites[1].host.attempt("ping -c1 -W0.1 172.16.2.254")?;
    assert_says!(
        sites[1].host.until("ip neigh | grep '172.16.2.254.*lladdr'")?,
        mac.as_str().unwrap()
    );

    let label = number(&policy(&sites[0])?["local_id"]) as u16;
    let [source_mac, destination_mac] =
        [&*sites[1].router.mac("lan")?, mac.as_str().unwrap()].map(|mac| mac.parse().unwrap());
    let (wire, before) =
        (Wire::open(&sites[1].router, "lan")?, sites[1].switch.drops("steer_unknown")?);
    for (source, port) in [("172.16.1.254", label), ("172.16.1.254", 7), ("172.16.1.8", label)] {
        let (source, destination) =
            (SocketAddr::new(source.parse().unwrap(), port), "172.16.2.254:2000".parse().unwrap());
        wire.send(
            &Packet { source_mac, destination_mac, source, destination, ..Packet::udp4() }
                .frame(b"forged"),
        )?;
    }
    until("three drops", || {
        Ok((sites[1].switch.drops("steer_unknown")? == before + 3).then_some(()))
    })
}

#[test]
fn a_trace_follows_a_packet_through_all_three_pops_and_rules_see_the_original() -> Result<()> {
    let lab = Lab::new()?;
    let sites = sites(&lab, 3)?;
    add(&sites[0], "--proto udp --path s1,s2,s3")?;
    let (near, far) = (udp(&sites[0].host, "172.16.1.8:5")?, udp(&sites[2].host, "172.16.3.8:6")?);
    assert_carried(&near, &far, b"known");
    let original = "nw_src=172.16.1.8,nw_dst=172.16.3.8";
    let mut flow =
        format!("in_port=lan,udp,dl_src=02:00:00:00:00:09,{original},udp_src=5,udp_dst=6");
    for (site, says, port) in [
        (0, "the policy s1:1 steers it by s1,s2,s3", "wan"),
        (1, "is bounced", "wan"),
        (2, "is restored", "lan"),
    ] {
        assert_says!(sites[site].switch.cli(&format!("trace br0 {flow}"))?, says);
        let exits = sites[site].switch.json(&format!("trace br0 {flow}"))?[0]["outputs"].take();
        let exit = items(&exits).iter().find(|exit| exit["port"] == port).unwrap();
        flow = format!("in_port=wan,{}", exit["flow"].as_str().unwrap());
    }
    assert_says!(flow, original);
    let stray = "trace br0 in_port=wan,udp,nw_src=172.16.1.254,nw_dst=172.16.2.254,udp_src=9";
    assert_says!(sites[1].switch.cli(stray)?, "steer_unknown", "local ID 9");

    sites[2].switch.cli("flow add br0 udp,nw_src=172.16.1.8,udp_dst=6,actions=drop")?;
    near.send_to(b"unwanted", far.local_addr().unwrap()).unwrap();
    until("the rule to drop it", || Ok((sites[2].switch.drops("rule")? == 1).then_some(())))
}
