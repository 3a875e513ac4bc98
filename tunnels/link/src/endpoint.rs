//! The links of one worker in one network.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use bytes::BytesMut;
use foldhash::HashMap;
use quinn_proto::{
    ClientConfig, Connection, ConnectionHandle, DatagramEvent, EndpointEvent, Incoming,
    ServerConfig, Transmit, TransportConfig,
};
use vswitch_packet::{DropCounts, DropReason, Pool};

use crate::identity::{NodeId, Secret};
use crate::link::{Link, LinkStats, Pulse};
use crate::tls::ANY_NODE;
use crate::transport::{Cid, endpoint_config, first_cid, short_header_cid, transport_config};
use crate::{Call, Event, Intake, LinkId, Parcel, Route, Tls, earliest};

/// With this many strangers connected, a caller must first show that its address is its own.
const CALM_STRANGERS: usize = 16;
/// The most strangers at once, in all and from one address. Further calls go unanswered.
const MAX_STRANGERS: usize = 256;
const MAX_STRANGERS_PER_ADDRESS: usize = 32;
/// The most connection IDs that are remembered before all are learned anew.
const MAX_CIDS: usize = 16_384;

/// What an endpoint needs to know.
#[derive(Clone)]
pub struct Settings {
    /// Who this node is, and whom it accepts.
    pub tls: Tls,
    /// A secret that is the same after a restart.
    pub secret: Secret,
    /// The longest UDP payload that a link which starts on this route should try.
    pub route_payload: fn(Route) -> usize,
}

/// UDP datagrams for one destination, end to end.
#[derive(Debug)]
pub struct Datagram {
    /// Their bytes.
    pub bytes: Vec<u8>,
    /// Their way.
    pub route: Route,
    /// The size of each but the last, if there are several.
    pub segment_size: Option<usize>,
    /// Their IP time to live, if they are not meant to go the whole way.
    pub ttl: Option<u8>,
}

impl Datagram {
    /// A single one.
    pub fn new(bytes: Vec<u8>, route: Route) -> Datagram {
        Datagram { bytes, route, segment_size: None, ttl: None }
    }
}

/// Where an endpoint sends.
pub trait Wire {
    /// How many datagrams one send may hold.
    fn max_segments(&self) -> usize;
    /// Sends, and returns an empty buffer for the next send.
    fn send(&mut self, datagram: Datagram) -> Vec<u8>;
    /// Where frames go once they are packed.
    fn pool(&mut self) -> &mut Pool;
}

/// The buffers that all links send through.
#[derive(Default)]
pub(crate) struct Outlet {
    pub buffer: Vec<u8>,
    pub arena: BytesMut,
}

impl Outlet {
    pub fn send(&mut self, sent: &Transmit, route: Route, wire: &mut impl Wire) {
        let datagram = Datagram::new(std::mem::take(&mut self.buffer), route);
        self.buffer = wire.send(Datagram { segment_size: sent.segment_size, ..datagram });
    }
}

/// The links of one worker in one network.
///
/// After handing it anything, call [`Endpoint::collect`] and then [`Endpoint::flush`]; call them
/// again by its [`Endpoint::deadline`].
pub struct Endpoint {
    quic: quinn_proto::Endpoint,
    settings: Settings,
    server: Option<ServerConfig>,
    next: LinkId,
    /// Indexed by QUIC's handle.
    links: Vec<Option<Box<Link>>>,
    handles: HashMap<LinkId, usize>,
    /// The links to which something has happened since the last flush.
    stirred: Vec<usize>,
    /// No link has anything to do before this.
    deadline: Option<Instant>,
    inlet: BytesMut,
    outlet: Outlet,
    /// The address by which QUIC knows the link of each connection ID that has been seen.
    nominal: HashMap<Cid, SocketAddr>,
    /// Answers that belong to no link.
    replies: Vec<Datagram>,
    events: Vec<Event>,
}

