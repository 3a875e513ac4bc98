//! One worker's links in one network, each with its pilot.

use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use vswitch_link::{
    Call, Datagram, Endpoint, Event, Intake, LinkId, NO_ANSWER, NodeId, Parcel, Route, SocketNo,
    Wire, earliest, worker_of,
};
use vswitch_packet::{DropCounts, DropReason, Frame, Pool};

use crate::carry::Leg;
use crate::pilot::{Helm, Message, Order, Pilot};
use crate::probe::{Seal, Tag, is_probe, tag_of};
use crate::{Mark, Obstacle, Situation};

/// The most birthday searches that a worker runs at once.
const MAX_SEARCHES: usize = 2;

/// Whether a link may leave the route that it was made on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Leeway {
    /// It takes the best path that there is.
    Roaming,
    /// It stands for one pair of addresses, and ends when that fails.
    Pinned,
}

/// Something that only another worker can deal with.
#[derive(Debug)]
pub enum Handoff {
    /// A parcel for a link that it runs.
    Parcel(LinkId, Parcel),
    /// A datagram that came for it by a relay.
    Datagram(Route, Frame),
}

/// A worker's sockets. It is never asked to send by a member.
pub trait Underlay: Wire {
    /// Opens a further UDP socket, on any port.
    fn open_socket(&mut self, socket: SocketNo);
    /// Closes one.
    fn close_socket(&mut self, socket: SocketNo);
}

/// Passes datagrams to the underlay, or turns them into parcels for their carrier.
struct Junction<'a, U> {
    underlay: &'a mut U,
    situation: &'a Situation,
    parcels: &'a mut Vec<(LinkId, Parcel)>,
}

impl<U: Underlay> Wire for Junction<'_, U> {
    fn max_segments(&self) -> usize {
        self.underlay.max_segments()
    }

    #[inline]
    fn send(&mut self, mut datagram: Datagram) -> Vec<u8> {
        let Route::Member { carrier, peer } = datagram.route else {
            return self.underlay.send(datagram);
        };
        // With no link to the carrier, the packets are lost as on any other broken path.
        if let Some(link) = self.situation.link_to(carrier) {
            let (label, pool) = (Leg::For(peer).label(), self.underlay.pool());
            let packets = datagram.bytes.chunks(datagram.segment_size.unwrap_or(usize::MAX));
            self.parcels.extend(packets.map(|it| (link, Parcel { label, frame: pool.fill(it) })));
        }
        datagram.bytes.clear();
        datagram.bytes
    }

    fn pool(&mut self) -> &mut Pool {
        self.underlay.pool()
    }
}

fn lane_socket(call: Call) -> Option<SocketNo> {
    match (call.lane, call.route) {
        (Some(_), Route::Direct { socket, .. }) => Some(socket),
        _ => None,
    }
}

/// An endpoint whose links find their own paths.
///
/// After handing it anything, call [`Traversal::collect`] and then [`Traversal::flush`], and pass
/// on its [`Traversal::handoffs`]; call them again by its [`Traversal::deadline`].
pub struct Traversal {
    /// For messages and counters. Calls, admission, parcels and datagrams go through the methods here.
    pub endpoint: Endpoint,
    worker: u8,
    workers: usize,
    mark: Mark,
    situation: Arc<Situation>,
    pilots: HashMap<LinkId, Pilot>,
    tags: HashMap<Tag, LinkId>,
    /// The pilots that have heard something since the last flush.
    stirred: Vec<LinkId>,
    /// No other pilot has anything to do before this.
    wake_at: Option<Instant>,
    last_socket: SocketNo,
    /// The socket from which each lane was called.
    lane_sockets: HashMap<LinkId, SocketNo>,
    orphaned_sockets: Vec<SocketNo>,
    /// Carried packets that have come, each with the neighbour that sent it, and those to go.
    inbound: Vec<(NodeId, Parcel)>,
    outbound: Vec<(LinkId, Parcel)>,
    handoffs: Vec<(u8, Handoff)>,
    events: Vec<Event>,
}

