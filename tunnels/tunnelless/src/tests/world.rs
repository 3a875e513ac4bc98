//! A few sites, each with a PoP, two workers, a router and a LAN on which every address answers.
//!
//! Site `n` is 10.n.0.0/16. Its router is 10.n.0.1, and its PoP has 10.n.0.2 and on.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use vswitch_link::NodeId;
use vswitch_packet::build::Packet;
use vswitch_packet::neighbour::{Message, Query};
use vswitch_packet::{DropCounts, Frame, Layout, Mac, Pool};

use crate::*;

pub const LIFETIME_MS: u64 = 10_000;
const ROUTER: Mac = Mac([2, 0, 0, 0, 0, 1]);
const HOST: Mac = Mac([2, 0, 0, 0, 0, 2]);

pub fn ip(site: usize, host: u16) -> IpAddr {
    IpAddr::from([10, site as u8, (host >> 8) as u8, host as u8])
}

pub fn path(sites: &[usize]) -> Vec<NodeId> {
    sites.iter().map(|&site| NodeId(site as u64)).collect()
}

/// A policy for everything from one LAN to another.
pub fn policy(route: Route) -> Policy {
    let selector = Selector { subnets: [Family::V4.any(); 2], protocol: None, ports: [None; 2] };
    Policy { selector, priority: 0, route }
}

/// A datagram that says which flow it is of.
pub fn datagram(source: SocketAddr, destination: SocketAddr) -> Frame {
    let packet =
        Packet { source_mac: HOST, destination_mac: ROUTER, source, destination, ..Packet::udp4() };
    packet.frame(format!("{source} {destination}").as_bytes())
}

pub fn flow_of(frame: &[u8]) -> Flow {
    Flow::of(frame, &Layout::parse(frame).unwrap()).unwrap()
}

#[derive(Default)]
pub struct Cards(pub BTreeMap<NodeId, Card>);

impl Directory for Cards {
    fn card(&self, node: NodeId) -> Option<&Card> {
        self.0.get(&node)
    }

    fn pops(&self) -> Vec<NodeId> {
        self.0.keys().copied().collect()
    }

    fn name(&self, node: NodeId) -> String {
        format!("s{}", node.0)
    }
}

#[derive(Default)]
pub struct Place {
    pub running: Option<(Pop, [Station; 2])>,
    pub policies: BTreeMap<u64, Arc<Policy>>,
    pub drops: DropCounts,
    pub news: Vec<News>,
}

enum Event {
    Letter(usize, String),
    Frame(Frame),
}

/// A packet that has reached a LAN.
pub struct Delivery {
    pub frame: Frame,
    pub was_steered: bool,
}

pub struct World {
    pub now_ms: u64,
    pub rng: fastrand::Rng,
    pub cards: Cards,
    pub places: Vec<Place>,
    pub delivered: Vec<Delivery>,
    /// The delay from one site's router to another's, where that is not 5 ms. Without one, it is dark.
    pub delays: BTreeMap<(usize, usize), Option<u64>>,
    /// The share of packets that are late by up to this much more, and come twice.
    pub mischief: (f64, u64),
    agenda: BTreeMap<(u64, u64), (usize, Event)>,
    count: u64,
    pool: Pool,
}

impl World {
    pub fn new(seed: u64, sites: usize) -> World {
        let (cards, delivered, delays, agenda, pool) = Default::default();
        let (rng, places) =
            (fastrand::Rng::with_seed(seed), (0..sites).map(|_| Place::default()).collect());
        let mut world = World {
            now_ms: 0,
            rng,
            cards,
            places,
            delivered,
            delays,
            mischief: (0.0, 0),
            agenda,
            count: 0,
            pool,
        };
        (0..sites).for_each(|site| world.give_addresses(site, 1));
        (0..sites).for_each(|site| world.restart(site));
        world
    }

    fn site(&self, site: usize) -> Site {
        let (card, mac) =
            (self.cards.0[&NodeId(site as u64)].clone(), Mac([2, 0, 0, 0, 1, site as u8]));
        Site { card, mac, gateways: vec![ip(site, 1)], link_port: 7447, lifetime_ms: LIFETIME_MS }
    }

    pub fn give_addresses(&mut self, site: usize, count: u16) {
        let addresses = (2..2 + count).map(|host| ip(site, host)).collect();
        let subnets = vec![ipnet::IpNet::new_assert(ip(site, 0), 16)];
        self.cards.0.insert(NodeId(site as u64), Card { addresses, subnets });
        self.configure(site);
        self.places.iter_mut().flat_map(|it| &mut it.running).for_each(|it| it.0.note_cards());
    }

    pub fn restart(&mut self, site: usize) {
        let pop = Pop::new(NodeId(site as u64), self.site(site), self.rng.u64(..));
        let stations = [(); 2].map(|()| Station::new(pop.tables().clone()));
        self.places[site].running = Some((pop, stations));
        self.configure(site);
    }

    pub fn configure(&mut self, site: usize) {
        let (settings, Place { running, policies, .. }) = (self.site(site), &mut self.places[site]);
        running.iter_mut().for_each(|(pop, _)| pop.configure(settings.clone(), policies, &[]));
    }

    /// Gives site 0 a policy.
    pub fn put(&mut self, number: u64, policy: Policy) {
        self.places[0].policies.insert(number, Arc::new(policy));
        self.configure(0);
    }

    pub fn pop(&mut self, site: usize) -> &mut Pop {
        &mut self.places[site].running.as_mut().unwrap().0
    }

    pub fn standing(&self, number: u64) -> Standing {
        self.places[0].running.as_ref().unwrap().0.standing(number, &self.cards).unwrap()
    }