impl Endpoint {
    /// An endpoint with no links, for the worker with this index.
    pub fn new(settings: Settings, worker: u8) -> Endpoint {
        let mut server = settings.tls.server.clone().map(|tls| ServerConfig::with_crypto(tls));
        server.iter_mut().for_each(|server| _ = server.migration(false));
        let config = endpoint_config(&settings.secret, worker);
        Endpoint {
            quic: quinn_proto::Endpoint::new(config, server.clone().map(Arc::new), true, None),
            settings,
            server,
            next: LinkId { worker, serial: 0 },
            links: Vec::new(),
            handles: HashMap::default(),
            stirred: Vec::new(),
            deadline: None,
            inlet: BytesMut::new(),
            outlet: Outlet::default(),
            nominal: HashMap::default(),
            replies: Vec::new(),
            events: Vec::new(),
        }
    }

    /// Makes a call. An [`Event::Up`] or an [`Event::DialFailed`] follows.
    pub fn dial(&mut self, call: Call, now: Instant) {
        let name = call.peer.map_or(ANY_NODE.to_owned(), NodeId::dns_name);
        let mut config = ClientConfig::new(self.settings.tls.client.clone());
        config.transport_config(self.transport(call.route));
        if let Some(lane) = call.lane {
            config.initial_dst_cid_provider(Arc::new(move || first_cid(lane)));
        }
        match self.quic.connect(now, config, call.route.nominal(), &name) {
            Ok(new) => self.insert(new, call.route, Some(call), now),
            Err(error) => {
                self.events.push(Event::DialFailed { call, reason: error.to_string() });
            }
        }
    }

    fn transport(&self, route: Route) -> Arc<TransportConfig> {
        transport_config((self.settings.route_payload)(route), self.server.is_none())
    }

    fn insert(
        &mut self,
        new: (ConnectionHandle, Connection),
        route: Route,
        call: Option<Call>,
        now: Instant,
    ) {
        let (ConnectionHandle(handle), connection) = new;
        self.next.serial = self.next.serial.wrapping_add(1);
        self.links.resize_with(self.links.len().max(handle + 1), || None);
        self.links[handle] = Some(Box::new(Link::new(self.next, connection, route, call, now)));
        self.handles.insert(self.next, handle);
        self.stir(handle);
    }

    #[inline]
    fn stir(&mut self, handle: usize) -> Option<(&mut Link, &mut Vec<Event>)> {
        if !self.stirred.contains(&handle) {
            self.stirred.push(handle);
        }
        Some((self.links.get_mut(handle)?.as_mut()?, &mut self.events))
    }

    #[inline]
    fn link(&mut self, id: LinkId) -> Option<(&mut Link, &mut Vec<Event>)> {
        self.stir(*self.handles.get(&id)?)
    }

    /// Lets a link's frames in, or keeps them out. A certificate alone does not let them in, because
    /// it may have been revoked.
    pub fn admit(&mut self, id: LinkId, admitted: bool) {
        if let Some((link, _)) = self.link(id) {
            link.admitted = admitted;
        }
    }

    /// Sends a link's packets by `route` from now on.
    pub fn reroute(&mut self, id: LinkId, route: Route, now: Instant) {
        if let Some((link, _)) = self.link(id) {
            link.reroute(route, now);
        }
    }

    /// Sends a packet that asks for an answer. A peer that has restarted then resets the link.
    pub fn nudge(&mut self, id: LinkId) {
        if let Some((link, _)) = self.link(id) {
            link.connection.ping();
        }
    }

    fn peek(&self, id: LinkId) -> Option<&Link> {
        self.links[*self.handles.get(&id)?].as_deref()
    }

    /// The links that have been given parcels since the last flush.
    pub fn senders(&self) -> impl Iterator<Item = LinkId> {
        let stirred = self.stirred.iter().filter_map(|&handle| self.links[handle].as_ref());
        stirred.filter(|link| link.queued_frames() > 0).map(|link| link.id)
    }

    /// A link's signs of life.
    pub fn pulse(&self, id: LinkId) -> Pulse {
        self.peek(id).map(Link::pulse).unwrap_or_default()
    }

    /// A secret that only the two ends of a link have.
    pub fn path_secret(&self, id: LinkId) -> Option<Secret> {
        self.peek(id)?.path_secret()
    }

