//! Overlay headers, probes and beacons, through one node's data plane.

#![no_main]

use std::sync::Arc;

use libfuzzer_sys::fuzz_target;
use vswitch_fuzz::{Input, frames};
use vswitch_link::{Label, LinkId, NodeId, Parcel};
use vswitch_packet::{DropCounts, Frame, Pool};
use vswitch_relay::{
    Application, Cargo, Choice, FloodBound, FloodLimit, Header, Locator, Notice, Output, Relay,
    Segment, Tables, Vni,
};

/// IDs are below 8, so that an input often names a node that exists.
const OWN: NodeId = NodeId(3);
const NEIGHBOURS: [u32; 3] = [1, 4, 6];
const GROUP: NodeId = NodeId(7);
/// A built-in routing, behind which the ring stands.
const PLANE: u8 = 242;
const NETWORK_TAG: u64 = 1;

/// The neighbour and the header of each parcel sent.
#[derive(Default)]
struct Sent(Vec<(u32, Header)>);

impl Output for &mut Sent {
    fn link(&mut self, link: LinkId, parcel: Parcel) {
        self.0.push((link.serial, Header::parse(&parcel.label).expect("our own header is sound")));
    }

    fn bridge(&mut self, _port: u32, _frame: Frame) {}

    fn demand(&mut self, _node: NodeId, _bytes: usize) {}

    fn notice(&mut self, _notice: Notice) {}
}

fuzz_target!(|bytes: &[u8]| {
    if let Some(header) = Header::parse(bytes) {
        assert_eq!(*header.label(), *bytes);
    }
    let (input, tables) = (&mut Input(bytes), &tables());
    let (pool, drops, mut now_ms) = (&mut Pool::default(), &mut DropCounts::default(), 0);
    while !input.is_empty() {
        now_ms += u64::from(input.byte()) * 10;
        let (kind, mut sent) = (input.byte(), Sent::default());
        let segment = &tables.segments[usize::from(kind >> 7)];
        let mut relay = Relay { tables, now_ms, pool, drops, out: &mut sent };
        match kind % 3 {
            0 => relay.from_bridge(segment, beacon(segment, input)),
            1 => frames::receive(input).into_iter().for_each(|it| relay.from_bridge(segment, it)),
            _ => {
                let (label, Some(frame)) = (label(input), frames::receive(input)) else { continue };
                relay.from_link(NodeId(1), Parcel { label, frame });
                makes_progress(Header::parse(&label), &sent);
            }
        }
    }
});

/// Whatever is passed on has less far to go, so nothing can circle.
fn makes_progress(received: Option<Header>, Sent(sent): &Sent) {
    let Some(received) = received else { return assert!(sent.is_empty()) };
    for &(neighbour, header) in sent {
        match (received.bound, header.bound) {
            (Some(FloodBound(outer)), Some(FloodBound(inner))) => {
                assert_eq!(header.destination, NodeId(neighbour.into()));
                let arc = [header.destination, inner, outer].map(|id| OWN.distance_to(id));
                assert!(0 < arc[0] && arc[0] < arc[1] && arc[1] <= arc[2]);
            }
            (Some(_), None) => panic!("a flood lost its bound"),
            (None, Some(_)) => assert!(header.rerouted),
            (None, None) => {
                assert!(
                    header.ttl < received.ttl
                        || header.cargo == Cargo::Probe && header.source == OWN
                )
            }
        }
    }
}

fn label(input: &mut Input) -> Label {
    let [flags, ttl, destination, source, bound] = [(); 5].map(|()| input.byte());
    let node = |byte: u8| NodeId((byte % 8).into());
    let header = Header {
        application: [0, 1, PLANE, PLANE][usize::from(flags >> 6)],
        ttl,
        cargo: [Cargo::Frame, Cargo::Probe, Cargo::Message, Cargo::Frame]
            [usize::from(flags >> 3 & 3)],
        rerouted: flags & 4 != 0,
        destination: node(destination),
        source: node(source),
        bound: (flags & 1 != 0).then_some(FloodBound(node(bound))),
        stops: (flags & 3 == 2).then_some(node(bound)).into(),
        ..Header::default()
    };
    let mut bytes = header.label().to_vec();
    input.damage(&mut bytes);
    Label::new(&bytes).unwrap()
}

fn beacon(segment: &Segment, input: &mut Input) -> Frame {
    let mut frame = Frame::new(b"\x03vsw\0\x01\x02\0\0\0\0\x09\x88\xb5");
    frame.append(&[1, segment.application, 0, 0, 0, 0]);
    frame.append([NETWORK_TAG, (input.byte() % 8).into()].map(u64::to_be_bytes).as_flattened());
    frame.resize(frame.len() - usize::from(input.byte() % 32));
    input.damage(&mut frame);
    frame
}

/// Application 0 floods within bounds, and application 1 to a group. The third has paths and ranges.
fn tables() -> Tables {
    let application = |number| {
        let mut application = Application { number, id: OWN, ..Application::default() };
        for serial in NEIGHBOURS {
            let (member, link) = (NodeId(serial.into()), LinkId { worker: 0, serial });
            let address = ([192, 0, 2, 2], 2000).into();
            application.lib.add(member, Locator { address, weight: 1, link, member });
            application.rib.add(member, member);
            application.rib.add(GROUP, member);
        }
        application.rib.add(GROUP, OWN);
        application.rib.add(NodeId(5), NodeId(4));
        if number == PLANE {
            application.rib.add_path(NodeId(6), Some(NodeId(4)).into());
            application.rib.add_range(NodeId(2), OWN);
            application.rib.add_range(NodeId(8), NodeId(6));
            (application.everyone, application.learns_addresses) = (Some(GROUP), true);
        }
        Arc::new(application)
    };
    let segment = |number, group| Arc::new(Segment::new(number, Vni::default(), group, 0));
    let segments = vec![segment(0, None), segment(1, Some(GROUP))];
    Tables {
        applications: [0, 1, PLANE].map(application).into(),
        choice: Choice { usual: PLANE, exceptions: Vec::new() },
        network_tag: NETWORK_TAG,
        ..Tables::new(segments, Arc::new(FloodLimit::new(40)), 1000)
    }
}
