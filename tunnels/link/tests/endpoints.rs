//! Endpoints on a simulated wire, in virtual time.

use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime};

use vswitch_link::identity::{Credentials, NodeKey, Secret};
use vswitch_link::{
    Call, Datagram, Endpoint, Event, Intake, Label, LinkId, NodeId, Parcel, Route, Settings, Tls,
    Wire,
};
use vswitch_packet::build::Packet;
use vswitch_packet::{DropCounts, Frame, Pool};

struct Node {
    endpoint: Endpoint,
    address: SocketAddr,
    events: Vec<Event>,
    frames: Vec<Frame>,
}

#[derive(Default)]
struct Outbox {
    sent: Vec<Datagram>,
    pool: Pool,
}

impl Wire for Outbox {
    fn max_segments(&self) -> usize {
        64
    }

    fn send(&mut self, datagram: Datagram) -> Vec<u8> {
        self.sent.push(datagram);
        Vec::new()
    }

    fn pool(&mut self) -> &mut Pool {
        &mut self.pool
    }
}

/// Two nodes a millisecond apart.
struct Pair {
    nodes: [Node; 2],
    now: Instant,
    mtu: usize,
    /// How many datagrams the path carries each way in a millisecond.
    capacity: usize,
    /// The size of each send, in datagrams.
    bursts: Vec<usize>,
}

fn endpoint(tls: Tls) -> Endpoint {
    Endpoint::new(Settings { tls, secret: Secret([7; 32]), route_payload: |_| 1472 }, 0)
}

impl Pair {
    /// The first node calls `callee`, and the second answers.
    fn new(caller: Tls, answerer: &Credentials, callee: NodeId) -> Pair {
        let node = |tls, host| Node {
            endpoint: endpoint(tls),
            address: ([192, 0, 2, host], 7447).into(),
            events: Vec::new(),
            frames: Vec::new(),
        };
        let nodes = [node(caller, 1), node(Tls::member(answerer).unwrap(), 2)];
        let mut pair = Pair {
            nodes,
            now: Instant::now(),
            mtu: 1472,
            capacity: usize::MAX,
            bursts: Vec::new(),
        };
        let call = Call::new(Some(callee), Route::to(pair.nodes[1].address), 0);
        pair.nodes[0].endpoint.dial(call, pair.now);
        pair.run(200);
        pair
    }

    fn linked() -> Pair {
        let founder = founder();
        let mut pair =
            Pair::new(Tls::member(&member_of(&founder)).unwrap(), &founder, founder.id());
        pair.admit();
        pair
    }

    fn admit(&mut self) {
        let link = self.link(1);
        self.nodes[1].endpoint.admit(link, true);
    }

    fn run(&mut self, milliseconds: u64) {
        for _ in 0..milliseconds {
            self.now += Duration::from_millis(1);
            for side in [0, 1] {
                let (node, mut wire) = (&mut self.nodes[side], Outbox::default());
                let out = &mut Intake {
                    parcels: &mut Vec::new(),
                    pool: &mut Pool::default(),
                    drops: &mut DropCounts::default(),
                };
                node.endpoint.collect(self.now, out, |_, Intake { parcels, .. }| {
                    node.frames.extend(parcels.drain(..).map(|parcel| parcel.frame));
                });
                node.endpoint.flush(self.now, &mut wire, out.drops);
                node.events.extend(node.endpoint.events());
                let (from, mut room) = (node.address, self.capacity);
                for sent in wire.sent {
                    let datagrams = sent.bytes.chunks(sent.segment_size.unwrap_or(usize::MAX));
                    self.bursts.push(datagrams.len());
                    for bytes in datagrams.filter(|bytes| bytes.len() <= self.mtu).take(room) {
                        self.nodes[1 - side].endpoint.receive(
                            Route::to(from),
                            bytes,
                            9000,
                            self.now,
                        );
                        room -= 1;
                    }
                }
            }
        }
    }

    fn link(&self, side: usize) -> LinkId {
        match self.nodes[side].events[0] {
            Event::Up { link, .. } => link,
            ref other => panic!("the link is not up: {other:?}"),
        }
    }