impl Traversal {
    /// Wraps the endpoint of one of so many `workers`.
    pub fn new(endpoint: Endpoint, (worker, workers): (u8, usize), mark: Mark) -> Traversal {
        Traversal {
            endpoint,
            worker,
            workers,
            mark,
            situation: Arc::default(),
            pilots: HashMap::default(),
            tags: HashMap::default(),
            stirred: Vec::new(),
            wake_at: None,
            last_socket: SocketNo::MAIN,
            lane_sockets: HashMap::default(),
            orphaned_sockets: Vec::new(),
            inbound: Vec::new(),
            outbound: Vec::new(),
            handoffs: Vec::new(),
            events: Vec::new(),
        }
    }

    /// Takes in what the control side now knows.
    pub fn situate(&mut self, situation: &Arc<Situation>, now: Instant) {
        if std::mem::replace(&mut self.situation, situation.clone()).offer != situation.offer {
            self.pilots.values_mut().for_each(|pilot| pilot.note_new_offer(now));
            self.stirred.extend(self.pilots.keys());
        }
    }

    /// Makes a call. A lane gets a socket of its own, for as long as it lasts: the kernel joins
    /// datagrams between the same ports, and hands them all to one worker.
    pub fn dial(&mut self, mut call: Call, now: Instant, underlay: &mut impl Underlay) {
        if let (Some(_), Route::Direct { socket, .. }) = (call.lane, &mut call.route) {
            *socket = self.last_socket.advance();
            underlay.open_socket(*socket);
        }
        self.endpoint.dial(call, now);
    }

    /// Lets a link's frames in and starts to keep its path, or with `None` stops both.
    pub fn admit(&mut self, link: LinkId, leeway: Option<Leeway>, now: Instant) {
        self.endpoint.admit(link, leeway.is_some());
        if let Some(pilot) = self.stir(link) {
            pilot.admit(leeway, now);
        }
    }

    fn stir(&mut self, link: LinkId) -> Option<&mut Pilot> {
        if !self.stirred.contains(&link) {
            self.stirred.push(link);
        }
        self.pilots.get_mut(&link)
    }

    /// Queues a parcel for a link of any worker.
    #[inline]
    pub fn send_parcel(
        &mut self,
        link: LinkId,
        parcel: Parcel,
        pool: &mut Pool,
        drops: &mut DropCounts,
    ) {
        let is_carried = |pilot: &Pilot| pilot.course.route.is_carried();
        if link.worker != self.worker {
            self.handoffs.push((link.worker, Handoff::Parcel(link, parcel)));
        } else if Leg::labels(&parcel.label) && self.pilots.get(&link).is_none_or(is_carried) {
            drops.add(DropReason::CarryNoLink, 1);
            pool.give(parcel.frame);
        } else {
            self.endpoint.send_parcel(link, parcel, pool, drops);
        }
    }

    /// Takes what another worker has handed over.
    pub fn take(
        &mut self,
        handoff: Handoff,
        now: Instant,
        pool: &mut Pool,
        drops: &mut DropCounts,
    ) {
        match handoff {
            Handoff::Parcel(link, parcel) => self.send_parcel(link, parcel, pool, drops),
            Handoff::Datagram(route, bytes) => {
                self.receive(route, &bytes, bytes.len(), now, drops);
                pool.give(bytes);
            }
        }
    }

    /// Takes in datagrams of `stride` bytes each, laid end to end, that came by `route`.
    #[inline]
    pub fn receive(
        &mut self,
        route: Route,
        datagrams: &[u8],
        stride: usize,
        now: Instant,
        drops: &mut DropCounts,
    ) {
        // The kernel may have joined a probe to a burst of QUIC's packets.
        let each = datagrams.chunks(stride.max(1));
        if !each.clone().any(is_probe) {
            return self.endpoint.receive(route, datagrams, stride, now);
        }
        for datagram in each {
            if !is_probe(datagram) {
                self.endpoint.receive(route, datagram, stride, now);
            } else if !self.hear_probe(route, datagram, now) {
                drops.add(DropReason::BadProbe, 1);
            }
        }
    }

