//! Three nodes on virtual time: `P`, which anyone can call, and `A` and `B` behind routers that
//! track flows as Linux does, with no filter.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use vswitch_link::identity::{Credentials, NodeKey, Secret};
use vswitch_link::*;
use vswitch_nat::{Leeway, Neighbour, Offer, Situation, Traversal, Underlay};
use vswitch_packet::{DropCounts, Pool};

pub const P: usize = 0;
pub const A: usize = 1;
pub const B: usize = 2;
const STEP: Duration = Duration::from_millis(5);
const FLOW_TIMEOUT: Duration = Duration::from_secs(30);

pub fn outside(node: usize) -> SocketAddr {
    ([192, 0, 2, node as u8 + 1], 7447).into()
}

#[derive(Default)]
struct Outbox {
    sent: Vec<Datagram>,
    pool: Pool,
}

impl Wire for Outbox {
    fn max_segments(&self) -> usize {
        1
    }

    fn send(&mut self, datagram: Datagram) -> Vec<u8> {
        self.sent.push(datagram);
        Vec::new()
    }

    fn pool(&mut self) -> &mut Pool {
        &mut self.pool
    }
}

impl Underlay for Outbox {
    fn open_socket(&mut self, _: SocketNo) {
        panic!("no NAT here picks ports at random");
    }

    fn close_socket(&mut self, _: SocketNo) {}
}

struct Flow {
    remote: SocketAddr,
    port: u16,
    /// It belongs to the host, and not to the router itself.
    is_forwarded: bool,
    used: Instant,
}

pub struct Node {
    pub id: NodeId,
    pub links: Traversal,
    situation: Situation,
    flows: Vec<Flow>,
    /// Each course that its link with the other hidden node has had.
    pub courses: Vec<Course>,
    pub far_link: Option<LinkId>,
    pub has_lost_a_link: bool,
}

#[derive(Clone)]
pub struct Packet {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub bytes: Vec<u8>,
}

pub struct Rig {
    pub nodes: [Node; 3],
    pub now: Instant,
    /// How many routers lie between two sites.
    middle: u8,
    pub flying: VecDeque<Packet>,
    /// What was sent to addresses where no node is.
    pub astray: Vec<Packet>,
}

impl Rig {
    /// `A` has called `B` through `P`.
    pub fn new(middle: u8) -> Rig {
        let (date, key) = (SystemTime::now(), || NodeKey(Secret::generate()));
        let founder = Credentials::found(key(), date).unwrap();
        let nodes = [P, A, B].map(|index| {
            let key = key();
            let chain = founder.admit(key.public(), date).unwrap();
            let own = Credentials { key, chain, admin_chain: Vec::new(), ..founder.clone() };
            let settings = Settings {
                tls: Tls::member(&own).unwrap(),
                secret: Secret::generate(),
                route_payload: |_| 1472,
            };
            let offer =
                Offer { public: vec![outside(index)], hidden: index != P, ..Offer::default() };
            Node {
                id: own.id(),
                links: Traversal::new(Endpoint::new(settings, 0), (0, 1), *b"mark"),
                situation: Situation { offer, ..Situation::default() },
                flows: Vec::new(),
                courses: Vec::new(),
                far_link: None,
                has_lost_a_link: false,
            }
        });
        let mut rig =
            Rig { nodes, now: Instant::now(), middle, flying: VecDeque::new(), astray: Vec::new() };
        let carried = Route::Member { carrier: rig.nodes[P].id, peer: rig.nodes[B].id };
        for (from, to, route) in
            [(A, P, Route::to(outside(P))), (B, P, Route::to(outside(P))), (A, B, carried)]
        {
            let call = Call::new(Some(rig.nodes[to].id), route, 0);
            rig.nodes[from].links.endpoint.dial(call, rig.now);
            rig.run(if to == P { 0.1 } else { 0.02 });
        }
        rig
    }

    pub fn run(&mut self, seconds: f64) {
        self.run_with(seconds, |_| {});
    }

    /// `meddle` gets the packets that are on the Internet, at each step.
    pub fn run_with(&mut self, seconds: f64, mut meddle: impl FnMut(&mut VecDeque<Packet>)) {
        for _ in 0..Duration::from_secs_f64(seconds).div_duration_f64(STEP) as usize {
            self.now += STEP;
            meddle(&mut self.flying);
            while let Some(packet) = self.flying.pop_front() {
                self.arrive(packet, true);
            }
            (0..3).for_each(|index| self.turn(index));
        }
    }

