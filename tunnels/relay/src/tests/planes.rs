//! What the built-in control planes ask of the data plane: chosen paths, messages and IP addresses.

use super::*;

const PLANE: u8 = BUILT_IN.start;

impl Net {
    /// Four nodes that all have links with each other.
    fn clique() -> Net {
        let mut net = Net::default();
        for node in 1..=4 {
            net.node(node, &Vec::from_iter((1..=4).filter(|&other| other != node)), &[], None);
        }
        net
    }

    /// Has a node route its segment by a copy of its ring, after `change`.
    fn plane(&mut self, node: u32, change: impl FnOnce(&mut Application)) {
        let tables = self.nodes.get_mut(&node).unwrap();
        let mut plane = Application { number: PLANE, ..(*tables.applications[0]).clone() };
        change(&mut plane);
        tables.applications.splice(1.., [Arc::new(plane)]);
        tables.choice.usual = PLANE;
    }

    fn post(&mut self, to: NodeId, stops: &[u32]) -> Option<Mail> {
        let stops = Stops::new(stops.iter().copied().map(id)).unwrap();
        self.run(1, |relay| relay.post(&Message { application: PLANE, to, stops, bytes: vec![7] }));
        self.notices.pop().map(|notice| match notice {
            Notice::Mail(mail) => mail,
            other => panic!("{other:?}"),
        })
    }
}

fn by(stops: &[u32]) -> impl FnOnce(&mut Application) {
    move |plane| plane.rib.add_path(id(4), Stops::new(stops.iter().copied().map(id)).unwrap())
}

#[test]
fn a_frame_keeps_to_its_sources_path_whatever_the_stops_have_chosen() {
    let mut net = Net::clique();
    for (node, stops) in [(1, &[2, 3][..]), (2, &[1]), (3, &[2]), (4, &[])] {
        net.plane(node, by(stops));
    }
    net.send(4, frame(4, 0xff));
    assert_eq!(net.send(1, frame(1, 4)), [4]);
    net.run(1, |relay| relay.probe(PLANE, id(4), INITIAL_TTL, 0));
    assert!(matches!(net.notices[..], [Notice::Probe(answer)] if answer.ttl == INITIAL_TTL - 2));
}

#[test]
fn the_ring_takes_over_at_a_stop_that_lacks_the_link_or_the_plane_but_not_for_messages() {
    let mut net = Net::clique();
    net.plane(1, by(&[2, 3]));
    net.send(4, frame(4, 0xff));
    assert_eq!(net.send(1, frame(1, 4)), [4]);
    net.plane(2, |plane| plane.rib = Rib::default());
    net.plane(4, |_| {});
    assert_eq!(net.send(1, frame(1, 4)), [4]);
    assert_eq!(net.drops.total(), 0);
    assert_eq!(net.post(id(4), &[2]), None);
    assert_eq!(net.drops.get(DropReason::NoRoute), 1);
}

#[test]
fn a_message_ends_at_the_owner_of_its_key_and_says_how_it_came() {
    let mut net = Net::clique();
    for (node, next_hop) in [(1, 2), (2, 3), (3, 3), (4, 4)] {
        net.plane(node, |plane| plane.rib.add_range(NodeId(0), id(next_hop)));
    }
    let way = |mail: Option<Mail>| mail.map(|mail| (mail.from, mail.to, mail.by, mail.hops));
    assert_eq!(way(net.post(NodeId(5), &[])), Some((id(1), NodeId(5), Some(id(2)), 2)));
    assert_eq!(way(net.post(id(4), &[3])), Some((id(1), id(4), Some(id(3)), 2)));
    assert_eq!(way(net.post(id(1), &[])), Some((id(1), id(1), None, 0)));
}

fn arp(from: u8, sender: u8, target: u8) -> Frame {
    let (mac, start) = ([2, 0, 0, 0, 0, from], [8, 6, 0, 1, 8, 0, 6, 4, 0, 1]);
    let [sender, target] = [sender, target].map(|it| if it == 0 { [0; 4] } else { [10, 0, 0, it] });
    Frame::new(&[&[0xff; 6][..], &mac, &start, &mac, &sender, &[0; 6], &target].concat())
}

#[test]
fn a_known_ip_address_saves_one_flood_and_checks_for_duplicates_reach_everyone() {
    let mut net = Net::clique();
    (1..=4).for_each(|node| net.plane(node, |plane| plane.learns_addresses = true));
    assert_eq!(net.send(4, arp(4, 4, 4)), [1, 2, 3]);
    assert_eq!(net.send(1, arp(1, 0, 4)), [2, 3, 4]);
    assert_eq!(net.send(1, arp(1, 1, 9)), [2, 3, 4]);
    assert_eq!(net.send(1, arp(1, 1, 4)), [4]);
    assert_eq!(net.send(1, arp(1, 1, 4)), [2, 3, 4]);
    assert_eq!(net.send(2, arp(2, 4, 4)), [1, 3, 4]);
    assert_eq!(net.send(3, arp(3, 3, 4)), [2]);
}