    fn hear_probe(&mut self, route: Route, datagram: &[u8], now: Instant) -> bool {
        let link = tag_of(datagram).and_then(|tag| self.tags.get(&tag).copied());
        link.and_then(|link| self.stir(link)).is_some_and(|it| it.hear_probe(route, datagram, now))
    }

    /// Runs QUIC's timers, and calls `deliver` for each member's parcels, which it drains. `now_ms`
    /// is on a clock that all workers share.
    pub fn collect(
        &mut self,
        (now, now_ms): (Instant, u64),
        out: &mut Intake<'_>,
        mut deliver: impl FnMut(NodeId, &mut Intake<'_>),
    ) {
        loop {
            self.endpoint.collect(now, out, |sender, intake| {
                let carried = intake.parcels.extract_if(.., |parcel| Leg::labels(&parcel.label));
                self.inbound.extend(carried.map(|parcel| (sender, parcel)));
                deliver(sender, intake);
            });
            if self.inbound.is_empty() {
                return;
            }
            let mut inbound = std::mem::take(&mut self.inbound);
            for (sender, parcel) in inbound.drain(..) {
                self.carry(sender, parcel, (now, now_ms), out);
            }
            self.inbound = inbound;
        }
    }

    #[inline]
    fn carry(
        &mut self,
        sender: NodeId,
        Parcel { label, frame }: Parcel,
        (now, now_ms): (Instant, u64),
        out: &mut Intake<'_>,
    ) {
        let reason = match Leg::read(&label) {
            Some(Leg::From(peer)) => {
                let worker = worker_of(&frame, self.workers) as u8;
                let datagram = Handoff::Datagram(Route::Member { carrier: sender, peer }, frame);
                return match worker == self.worker {
                    true => self.take(datagram, now, out.pool, out.drops),
                    false => self.handoffs.push((worker, datagram)),
                };
            }
            Some(Leg::For(peer)) => match self.situation.link_to(peer) {
                Some(link) if self.situation.carry_limit.allows(frame.len(), now_ms) => {
                    let parcel = Parcel { label: Leg::From(sender).label(), frame };
                    return self.send_parcel(link, parcel, out.pool, out.drops);
                }
                Some(_) => DropReason::CarryRefused,
                None => DropReason::CarryNoLink,
            },
            None => DropReason::LinkMalformed,
        };
        out.drops.add(reason, 1);
        out.pool.give(frame);
    }

    /// Has the pilots act, and sends all that can be sent.
    pub fn flush(&mut self, now: Instant, underlay: &mut impl Underlay, drops: &mut DropCounts) {
        self.sift_events(now);
        if self.wake_at.take_if(|time| *time <= now).is_some() {
            for (&link, time) in self.pilots.iter().filter_map(|(id, it)| Some((id, it.wake_at?))) {
                match time <= now {
                    true => self.stirred.push(link),
                    false => self.wake_at = earliest(self.wake_at, Some(time)),
                }
            }
        }
        let is_at_rest = |link: &LinkId| self.pilots.get(link).is_some_and(Pilot::is_at_rest);
        self.stirred.extend(self.endpoint.senders().filter(is_at_rest));
        while let Some(link) = self.stirred.pop() {
            self.steer(link, now, underlay);
        }
        loop {
            let (situation, parcels) = (&*self.situation, &mut self.outbound);
            self.endpoint.flush(now, &mut Junction { underlay, situation, parcels }, drops);
            if self.outbound.is_empty() {
                break;
            }
            let mut outbound = std::mem::take(&mut self.outbound);
            for (link, parcel) in outbound.drain(..) {
                self.send_parcel(link, parcel, underlay.pool(), drops);
            }
            self.outbound = outbound;
        }
        self.sift_events(now);
        self.orphaned_sockets.drain(..).for_each(|socket| underlay.close_socket(socket));
    }

    /// Keeps the pilots' messages from the control plane. One that makes no sense goes on to it,
    /// and is counted there.
    fn sift_events(&mut self, now: Instant) {
        if !self.endpoint.has_events() {
            return;
        }
        for event in self.endpoint.events().collect::<Vec<_>>() {
            match &event {
                &Event::Up { link, peer, route, call } => {
                    self.lane_sockets.extend(call.and_then(lane_socket).map(|it| (link, it)));
                    let Some(secret) = self.endpoint.path_secret(link) else { continue };
                    let seal = Seal::new(&secret, self.mark, call.is_some());
                    self.tags.insert(seal.tag, link);
                    self.pilots.insert(link, Pilot::new(peer, route, seal, call.is_some(), now));
                }
                &Event::DialFailed { call, .. } => self.orphaned_sockets.extend(lane_socket(call)),
                Event::Down { link, .. } => {
                    self.orphaned_sockets.extend(self.lane_sockets.remove(link));
                    if let Some(pilot) = self.pilots.remove(link) {
                        self.tags.remove(&pilot.seal.tag);
                        self.orphaned_sockets.extend(pilot.sockets());
                    }
                }
                Event::Message { link, bytes, .. } => {
                    if let Some(message) = Message::decode(bytes) {
                        if let Some(pilot) = self.stir(*link) {
                            pilot.hear_message(message, now);
                        }
                        continue;
                    }
                }
                _ => {}
            }
            self.events.push(event);
        }
    }

    fn steer(&mut self, link: LinkId, now: Instant, underlay: &mut impl Underlay) {
        let is_direct = self.pilots.get(&link).is_none_or(|pilot| !pilot.course.is_relayed);
        let searches = || self.pilots.values().filter(|pilot| pilot.is_searching()).count();
        let may_search = !is_direct && searches() < MAX_SEARCHES;
        let Some(pilot) = self.pilots.get_mut(&link) else { return };
        let mut orders = Vec::new();
        pilot.tend(Helm {
            now,
            worker: self.worker,
            situation: &self.situation,
            pulse: self.endpoint.pulse(link),
            may_search,
            last_socket: &mut self.last_socket,
            orders: &mut orders,
        });
        self.wake_at = earliest(self.wake_at, pilot.wake_at);
        for order in orders {
            match order {
                Order::Send(datagram) => {
                    let (situation, parcels) = (&*self.situation, &mut self.outbound);
                    Junction { underlay, situation, parcels }.send(datagram);
                }
                Order::Tell(message) => self.endpoint.send_message(link, &message, now),
                Order::Steer(course) => {
                    self.endpoint.reroute(link, course.route, now);
                    self.events.push(Event::Moved { link, course });
                }
                Order::Report(sounding) => self.events.push(Event::Sounded { link, sounding }),
                Order::Nudge => self.endpoint.nudge(link),
                Order::Abandon => self.endpoint.close(link, NO_ANSWER, now),
                Order::OpenSocket(socket) => underlay.open_socket(socket),
                Order::CloseSocket(socket) => underlay.close_socket(socket),
            }
        }
    }

    /// When it next needs a turn, if nothing arrives.
    pub fn deadline(&self) -> Option<Instant> {
        earliest(self.endpoint.deadline(), self.wake_at)
    }

    /// Takes what is for other workers, each after that worker's index.
    pub fn handoffs(&mut self) -> impl Iterator<Item = (u8, Handoff)> {
        self.handoffs.drain(..)
    }

    /// Takes the events so far.
    pub fn events(&mut self) -> impl Iterator<Item = Event> {
        self.events.drain(..)
    }

    /// Why a link is relayed, if it is.
    pub fn obstacle(&self, link: LinkId) -> Option<Obstacle> {
        self.pilots.get(&link)?.obstacle(&self.situation.offer)
    }
}
