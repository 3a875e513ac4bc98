//! Several nodes' data planes, wired together by hand.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use vswitch_link::{LinkId, NodeId, Parcel};
use vswitch_packet::build::Packet;
use vswitch_packet::{DropCounts, DropReason, Frame, Mac, Pool};

use super::*;

mod planes;

const NOWHERE: [u32; 0] = [];

#[derive(Default)]
struct Queues {
    links: Vec<(LinkId, Parcel)>,
    bridge: Vec<Frame>,
    notices: Vec<Notice>,
}

impl Output for &mut Queues {
    fn link(&mut self, link: LinkId, parcel: Parcel) {
        self.links.push((link, parcel));
    }

    fn bridge(&mut self, _port: u32, frame: Frame) {
        self.bridge.push(frame);
    }

    fn demand(&mut self, _node: NodeId, _bytes: usize) {}

    fn notice(&mut self, notice: Notice) {
        self.notices.push(notice);
    }
}

/// A node's ID is its number in the top 32 bits, and a link's serial is the far node's number.
#[derive(Default)]
struct Net {
    nodes: BTreeMap<u32, Tables>,
    delivered: Vec<(u32, Frame)>,
    notices: Vec<Notice>,
    drops: DropCounts,
    now_ms: u64,
}

fn id(node: u32) -> NodeId {
    NodeId(u64::from(node) << 32)
}

fn frame(from: u8, to: u8) -> Frame {
    let mac = |host| if host == 0xff { Mac::BROADCAST } else { Mac([2, 0, 0, 0, 0, host]) };
    Packet { source_mac: mac(from), destination_mac: mac(to), ..Packet::udp4() }.frame(b"")
}

impl Net {
    fn node(&mut self, node: u32, neighbours: &[u32], routes: &[(u32, u32)], group: Option<u32>) {
        let mut application = Application { id: id(node), ..Application::default() };
        for &serial in neighbours {
            let (address, link) = (([192, 0, 2, 2], 9).into(), LinkId { worker: 0, serial });
            application
                .lib
                .add(id(serial), Locator { address, weight: 1, link, member: id(serial) });
            application.rib.add(id(serial), id(serial));
        }
        routes.iter().for_each(|&(to, via)| application.rib.add(id(to), id(via)));
        let segment = Arc::new(Segment::new(0, Vni::default(), group.map(id), 0));
        let mut tables = Tables::new(vec![segment], Arc::new(FloodLimit::new(400)), 7447);
        tables.applications.push(Arc::new(application));
        self.nodes.insert(node, tables);
    }

    /// 1 - 2 - 3, which also closes the ring from 3 back to 1.
    fn triangle() -> Net {
        let mut net = Net::default();
        net.node(1, &[2], &[(3, 2)], None);
        net.node(2, &[1, 3], &[], None);
        net.node(3, &[1, 2], &[], None);
        net
    }