    /// Uses other certificates for new links.
    pub fn set_tls(&mut self, tls: Tls) {
        if let (Some(server), Some(crypto)) = (&mut self.server, &tls.server) {
            server.crypto = crypto.clone();
        }
        self.settings.tls = tls;
    }

    /// Queues a parcel for a member.
    #[inline]
    pub fn send_parcel(
        &mut self,
        id: LinkId,
        parcel: Parcel,
        pool: &mut Pool,
        drops: &mut DropCounts,
    ) {
        match self.link(id).filter(|(link, _)| link.member().is_some()) {
            Some((link, _)) => link.queue_parcel(parcel, pool, drops),
            None => {
                drops.add(DropReason::NoLink, 1);
                pool.give(parcel.frame);
            }
        }
    }

    /// Queues a control message. It arrives, in order, unless the link goes down.
    pub fn send_message(&mut self, id: LinkId, message: &[u8], now: Instant) {
        if let Some((link, events)) = self.link(id) {
            link.queue_message(message, now, events);
        }
    }

    /// Ends a link, and tells the other end why.
    pub fn close(&mut self, id: LinkId, reason: &str, now: Instant) {
        if let Some((link, events)) = self.link(id) {
            link.close(reason, now, events);
        }
    }

    /// Ends every link.
    pub fn close_all(&mut self, reason: &str, now: Instant) {
        for id in self.handles.keys().copied().collect::<Vec<_>>() {
            self.close(id, reason, now);
        }
    }

    /// The host would not send a datagram of `len` bytes to `remote`. Links that took that to fit
    /// look for their MTU anew, which QUIC alone would do only after several bursts of loss.
    pub fn note_too_long(&mut self, remote: SocketAddr, len: usize, now: Instant) {
        for handle in 0..self.links.len() {
            let Some(link) = &mut self.links[handle] else { continue };
            if link.route.direct_remote() == Some(remote)
                && len <= link.connection.current_mtu().into()
            {
                link.connection.path_changed(now);
                self.stir(handle);
            }
        }
    }

    /// Takes in datagrams of `stride` bytes each, laid end to end, that came by `route`.
    pub fn receive(&mut self, route: Route, datagrams: &[u8], stride: usize, now: Instant) {
        self.inlet.extend_from_slice(datagrams);
        while !self.inlet.is_empty() {
            let bytes = self.inlet.split_to(stride.clamp(1, self.inlet.len()));
            let mut reply = Vec::new();
            let sent = match self.sort(route, bytes, now, &mut reply) {
                Some(DatagramEvent::ConnectionEvent(handle, event)) => {
                    if let Some((link, _)) = self.stir(handle.0) {
                        link.connection.handle_event(event);
                    }
                    continue;
                }
                Some(DatagramEvent::NewConnection(call)) => {
                    self.answer(call, route, now, &mut reply)
                }
                Some(DatagramEvent::Response(sent)) => Some(sent),
                None => None,
            };
            self.replies.extend(sent.map(|_| Datagram::new(reply, route)));
        }
    }

    /// Has QUIC find a datagram's link, and tells it that it came from that link's nominal address.
    #[inline]
    fn sort(
        &mut self,
        route: Route,
        bytes: BytesMut,
        now: Instant,
        reply: &mut Vec<u8>,
    ) -> Option<DatagramEvent> {
        let from = match short_header_cid(&bytes).map(|cid| (cid, self.nominal.get(&cid))) {
            None => route.nominal(),
            Some((_, Some(&known))) => known,
            Some((cid, None)) => {
                // A stateless reset has no connection ID, and is known by the way that it came.
                let mut links = self.links.iter().flatten();
                let likely = links.find(|link| link.route.nominal() == route.nominal());
                let guess = likely.map_or(route.nominal(), |link| link.connection.remote_address());
                let handle = match self.quic.handle(now, guess, None, None, bytes.clone(), reply) {
                    Some(DatagramEvent::ConnectionEvent(handle, _)) => handle,
                    other => return other,
                };
                if self.nominal.len() >= MAX_CIDS {
                    self.nominal.clear();
                }
                let nominal = self.links.get(handle.0)?.as_ref()?.connection.remote_address();
                *self.nominal.entry(cid).or_insert(nominal)
            }
        };
        self.quic.handle(now, from, None, None, bytes, reply)
    }