    pub fn are_direct(&self) -> [bool; 2] {
        [A, B].map(|at| self.nodes[at].courses.last().is_some_and(|it| !it.is_relayed))
    }

    fn turn(&mut self, index: usize) {
        let (now, public, node) = (self.now, self.nodes[P].id, &mut self.nodes[index]);
        let (mut outbox, drops) = (Outbox::default(), &mut DropCounts::default());
        let intake = &mut Intake { parcels: &mut Vec::new(), pool: &mut Pool::default(), drops };
        node.links.collect((now, 0), intake, |_, intake| intake.parcels.clear());
        node.links.flush(now, &mut outbox, drops);
        // QUIC may ask for another turn at once. A pilot never does.
        let deadline =
            node.links.deadline().filter(|&it| Some(it) != node.links.endpoint.deadline());
        assert!(deadline.is_none_or(|deadline| deadline > now), "it would spin");
        for event in node.links.events().collect::<Vec<_>>() {
            match event {
                Event::Up { link, peer, .. } => {
                    if index == P || peer == public {
                        node.situation.neighbours.push(Neighbour { id: peer, link, carries: true });
                        node.situation.neighbours.sort_by_key(|it| it.id);
                        node.links.situate(&Arc::new(node.situation.clone()), now);
                    } else {
                        node.far_link = Some(link);
                    }
                    node.links.admit(link, Some(Leeway::Roaming), now);
                }
                Event::Moved { link, course } if Some(link) == node.far_link => {
                    node.courses.push(course)
                }
                Event::Down { .. } => node.has_lost_a_link = true,
                _ => {}
            }
        }
        outbox.sent.into_iter().for_each(|datagram| self.leave(index, datagram));
    }

    /// A packet that runs out in its own router keeps a flow alive, and starts none.
    fn leave(&mut self, index: usize, Datagram { bytes, route, ttl, .. }: Datagram) {
        let (now, to, ttl, mut from) =
            (self.now, route.nominal(), ttl.unwrap_or(64), outside(index));
        if index != P {
            let flows = &mut self.nodes[index].flows;
            flows.retain(|flow| now < flow.used + FLOW_TIMEOUT);
            if ttl > 1 && !flows.iter().any(|flow| flow.remote == to && flow.is_forwarded) {
                let is_free =
                    |port: &u16| flows.iter().all(|it| (it.remote, it.port) != (to, *port));
                let port = (from.port()..).find(is_free).unwrap();
                flows.push(Flow { remote: to, port, is_forwarded: true, used: now });
            }
            let Some(flow) = flows.iter_mut().find(|it| it.remote == to && it.is_forwarded) else {
                return;
            };
            flow.used = now;
            from.set_port(flow.port);
        }
        match ttl.saturating_sub(1 + self.middle) {
            0 => {}
            1 => self.arrive(Packet { from, to, bytes }, false),
            _ => self.flying.push_back(Packet { from, to, bytes }),
        }
    }

    /// A packet that does not `go_on` runs out in the far router.
    fn arrive(&mut self, packet: Packet, goes_on: bool) {
        let Some(index) = (0..3).find(|&it| outside(it).ip() == packet.to.ip()) else {
            return self.astray.push(packet);
        };
        let (now, node, Packet { from, to, bytes }) = (self.now, &mut self.nodes[index], packet);
        node.flows.retain(|flow| now < flow.used + FLOW_TIMEOUT);
        let flow = node.flows.iter_mut().find(|flow| (flow.remote, flow.port) == (from, to.port()));
        let is_let_in = match flow {
            _ if index == P => true,
            Some(flow) => {
                flow.used = now;
                flow.is_forwarded
            }
            None => {
                node.flows.push(Flow {
                    remote: from,
                    port: to.port(),
                    is_forwarded: false,
                    used: now,
                });
                false
            }
        };
        if is_let_in && goes_on {
            node.links.receive(
                Route::to(from),
                &bytes,
                bytes.len(),
                now,
                &mut DropCounts::default(),
            );
        }
    }
}