    fn send(&mut self, frame: &Frame) {
        let (link, label) = (self.link(0), Label::new(b"label").unwrap());
        let (pool, drops) = (&mut Pool::default(), &mut DropCounts::default());
        self.nodes[0].endpoint.send_parcel(
            link,
            Parcel { label, frame: frame.clone() },
            pool,
            drops,
        );
    }

    fn say(&mut self, message: &[u8]) {
        let link = self.link(0);
        self.nodes[0].endpoint.send_message(link, message, self.now);
    }

    fn link_mtu(&self) -> u16 {
        self.nodes[0].endpoint.stats().next().unwrap().1.mtu
    }

    fn refusal(&self) -> &str {
        match &self.nodes[1].events[..] {
            [Event::Refused { reason, .. }] => reason,
            other => panic!("the caller was not refused: {other:?}"),
        }
    }
}

fn founder() -> Credentials {
    Credentials::found(NodeKey(Secret::generate()), SystemTime::now()).unwrap()
}

fn admitted(admin: &Credentials, when: SystemTime) -> Credentials {
    let key = NodeKey(Secret::generate());
    let chain = admin.admit(key.public(), when).unwrap();
    Credentials { key, network: admin.network, chain, admin_chain: Vec::new() }
}

fn member_of(admin: &Credentials) -> Credentials {
    admitted(admin, SystemTime::now())
}

fn super_frame() -> Frame {
    Packet::tcp4().super_frame(&[5; 60_000], 1448)
}

#[test]
fn members_learn_each_others_ids_and_exchange_frames_and_messages() {
    let founder = founder();
    let member = member_of(&founder);
    let mut pair = Pair::new(Tls::member(&member).unwrap(), &founder, founder.id());
    pair.send(&Packet::udp4().frame(b"before admission"));
    pair.run(3);
    pair.admit();
    pair.send(&super_frame());
    pair.say(b"hello");
    pair.run(3);
    let (link, peer, route) = (pair.link(1), member.id(), Route::to(pair.nodes[0].address));
    let said = Event::Message { link, peer, bytes: b"hello".into() };
    assert_eq!(pair.nodes[1].events, [Event::Up { link, peer, route, call: None }, said]);
    assert_eq!(pair.nodes[1].frames, [super_frame()]);
}

#[test]
fn a_super_frame_leaves_in_one_send() {
    let mut pair = Pair::linked();
    pair.bursts.clear();
    pair.send(&super_frame());
    pair.run(1);
    assert_eq!((pair.link_mtu(), pair.bursts.iter().max()), (1472, Some(&43)));
}

#[test]
fn a_member_of_another_network_is_refused() {
    let (ours, theirs) = (founder(), founder());
    let pair = Pair::new(Tls::member(&theirs).unwrap(), &ours, ours.id());
    assert_eq!(pair.refusal(), "the two ends are not members of the same network");
    assert!(matches!(pair.nodes[0].events[..], [Event::DialFailed { .. }]));
}

#[test]
fn a_certificate_from_anyone_but_an_admin_is_refused() {
    let ours = founder();
    let mut insider = member_of(&ours);
    insider.admin_chain = insider.chain.clone();
    for issuer in [founder(), insider] {
        // The chain ends in our root, so that the caller accepts us and we must be the judge.
        let mut forged = member_of(&issuer);
        forged.chain.extend(ours.admin_chain.clone());
        forged.network = ours.network;
        let pair = Pair::new(Tls::member(&forged).unwrap(), &ours, ours.id());
        assert_eq!(pair.refusal(), "the two ends are not members of the same network");
    }
}

#[test]
fn a_certificate_that_is_not_valid_yet_points_at_the_clocks() {
    let ours = founder();
    let early = admitted(&ours, SystemTime::now() + Duration::from_secs(3 * 86_400));
    let pair = Pair::new(Tls::member(&early).unwrap(), &ours, ours.id());
    assert!(pair.refusal().contains("check the clocks"));
}