    fn answer(
        &mut self,
        call: Incoming,
        route: Route,
        now: Instant,
        reply: &mut Vec<u8>,
    ) -> Option<Transmit> {
        let is_from_there = |link: &Link| link.route.nominal().ip() == route.nominal().ip();
        let strangers = || self.links.iter().flatten().filter(|link| link.is_stranger());
        let all = strangers().count();
        let crowded = all >= MAX_STRANGERS
            || strangers().filter(|link| is_from_there(link)).count() >= MAX_STRANGERS_PER_ADDRESS;
        let Some(mut config) = self.server.clone().filter(|_| !crowded) else {
            self.quic.ignore(call);
            return None;
        };
        if all >= CALM_STRANGERS && !call.remote_address_validated() {
            let retry = self.quic.retry(call, reply);
            return retry.map_err(|error| self.quic.ignore(error.into_incoming())).ok();
        }
        config.transport_config(self.transport(route));
        match self.quic.accept(call, now, reply, Some(Arc::new(config))) {
            Ok(new) => {
                self.insert(new, route, None, now);
                None
            }
            Err(error) => {
                let reason = crate::link::explain(&error.cause);
                self.events.push(Event::Refused { route, reason });
                error.response
            }
        }
    }

    /// Runs the timers that are due, and calls `deliver` for each member's parcels, which it drains.
    pub fn collect(
        &mut self,
        now: Instant,
        out: &mut Intake<'_>,
        mut deliver: impl FnMut(NodeId, &mut Intake<'_>),
    ) {
        if self.deadline.is_some_and(|deadline| deadline <= now) {
            self.expire(now);
        }
        for &handle in &self.stirred {
            let Some(link) = &mut self.links[handle] else { continue };
            link.absorb(now, &mut self.events, out);
            match link.member() {
                Some(peer) if !out.parcels.is_empty() => deliver(peer, out),
                _ => out.parcels.clear(),
            }
        }
    }

    fn expire(&mut self, now: Instant) {
        self.deadline = None;
        for handle in 0..self.links.len() {
            match self.links[handle].as_mut().and_then(|link| link.deadline()) {
                Some(deadline) if deadline <= now => {
                    if let Some((link, events)) = self.stir(handle) {
                        link.expire(now, events);
                    }
                }
                later => self.deadline = earliest(self.deadline, later),
            }
        }
    }

    /// Sends all that can be sent.
    pub fn flush(&mut self, now: Instant, wire: &mut impl Wire, drops: &mut DropCounts) {
        self.replies.drain(..).for_each(|reply| drop(wire.send(reply)));
        for handle in self.stirred.drain(..) {
            let Some(link) = &mut self.links[handle] else { continue };
            let mut drained = false;
            while let Some(event) = link.connection.poll_endpoint_events() {
                drained |= event.is_drained();
                if let Some(event) = self.quic.handle_event(ConnectionHandle(handle), event) {
                    link.connection.handle_event(event);
                }
            }
            if !drained && link.is_forgotten(now) {
                self.quic.handle_event(ConnectionHandle(handle), EndpointEvent::drained());
                drained = true;
            }
            if drained {
                drops.add(DropReason::NoLink, link.queued_frames() as u64);
                self.handles.remove(&link.id);
                self.nominal.clear();
                self.links[handle] = None;
                continue;
            }
            link.transmit(now, &mut self.outlet, wire);
            self.deadline = earliest(self.deadline, link.deadline());
        }
    }

    /// When the endpoint next needs a turn, if nothing arrives.
    pub fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// Whether there are events to take.
    #[inline]
    pub fn has_events(&self) -> bool {
        !self.events.is_empty()
    }

    /// Takes the events so far.
    pub fn events(&mut self) -> impl Iterator<Item = Event> {
        self.events.drain(..)
    }

    /// How each link with a member is doing.
    pub fn stats(&self) -> impl Iterator<Item = (LinkId, LinkStats)> {
        let members = self.links.iter().flatten().filter(|link| link.member().is_some());
        members.map(|link| (link.id, link.stats()))
    }
}