    fn plan(&mut self, delay_ms: u64, site: usize, event: Event) {
        self.count += 1;
        self.agenda.insert((self.now_ms + delay_ms, self.count), (site, event));
    }

    /// Has a worker do something, and then takes all that comes of it where it goes.
    fn work(
        &mut self,
        (site, worker): (usize, usize),
        job: impl FnOnce(&mut Station, &mut Turn<'_>) -> [Vec<Frame>; 2],
    ) {
        let Place { running: Some((pop, stations)), drops, .. } = &mut self.places[site] else {
            return;
        };
        let (station, turn) = (
            &mut stations[worker],
            &mut Turn { now_us: 1000 * self.now_ms, pool: &mut self.pool, drops },
        );
        station.follow(pop.tables());
        station.tend(turn);
        let [mut outward, mut inward] = job(station, turn);
        let before = self.delivered.len();
        station.arrive(&mut inward, turn);
        inward.append(&mut station.to_bridge);
        for frame in inward {
            match answer(&frame, HOST) {
                Some(answer) => outward.push(answer),
                None => self.delivered.push(Delivery { was_steered: frame[..6] == HOST.0, frame }),
            }
        }
        self.delivered[before..].iter().for_each(check);
        station.depart(&mut outward, turn);
        station.notices.drain(..).for_each(|notice| pop.notice(worker, notice));
        outward.into_iter().for_each(|frame| self.route(site, frame));
    }

    fn route(&mut self, site: usize, mut frame: Frame) {
        let Some([from, IpAddr::V4(to)]) = Layout::parse(&frame).unwrap().ips(&frame) else {
            return answer(&frame, ROUTER)
                .into_iter()
                .for_each(|it| self.plan(1, site, Event::Frame(it)));
        };
        assert!(self.site(site).card.serves(from), "the router of {site} would not take {from}");
        let far = usize::from(to.octets()[1]);
        let Site { card, mac, .. } = self.site(far);
        frame[..6].copy_from_slice(&if card.addresses.contains(&to.into()) {
            mac.0
        } else {
            [2; 6]
        });
        let Some(delay_ms) = self.delays.get(&(site, far)).copied().unwrap_or(Some(5)) else {
            return;
        };
        if self.rng.f64() < self.mischief.0 {
            let late_ms = self.rng.u64(..self.mischief.1);
            self.plan(delay_ms + late_ms, far, Event::Frame(frame.clone()));
        }
        self.plan(delay_ms, far, Event::Frame(frame));
    }

    /// Has a host of site 0 send these.
    pub fn send(&mut self, frames: Vec<Frame>) {
        let worker = self.rng.usize(..2);
        self.work((0, worker), |_, _| [frames, Vec::new()]);
    }

    /// Hands a frame to a PoP, as its router would.
    pub fn receive(&mut self, site: usize, mut frame: Frame) {
        frame[..6].copy_from_slice(&self.site(site).mac.0);
        self.work((site, 0), |_, _| [Vec::new(), vec![frame]]);
    }

    fn poll(&mut self, site: usize) {
        let Place { running: Some((pop, _)), news, .. } = &mut self.places[site] else { return };
        let mut outbox = pop.poll(&self.cards, 1000 * self.now_ms);
        news.append(&mut outbox.news);
        for worker in 0..2 {
            self.work((site, worker), |station, turn| {
                let own = outbox.orders.iter().filter(|it| it.0.is_none_or(|it| it == worker));
                own.for_each(|(_, order)| station.obey(order.clone(), turn));
                Default::default()
            });
        }
        for (to, letter) in outbox.letters {
            let text = serde_json::to_string(&letter).unwrap();
            assert!(text.len() < vswitch_link::MAX_MESSAGE - 16);
            self.plan(5, to.0 as usize, Event::Letter(site, text));
        }
    }

    pub fn run_for(&mut self, ms: u64) {
        for _ in 0..ms {
            self.now_ms += 1;
            while let Some(first) = self.agenda.first_entry().filter(|it| it.key().0 <= self.now_ms)
            {
                match first.remove() {
                    (site, Event::Frame(frame)) => {
                        let worker = vswitch_packet::layout::flow_hash(&frame) as usize % 2;
                        self.work((site, worker), |_, _| [Vec::new(), vec![frame]]);
                    }
                    (site, Event::Letter(from, text)) => {
                        if let Some((pop, _)) = &mut self.places[site].running {
                            pop.hear(NodeId(from as u64), serde_json::from_str(&text).unwrap());
                        }
                    }
                }
            }
            (0..self.places.len()).for_each(|site| self.poll(site));
        }
    }

    /// Takes the deliveries so far, and counts those that were steered and those that were not.
    pub fn tally(&mut self) -> (usize, usize) {
        let steered = self.delivered.iter().filter(|it| it.was_steered).count();
        (steered, std::mem::take(&mut self.delivered).len() - steered)
    }
}

fn answer(frame: &[u8], own: Mac) -> Option<Frame> {
    let Message { mac, sender, query } = Message::parse(frame, &Layout::parse(frame).ok()?)?;
    Some(Query { mac, sender, target: query.filter(|&target| target != sender)? }.answer(own))
}

/// Whatever else a test shows, no datagram arrives as another flow's.
fn check(Delivery { frame, .. }: &Delivery) {
    let layout = Layout::parse(frame).unwrap();
    if let Some(flow) = Flow::of(frame, &layout).filter(|_| layout.piece(frame).is_none()) {
        let (_, source, destination) = flow.into();
        assert_eq!(
            frame[14..layout.end],
            datagram(source, destination)[14..],
            "{flow:?} is mixed up"
        );
    }
}
