//! Many nodes as one Ethernet. The simulator's tests cover more sizes and shapes.

use std::io::{Read, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use vswitch_lab::{Lab, Node, PATIENCE, Result, Traffic, Wire, until};

use crate::rigs::*;

/// A bare ring, on which most frames are relayed.
const SPARSE: &str = "--successors 1 --long-links 0 --demand-up 0";

#[test]
fn a_broadcast_reaches_every_node_once_whatever_their_settings() -> Result<()> {
    let lab = Lab::new()?;
    let mut cluster = network(&lab, 4, SPARSE)?;
    cluster.grow(4, "--successors 3 --long-links 1")?;
    cluster.grow(4, "")?;
    cluster.settle()?;
    let wires = cluster.nodes.iter().map(|node| Wire::open(&node.host, "lab"));
    let wires = wires.collect::<Result<Vec<_>>>()?;
    for (from, sender) in wires.iter().enumerate() {
        let (mark, last) = (format!("from {from}."), format!("after {from}."));
        sender.send(&broadcast(&mark))?;
        sender.send(&broadcast(&last))?;
        for (_, wire) in wires.iter().enumerate().filter(|(to, _)| *to != from) {
            let (before, _) = wire.capture_until(marked(&last))?;
            assert_eq!(before.iter().filter(|frame| marked(&mark)(&frame.bytes)).count(), 1);
        }
    }
    Ok(())
}

#[test]
fn a_node_has_its_place_on_the_ring_when_join_returns() -> Result<()> {
    let lab = Lab::new()?;
    let mut cluster = network(&lab, 8, SPARSE)?;
    for size in 9..13 {
        cluster.grow(1, "")?;
        let (ring, new) = (cluster.ring()?, &cluster.nodes[size - 1]);
        let place = ring.iter().position(|&index| index == size - 1).unwrap();
        for beside in [place + 1, place + size - 1].map(|at| &cluster.nodes[ring[at % size]]) {
            assert!(new.neighbours()?.contains(&beside.name));
        }
    }
    Ok(())
}

#[test]
fn frames_are_relayed_and_the_path_can_be_seen() -> Result<()> {
    let lab = Lab::new()?;
    let cluster = network(&lab, 6, SPARSE)?;
    cluster.settle()?;
    let (from, to) = cluster.pair_apart(3)?;
    let path = from.switch.json(&format!("net traceroute lab {}", to.name))?;
    let relays = items(&path).split_last().unwrap().1;
    assert_eq!(items(&path).last().unwrap()["node"], *to.name);
    assert_says!(from.switch.cli(&format!("net ping lab {} -c2", to.name))?, "2 of 2 answered");

    Traffic::new(&from.host, &to.host, &format!("{}:80", to.address))?.tcp(16 * MIB)?;
    assert_eq!(from.peer(&to.name)?["link"], "none");
    assert_says!(from.switch.cli("net hosts lab")?, &*to.host.mac("lab")?);
    for relay in cluster.nodes.iter().filter(|it| relays.iter().any(|hop| hop["node"] == *it.name))
    {
        assert!(number(&relay.switch.json("port show lab lab-overlay")?["rx_bytes"]) < 1 << 20);
    }

    let dot = from.switch.cli("net graph lab --format dot")?;
    assert_eq!((dot.matches("style=solid").count(), dot.matches(" -- ").count()), (6, 6), "{dot}");
    assert_says!(from.switch.cli("net graph lab")?, "<svg", "n5");
    Ok(())
}

#[test]
fn an_on_demand_link_comes_and_goes_with_traffic() -> Result<()> {
    let lab = Lab::new()?;
    let cluster = network(&lab, 5, "--successors 1 --long-links 0 --demand-idle 2")?;
    cluster.settle()?;
    let (from, to) = cluster.pair_apart(2)?;
    until("an on-demand link", || {
        Traffic::new(&from.host, &to.host, &format!("{}:80", to.address))?.tcp(4 * MIB)?;
        Ok((from.peer(&to.name)?["kind"] == "on-demand").then_some(()))
    })?;
    assert_eq!(from.hops_to(to)?, Some(1));
    until("the link to go", || Ok((from.peer(&to.name)?["link"] == "none").then_some(())))
}

#[test]
fn a_tcp_stream_survives_nodes_joining_and_leaving_on_its_path() -> Result<()> {
    let lab = Lab::new()?;
    let mut cluster = network(&lab, 8, SPARSE)?;
    cluster.settle()?;
    // Neither end is the founder, who is needed for tokens and may be on the path.
    let ring = cluster.ring()?;
    let at = |step: usize| ring[(ring.iter().position(|&it| it == 0).unwrap() + step) % 8];
    let [from, to] = [at(1), at(4)].map(|index| &cluster.nodes[index]);
    let traffic = Traffic::new(&from.host, &to.host, &format!("{}:80", to.address))?;
    let (mut near, mut far) = traffic.connect()?;
    far.set_read_timeout(Some(PATIENCE)).unwrap();
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let stream = scope.spawn(|| {
            let mut arrived = [0; 4000];
            for round in (0..=255).cycle().take_while(|_| !done.load(Relaxed)) {
                near.write_all(&[round; 4000]).unwrap();
                far.read_exact(&mut arrived).unwrap();
                assert_eq!(arrived, [round; 4000]);
                std::thread::sleep(std::time::Duration::from_millis(5));
            }
        });
        let mut churn = || {
            cluster.nodes[at(2)].switch.kill();
            cluster.grow(3, SPARSE)?;
            cluster.nodes[at(3)].switch.terminate()?;
            cluster.nodes[at(2)].switch.restart()?;
            cluster.settle()
        };
        let outcome = churn();
        done.store(true, Relaxed);
        stream.join().unwrap();
        outcome
    })
}

