//! The links of one worker in one network.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use bytes::BytesMut;
use foldhash::HashMap;
use quinn_proto::{
    ClientConfig, Connection, ConnectionHandle, DatagramEvent, Incoming, ServerConfig, Transmit,
};
use vswitch_packet::{DropCounts, DropReason, Pool};

use crate::identity::{NodeId, Secret};
use crate::link::{Link, LinkStats};
use crate::tls::ANY_NODE;
use crate::transport::{endpoint_config, transport_config};
use crate::{Intake, Parcel, Tls};

/// With this many strangers connected, a caller must first show that its address is its own.
const CALM_STRANGERS: usize = 16;
/// The most strangers at once, in all and from one address. Further calls go unanswered.
const MAX_STRANGERS: usize = 256;
const MAX_STRANGERS_PER_ADDRESS: usize = 32;

/// Names a link, for as long as the daemon runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId {
    /// The index of the worker that runs it.
    pub worker: u8,
    /// Its number on that worker.
    pub serial: u32,
}

/// What an endpoint needs to know.
#[derive(Clone)]
pub struct Settings {
    /// Who this node is, and whom it accepts.
    pub tls: Tls,
    /// A secret that is the same after a restart.
    pub secret: Secret,
    /// The longest UDP payload that the route towards an address takes.
    pub route_payload: fn(SocketAddr) -> usize,
}

/// A request for a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Call {
    /// The node that must answer. Without one, any node with a certificate of the network may.
    pub peer: Option<NodeId>,
    /// Where it is.
    pub remote: SocketAddr,
    /// The address to call from, where the route's choice will not do.
    pub local: Option<IpAddr>,
    /// A number of the caller's, to know the answer by.
    pub tag: u64,
}

/// Something that the control plane should know.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "each variant's line covers its fields")]
pub enum Event {
    /// The other end holds `peer`'s key and certificate. `call` is present if this node called.
    /// Its frames are discarded until [`Endpoint::admit`].
    Up { link: LinkId, peer: NodeId, remote: SocketAddr, call: Option<Call> },
    /// A member sent a control message.
    Message { link: LinkId, peer: NodeId, bytes: Vec<u8> },
    /// A link that was up is over.
    Down { link: LinkId, peer: NodeId, reason: String },
    /// A call by this node came to nothing.
    DialFailed { call: Call, reason: String },
    /// Someone with no certificate sent the one message that it may.
    Guest { link: LinkId, remote: SocketAddr, bytes: Vec<u8> },
    /// A caller did not get through the handshake.
    Refused { remote: SocketAddr, reason: String },
}

/// UDP datagrams for one destination, end to end.
#[derive(Debug)]
pub struct Datagram {
    /// Their bytes.
    pub bytes: Vec<u8>,
    /// The destination.
    pub to: SocketAddr,
    /// The address on which this node was called, which it answers from.
    pub from: Option<IpAddr>,
    /// The size of each but the last, if there are several.
    pub segment_size: Option<usize>,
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

fn datagram(sent: &Transmit, bytes: Vec<u8>) -> Datagram {
    Datagram { bytes, to: sent.destination, from: sent.src_ip, segment_size: sent.segment_size }
}

impl Outlet {
    pub fn send(&mut self, sent: &Transmit, wire: &mut impl Wire) {
        self.buffer = wire.send(datagram(sent, std::mem::take(&mut self.buffer)));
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
    /// Answers that belong to no link.
    replies: Vec<Datagram>,
    events: Vec<Event>,
}

impl Endpoint {
    /// An endpoint with no links, for the worker with this index.
    pub fn new(settings: Settings, worker: u8) -> Endpoint {
        let server = settings.tls.server.clone().map(|tls| ServerConfig::with_crypto(tls));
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
            replies: Vec::new(),
            events: Vec::new(),
        }
    }

    /// Makes a call. An [`Event::Up`] or an [`Event::DialFailed`] follows.
    pub fn dial(&mut self, call: Call, now: Instant) {
        let (remote, name) = (call.remote, call.peer.map_or(ANY_NODE.to_owned(), NodeId::dns_name));
        let mut config = ClientConfig::new(self.settings.tls.client.clone());
        config.transport_config(transport_config((self.settings.route_payload)(remote)));
        match self.quic.connect(now, config, remote, &name) {
            Ok(new) => self.insert(new, Some(call), now),
            Err(error) => {
                self.events.push(Event::DialFailed { call, reason: error.to_string() });
            }
        }
    }

    fn insert(&mut self, new: (ConnectionHandle, Connection), call: Option<Call>, now: Instant) {
        let (ConnectionHandle(handle), connection) = new;
        self.next.serial = self.next.serial.wrapping_add(1);
        self.links.resize_with(self.links.len().max(handle + 1), || None);
        self.links[handle] = Some(Box::new(Link::new(self.next, connection, call, now)));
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
            if link.remote() == remote && len <= link.connection.current_mtu().into() {
                link.connection.path_changed(now);
                self.stir(handle);
            }
        }
    }

    /// Takes in datagrams of `stride` bytes each, laid end to end, that `from` sent to `to`.
    pub fn receive(
        &mut self,
        (from, to): (SocketAddr, Option<IpAddr>),
        datagrams: &[u8],
        stride: usize,
        now: Instant,
    ) {
        self.inlet.extend_from_slice(datagrams);
        while !self.inlet.is_empty() {
            let bytes = self.inlet.split_to(stride.clamp(1, self.inlet.len()));
            let mut reply = Vec::new();
            let sent = match self.quic.handle(now, from, to, None, bytes, &mut reply) {
                Some(DatagramEvent::ConnectionEvent(handle, event)) => {
                    if let Some((link, _)) = self.stir(handle.0) {
                        link.connection.handle_event(event);
                    }
                    continue;
                }
                Some(DatagramEvent::NewConnection(call)) => self.answer(call, now, &mut reply),
                Some(DatagramEvent::Response(sent)) => Some(sent),
                None => None,
            };
            self.replies.extend(sent.map(|sent| datagram(&sent, reply)));
        }
    }

    fn answer(&mut self, call: Incoming, now: Instant, reply: &mut Vec<u8>) -> Option<Transmit> {
        let remote = call.remote_address();
        let strangers = || self.links.iter().flatten().filter(|link| link.is_stranger());
        let all = strangers().count();
        let crowded = all >= MAX_STRANGERS
            || strangers().filter(|link| link.remote().ip() == remote.ip()).count()
                >= MAX_STRANGERS_PER_ADDRESS;
        let Some(mut config) = self.server.clone().filter(|_| !crowded) else {
            self.quic.ignore(call);
            return None;
        };
        if all >= CALM_STRANGERS && !call.remote_address_validated() {
            let retry = self.quic.retry(call, reply);
            return retry.map_err(|error| self.quic.ignore(error.into_incoming())).ok();
        }
        config.transport_config(transport_config((self.settings.route_payload)(remote)));
        match self.quic.accept(call, now, reply, Some(Arc::new(config))) {
            Ok(new) => {
                self.insert(new, None, now);
                None
            }
            Err(error) => {
                let reason = crate::link::explain(&error.cause);
                self.events.push(Event::Refused { remote, reason });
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
            if drained {
                drops.add(DropReason::NoLink, link.queued_frames() as u64);
                self.handles.remove(&link.id);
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

fn earliest(a: Option<Instant>, b: Option<Instant>) -> Option<Instant> {
    a.into_iter().chain(b).min()
}