#[test]
fn admins_appoint_admins_for_as_long_as_tls_can_follow() {
    let (ours, now) = (founder(), SystemTime::now());
    let mut admin = ours.clone();
    loop {
        let mut next = member_of(&admin);
        let pair = Pair::new(Tls::member(&next).unwrap(), &ours, ours.id());
        assert!(matches!(pair.nodes[1].events[..], [Event::Up { .. }]));
        let Ok(chain) = admin.appoint(next.key.public(), now) else { break };
        next.admin_chain = chain;
        admin = next;
    }
    assert_eq!(admin.admin_chain.len(), 7);
}

#[test]
fn a_certificate_is_due_for_renewal_after_a_month_and_good_for_years() {
    let (ours, day) = (founder(), |n: u64| SystemTime::now() + Duration::from_secs(n * 86_400));
    assert_eq!((ours.is_fresh(day(29)), ours.is_fresh(day(31))), (true, false));
    assert!(ours.verify(day(3600)).is_ok());
}

#[test]
fn one_member_cannot_answer_for_another() {
    let founder = founder();
    let pair = Pair::new(Tls::guest(founder.network).unwrap(), &member_of(&founder), founder.id());
    assert_eq!(pair.refusal(), "the certificate is not that of the expected node");
}

#[test]
fn a_guest_gets_one_message_through_and_no_frames() {
    let founder = founder();
    let mut pair = Pair::new(Tls::guest(founder.network).unwrap(), &founder, founder.id());
    pair.send(&super_frame());
    pair.say(b"let me in");
    pair.run(5);
    pair.say(b"again");
    pair.run(5);
    assert!(
        matches!(&pair.nodes[1].events[..], [Event::Guest { bytes, .. }] if bytes == b"let me in")
    );
    assert_eq!(pair.nodes[1].frames, []);
    assert!(matches!(pair.nodes[0].events[1], Event::Down { .. }));
}

#[test]
fn a_silent_guest_is_sent_away() {
    let founder = founder();
    let mut pair = Pair::new(Tls::guest(founder.network).unwrap(), &founder, founder.id());
    pair.run(10_000);
    let Event::Down { reason, .. } = &pair.nodes[0].events[1] else { panic!("still connected") };
    assert_eq!(reason, "closed by the peer: membership was not proved in time");
}

#[test]
fn frames_still_cross_when_the_paths_mtu_falls() {
    let mut pair = Pair::linked();
    pair.mtu = 1232;
    let frame = Packet::udp4().frame(&[1; 1472]);
    for _ in 0..20 {
        pair.send(&frame);
        pair.run(50);
    }
    pair.nodes[1].frames.clear();
    pair.send(&frame);
    pair.run(2);
    assert!(pair.link_mtu() <= 1232);
    assert_eq!(pair.nodes[1].frames, [frame]);
}

#[test]
fn a_link_offered_ten_times_its_capacity_still_carries_control_messages() {
    let mut pair = Pair::linked();
    pair.capacity = 4;
    for turn in 0..300 {
        pair.send(&super_frame());
        if turn == 200 {
            pair.say(b"urgent");
        }
        pair.run(1);
    }
    assert!(matches!(&pair.nodes[1].events[1..], [Event::Message { .. }]));
}

#[test]
fn a_link_takes_its_packets_from_any_address_at_either_end() {
    let mut pair = Pair::linked();
    pair.nodes.iter_mut().for_each(|node| node.address.set_port(9));
    pair.send(&super_frame());
    pair.say(b"moved");
    pair.run(100);
    assert_eq!(pair.nodes[1].frames, [super_frame()]);
    assert_eq!(pair.nodes[0].endpoint.stats().next().unwrap().1.lost_packets, 0);
    let secrets = [0, 1].map(|side| pair.nodes[side].endpoint.path_secret(pair.link(side)));
    assert!(secrets[0].is_some() && secrets[0] == secrets[1]);
}

#[test]
fn a_restarted_node_resets_its_old_links_at_once() {
    let founder = founder();
    let mut pair = Pair::new(Tls::member(&member_of(&founder)).unwrap(), &founder, founder.id());
    pair.nodes[1].endpoint = endpoint(Tls::member(&founder).unwrap());
    let link = pair.link(0);
    pair.nodes[0].endpoint.nudge(link);
    pair.run(5);
    let Event::Down { reason, .. } = &pair.nodes[0].events[1] else { panic!("still up") };
    assert_eq!(reason, "the peer restarted");
}