    /// Runs `start` at one node and all that follows, and returns the nodes that delivered a frame.
    fn run(&mut self, node: u32, start: impl FnOnce(&mut Relay<'_, &mut Queues>)) -> Vec<u32> {
        let (mut start, mut wire) = (Some(start), VecDeque::from([(node, node, None)]));
        self.delivered.clear();
        while let Some((from, at, parcel)) = wire.pop_front() {
            let (Some(tables), mut queues) = (self.nodes.get(&at), Queues::default()) else {
                continue;
            };
            let (now_ms, pool, drops) = (self.now_ms, &mut Pool::default(), &mut self.drops);
            let mut relay = Relay { tables, now_ms, pool, drops, out: &mut queues };
            match parcel {
                Some(parcel) => relay.from_link(id(from), parcel),
                None => start.take().unwrap()(&mut relay),
            }
            wire.extend(
                queues.links.into_iter().map(|(link, parcel)| (at, link.serial, Some(parcel))),
            );
            self.delivered.extend(queues.bridge.into_iter().map(|frame| (at, frame)));
            self.notices.extend(queues.notices);
        }
        let mut nodes: Vec<_> = self.delivered.iter().map(|(node, _)| *node).collect();
        nodes.sort();
        nodes
    }

    fn send(&mut self, node: u32, frame: Frame) -> Vec<u32> {
        self.run(node, |relay| relay.from_bridge(&relay.tables.segments[0], frame))
    }

    fn probe(&mut self, to: u32, ttl: u8) -> (NodeId, ProbeOutcome) {
        self.run(1, |relay| relay.probe(0, id(to), ttl, 7));
        match self.notices.pop() {
            Some(Notice::Probe(answer)) if answer.number == 7 => (answer.from, answer.outcome),
            other => panic!("{other:?}"),
        }
    }
}

#[test]
fn a_flood_teaches_the_way_back_and_a_relay_does_not_deliver() {
    let mut net = Net::triangle();
    assert_eq!(net.send(3, frame(3, 0xff)), [1, 2]);
    assert_eq!(net.send(1, frame(1, 3)), [3]);
    assert_eq!(net.delivered[0].1, frame(1, 3));
}

#[test]
fn a_broken_route_falls_back_to_a_flood_and_the_source_forgets_it() {
    let mut net = Net::triangle();
    net.node(1, &[2], &[(9, 2)], None);
    net.nodes[&1].segments[0].learn(0, Mac([2, 0, 0, 0, 0, 3]), id(9), 0);
    assert_eq!(net.send(1, frame(1, 3)), [2, 3]);
    assert!(net.nodes[&1].segments[0].hosts(0).iter().all(|host| host.2 != id(9)));
}

#[test]
fn vnis_are_isolated_and_floods_pass_through_other_vnis_nodes() {
    let mut net = Net::triangle();
    net.nodes.get_mut(&2).unwrap().segments =
        vec![Arc::new(Segment::new(0, Vni::new(5).unwrap(), None, 0))];
    assert_eq!(net.send(1, frame(1, 0xff)), [3]);
}

#[test]
fn an_entry_with_several_next_hops_copies_to_each_but_the_sender() {
    let mut net = Net::default();
    net.node(4, &[1, 2, 3], &[(99, 1), (99, 2), (99, 3), (99, 4)], Some(99));
    (1..=3).for_each(|leaf| net.node(leaf, &[4], &[(99, 4), (99, leaf)], Some(99)));
    assert_eq!(net.send(1, frame(1, 0xff)), [2, 3, 4]);
    assert_eq!(net.drops.total(), 0);
}

#[test]
fn a_routing_loop_ends_with_the_ttl() {
    let mut net = Net::default();
    net.node(1, &[2], &[(9, 2)], Some(9));
    net.node(2, &[1], &[(9, 1)], Some(9));
    assert_eq!(net.send(1, frame(1, 0xff)), NOWHERE);
    assert_eq!(net.drops.get(DropReason::OverlayTtl), 1);
}

#[test]
fn probes_say_where_and_how_they_ended() {
    let mut net = Net::triangle();
    assert_eq!(net.probe(3, 1), (id(2), ProbeOutcome::Expired));
    assert_eq!(net.probe(3, 2), (id(3), ProbeOutcome::Reached));
    assert_eq!(net.probe(8, 9), (id(1), ProbeOutcome::NoRoute));
}

#[test]
fn unknown_unicast_at_its_limit_does_not_stop_broadcast() {
    let mut net = Net::triangle();
    let passed = (0..1000).filter(|_| !net.send(1, frame(1, 77)).is_empty()).count();
    assert_eq!((passed, net.drops.get(DropReason::FloodLimit)), (101, 899));
    assert_eq!(net.send(1, frame(1, 0xff)), [2, 3]);
}

#[test]
fn a_links_own_packets_are_not_carried() {
    let (mut net, mut packet) = (Net::triangle(), Packet::udp4());
    packet.source.set_port(7447);
    assert_eq!(net.send(1, packet.frame(b"")), [2, 3]);
    assert_eq!(net.send(1, packet.frame(b"\x08\0\0\0\0\0 a probe")), NOWHERE);
    packet.destination.set_port(9);
    assert_eq!(net.send(1, packet.frame(b"")), NOWHERE);
    assert_eq!(net.drops.get(DropReason::OverlayLoop), 2);
}

#[test]
fn on_a_shared_lan_the_higher_node_stands_by_until_the_lower_is_silent() {
    let mut net = Net::triangle();
    net.send(1, frame(1, 0xff));
    // Node 2 put the flood on the LAN, where node 3 hears its echo. Then they hear each other.
    let mut heard = frame(1, 0xff);
    for node in [3, 2] {
        assert_eq!(net.send(node, heard), [node]);
        heard = net.delivered[0].1.clone();
    }
    assert_eq!(net.send(3, heard), NOWHERE);
    assert_eq!(net.nodes[&3].segments[0].standing_by_for(), Some(id(2)));
    assert_eq!(net.send(1, frame(1, 0xff)), [2]);
    for now_ms in [1500, 2500] {
        net.now_ms = now_ms;
        net.send(1, frame(1, 0xff));
    }
    assert_eq!(net.nodes[&3].segments[0].standing_by_for(), None);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_flood_reaches_no_node_twice_and_with_successors_misses_none(
        nodes in prop::collection::btree_set(any::<u32>(), 2..300),
        chords in prop::collection::vec(any::<(usize, usize)>(), 0..600),
        settled: bool,
        first: usize,
    ) {
        let (nodes, mut net) = (Vec::from_iter(nodes), Net::default());
        let at = |index: usize| nodes[index % nodes.len()];
        for (index, &node) in nodes.iter().enumerate() {
            let chords = chords.iter().filter(|chord| at(chord.0) == node).map(|chord| at(chord.1));
            let neighbours: BTreeSet<_> = chords.chain(settled.then(|| at(index + 1))).collect();
            net.node(node, &Vec::from_iter(neighbours), &[], None);
        }
        let reached = net.send(at(first), frame(1, 0xff));
        prop_assert!(reached.is_sorted_by(|a, b| a < b) && !reached.contains(&at(first)));
        prop_assert!(!settled || reached.len() == nodes.len() - 1);
    }
}