#[test]
fn the_others_go_on_when_neighbours_and_the_founder_are_killed() -> Result<()> {
    let lab = Lab::new()?;
    let cluster = network(&lab, 9, "")?;
    until_connected(&cluster)?;
    let ring = cluster.ring()?;
    let doomed = ring.iter().cycle().skip_while(|&&index| index != 0).take(3);
    doomed.for_each(|&index| cluster.nodes[index].switch.kill());
    until_connected(&cluster)?;
    let left = cluster.running();
    left.iter().try_for_each(|node| left[0].host.reach(&node.address))
}

#[test]
fn partitions_work_alone_and_merge_again() -> Result<()> {
    let lab = Lab::new()?;
    let cluster = network(&lab, 6, SPARSE)?;
    until_connected(&cluster)?;
    let wall = |verb: &str| {
        let rule = |a, b| format!("ip rule {verb} from 10.98.{a}.2 to 10.98.{b}.2 blackhole;");
        let rules = (0..3).flat_map(|a| (3..6).map(move |b| rule(a, b) + &rule(b, a)));
        cluster.router.sh(&rules.collect::<String>())
    };
    wall("add")?;
    for half in cluster.nodes.chunks(3) {
        let is_own = |name: &String| half.iter().any(|node| node.name == *name);
        for Node { host, .. } in half {
            until("the cut links to go", || {
                Ok(half[0].neighbours()?.iter().all(is_own).then_some(()))
            })?;
            half.iter().try_for_each(|other| host.reach(&other.address))?;
        }
    }
    wall("del")?;
    until_connected(&cluster)
}

#[test]
fn an_address_that_moves_is_announced() -> Result<()> {
    let lab = Lab::new()?;
    let cluster = network(&lab, 3, "")?;
    let [client, old, new] = [0, 1, 2].map(|at| &cluster.nodes[at].host);
    old.address("lab", "10.99.0.200/24")?;
    client.reach("10.99.0.200")?;
    old.sh("ip addr del 10.99.0.200/24 dev lab")?;
    // The client sends nothing meanwhile, so only an announcement can correct it.
    new.address("lab", "10.99.0.200/24")?;
    client.until(&format!("ip neigh show 10.99.0.200 | grep {}", new.mac("lab")?))?;
    client.reach("10.99.0.200")
}
