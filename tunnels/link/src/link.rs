//! One QUIC connection, and what it carries.

use std::time::{Duration, Instant};

use bytes::BytesMut;
use quinn_proto::{Connection, ConnectionError, StreamEvent, TransportErrorCode, VarInt};
use rustls::AlertDescription;
use rustls::pki_types::CertificateDer;
use vswitch_packet::layout::ETHERNET_LEN;
use vswitch_packet::{DropCounts, Pool};

use crate::control::ControlStreams;
use crate::endpoint::{Outlet, Wire};
use crate::framing::{Intake, Packer, Parcel, Unpacker};
use crate::identity::{NodeId, Secret, subject_key};
use crate::{Call, Event, LinkId, Route};

const HANDSHAKE_TIME: Duration = Duration::from_millis(2500);
/// How long a node that answered waits for the caller to prove membership, or be admitted.
const STRANGER_TIME: Duration = Duration::from_secs(10);
/// How long a link that is over may go on saying so.
const CLOSING_TIME: Duration = Duration::from_secs(2);
/// The most bytes in one UDP send.
const MAX_BURST: usize = 65_507;

/// The reason given when the other end is silent.
pub const NO_ANSWER: &str = "no answer";

/// How a link is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkStats {
    /// The smoothed round trip.
    pub rtt: Duration,
    /// The largest UDP payload that the path is known to take.
    pub mtu: u16,
    /// QUIC packets sent.
    pub sent_packets: u64,
    /// QUIC packets sent and lost.
    pub lost_packets: u64,
    /// Frames sent. A super-frame is one.
    pub tx_frames: u64,
    /// Their bytes.
    pub tx_bytes: u64,
    /// Frames received.
    pub rx_frames: u64,
    /// Their bytes.
    pub rx_bytes: u64,
}

/// Counts that rise while a link is at work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pulse {
    /// Ethernet frames sent and received. The overlay's own probes are too short to be any.
    pub frames: u64,
    /// Acknowledgements received, each of which shows that packets have passed both ways.
    pub acks: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Handshake,
    /// The other end showed no certificate. It may send one message.
    Guest {
        spoke: bool,
    },
    Member(NodeId),
    /// It is forgotten at this time, unless QUIC has finished with it sooner.
    Over {
        until: Instant,
    },
}

pub struct Link {
    pub id: LinkId,
    pub connection: Connection,
    pub route: Route,
    /// Present if this node called.
    call: Option<Call>,
    pub admitted: bool,
    born: Instant,
    stage: Stage,
    control: ControlStreams,
    packer: Packer,
    unpacker: Unpacker,
    /// The free space of QUIC's datagram queue when that is empty.
    idle_space: usize,
    stats: LinkStats,
    ethernet_frames: u64,
}

impl Link {
    pub fn new(
        id: LinkId,
        mut connection: Connection,
        route: Route,
        call: Option<Call>,
        now: Instant,
    ) -> Link {
        Link {
            id,
            idle_space: connection.datagrams().send_buffer_space(),
            connection,
            route,
            call,
            admitted: false,
            born: now,
            stage: Stage::Handshake,
            control: ControlStreams::default(),
            packer: Packer::default(),
            unpacker: Unpacker::default(),
            stats: LinkStats::default(),
            ethernet_frames: 0,
        }
    }

    pub fn member(&self) -> Option<NodeId> {
        if let Stage::Member(peer) = self.stage { Some(peer) } else { None }
    }

    /// Whether the other end called, and is not now an admitted member.
    pub fn is_stranger(&self) -> bool {
        self.call.is_none() && (!self.admitted || matches!(self.stage, Stage::Over { .. }))
    }

    /// Another path has its own round trip and MTU. Learning the local address makes no other path.
    pub fn reroute(&mut self, route: Route, now: Instant) {
        let old = std::mem::replace(&mut self.route, route);
        if old != route && old.direct_remote().is_none_or(|it| Some(it) != route.direct_remote()) {
            self.connection.path_changed(now);
        }
    }

    pub fn pulse(&self) -> Pulse {
        Pulse { frames: self.ethernet_frames, acks: self.connection.stats().frame_rx.acks }
    }

    pub fn path_secret(&self) -> Option<Secret> {
        let (session, mut secret) = (self.connection.crypto_session(), Secret([0; 32]));
        session.export_keying_material(&mut secret.0, b"EXPORTER-vswitch-path", b"").ok()?;
        Some(secret)
    }

    pub fn stats(&self) -> LinkStats {
        let path = self.connection.stats().path;
        let (sent_packets, lost_packets) = (path.sent_packets, path.lost_packets);
        LinkStats { rtt: path.rtt, mtu: path.current_mtu, sent_packets, lost_packets, ..self.stats }
    }

    pub fn queue_parcel(&mut self, parcel: Parcel, pool: &mut Pool, drops: &mut DropCounts) {
        let len = parcel.frame.len();
        match self.packer.push(parcel, pool) {
            Ok(()) => {
                self.stats.tx_frames += 1;
                self.stats.tx_bytes += len as u64;
                self.ethernet_frames += u64::from(len >= ETHERNET_LEN);
            }
            Err(reason) => drops.add(reason, 1),
        }
    }

    pub fn queued_frames(&self) -> usize {
        self.packer.len()
    }

    pub fn queue_message(&mut self, message: &[u8], now: Instant, events: &mut Vec<Event>) {
        if let Err(error) = self.control.queue(message) {
            self.close(&error.to_string(), now, events);
        }
    }

    pub fn close(&mut self, reason: &str, now: Instant, events: &mut Vec<Event>) {
        self.connection.close(now, VarInt::from_u32(0), reason.to_owned().into());
        self.end(reason.to_owned(), now + CLOSING_TIME, events);
    }

    fn end(&mut self, reason: String, until: Instant, events: &mut Vec<Event>) {
        let (link, route) = (self.id, self.route);
        match (std::mem::replace(&mut self.stage, Stage::Over { until }), self.call) {
            (Stage::Handshake, Some(call)) => events.push(Event::DialFailed { call, reason }),
            (Stage::Handshake, None) => events.push(Event::Refused { route, reason }),
            (Stage::Member(peer), _) => events.push(Event::Down { link, peer, reason }),
            (Stage::Guest { .. } | Stage::Over { .. }, _) => {}
        }
    }

    /// Acts on what QUIC has to tell, and adds the parcels that have arrived to `out`.
    pub fn absorb(&mut self, now: Instant, events: &mut Vec<Event>, out: &mut Intake<'_>) {
        let mut readable = false;
        while let Some(event) = self.connection.poll() {
            match event {
                quinn_proto::Event::Connected => self.identify(now, events),
                quinn_proto::Event::ConnectionLost { reason } => {
                    // What the peer said before it closed still counts.
                    self.read_messages(now, events);
                    self.end(explain(&reason), now + CLOSING_TIME, events);
                }
                quinn_proto::Event::Stream(
                    StreamEvent::Opened { .. } | StreamEvent::Readable { .. },
                ) => {
                    readable = true;
                }
                _ => {}
            }
        }
        if readable {
            self.read_messages(now, events);
        }
        let before = out.parcels.len();
        while let Some(datagram) = self.connection.datagrams().recv() {
            if self.admitted && self.member().is_some() {
                self.unpacker.unpack(&datagram, now, out);
            }
        }
        if self.unpacker.deadline().is_some_and(|deadline| deadline <= now) {
            self.unpacker.expire(now, out);
        }
        for parcel in &out.parcels[before..] {
            self.stats.rx_frames += 1;
            self.stats.rx_bytes += parcel.frame.len() as u64;
            self.ethernet_frames += u64::from(parcel.frame.len() >= ETHERNET_LEN);
        }
    }

    /// TLS has verified any certificate that was shown, and that its holder has the key.
    fn identify(&mut self, now: Instant, events: &mut Vec<Event>) {
        if self.stage != Stage::Handshake {
            return;
        }
        let identity = self.connection.crypto_session().peer_identity();
        let chain = identity.and_then(|any| any.downcast::<Vec<CertificateDer<'static>>>().ok());
        let Some(leaf) = chain.as_ref().and_then(|chain| chain.first()) else {
            self.stage = Stage::Guest { spoke: false };
            return;
        };
        let peer = subject_key(leaf).map(|key| key.id());
        let wanted = self.call.and_then(|call| call.peer);
        match peer.filter(|&peer| wanted.is_none_or(|wanted| wanted == peer)) {
            Some(peer) => {
                self.stage = Stage::Member(peer);
                let (link, route, call) = (self.id, self.route, self.call);
                events.push(Event::Up { link, peer, route, call });
            }
            None => self.close("the certificate's key is not the node's", now, events),
        }
    }

    fn read_messages(&mut self, now: Instant, events: &mut Vec<Event>) {
        if matches!(self.stage, Stage::Handshake | Stage::Over { .. }) {
            return;
        }
        let messages = match self.control.read(&mut self.connection) {
            Ok(messages) => messages,
            Err(error) => return self.close(&error.to_string(), now, events),
        };
        for bytes in messages {
            let (link, route) = (self.id, self.route);
            match self.stage {
                Stage::Member(peer) => events.push(Event::Message { link, peer, bytes }),
                Stage::Guest { spoke: false } => {
                    self.stage = Stage::Guest { spoke: true };
                    events.push(Event::Guest { link, route, bytes });
                }
                _ => return self.close("only members may send this", now, events),
            }
        }
    }

    /// When a link that has got no further is given up.
    fn time_limit(&self) -> Option<Instant> {
        match self.stage {
            Stage::Handshake => Some(self.born + HANDSHAKE_TIME),
            Stage::Over { until } => Some(until),
            _ => self.is_stranger().then(|| self.born + STRANGER_TIME),
        }
    }

    pub fn is_forgotten(&self, now: Instant) -> bool {
        matches!(self.stage, Stage::Over { until } if until <= now)
    }

    pub fn deadline(&mut self) -> Option<Instant> {
        let deadlines =
            [self.connection.poll_timeout(), self.unpacker.deadline(), self.time_limit()];
        deadlines.into_iter().flatten().min()
    }

    pub fn expire(&mut self, now: Instant, events: &mut Vec<Event>) {
        self.connection.handle_timeout(now);
        match self.time_limit().filter(|time| *time <= now).map(|_| self.stage) {
            Some(Stage::Handshake) => self.end(NO_ANSWER.to_owned(), now, events),
            Some(Stage::Over { .. }) | None => {}
            Some(_) => self.close("membership was not proved in time", now, events),
        }
    }

    /// Sends all that can be sent.
    ///
    /// QUIC puts datagrams before streams, and drops them silently when it has too many. So it gets
    /// one burst at a time, and only after it has had the chance to send control messages.
    pub fn transmit(&mut self, now: Instant, outlet: &mut Outlet, wire: &mut impl Wire) {
        self.control.write(&mut self.connection);
        let burst = wire.max_segments().min(MAX_BURST / usize::from(self.connection.current_mtu()));
        loop {
            while let Some(sent) = self.connection.poll_transmit(now, burst, &mut outlet.buffer) {
                outlet.send(&sent, self.route, wire);
            }
            if self.packer.is_empty() || !self.feed(burst, &mut outlet.arena, wire.pool()) {
                return;
            }
        }
    }

    fn feed(&mut self, burst: usize, arena: &mut BytesMut, pool: &mut Pool) -> bool {
        let open = self.member().is_some();
        let mut datagrams = self.connection.datagrams();
        let size = datagrams.max_size().filter(|&size| open && size >= 1000);
        let Some(size) = size.filter(|_| datagrams.send_buffer_space() == self.idle_space) else {
            return false;
        };
        arena.reserve(burst * size);
        for _ in 0..burst {
            self.packer.pack(size, arena, pool);
            if datagrams.send(arena.split().freeze(), false).is_err() || self.packer.is_empty() {
                break;
            }
        }
        true
    }
}

/// Why a connection ended, for a person.
pub fn explain(error: &ConnectionError) -> String {
    let alert = |code: TransportErrorCode| {
        let alert =
            u64::from(code).checked_sub(0x100).and_then(|alert| u8::try_from(alert).ok())?;
        Some(match AlertDescription::from(alert) {
            AlertDescription::UnknownCA | AlertDescription::DecryptError => {
                "the two ends are not members of the same network"
            }
            AlertDescription::BadCertificate => "the certificate is not that of the expected node",
            AlertDescription::CertificateExpired => {
                "a certificate is not valid at this time; check the clocks at both ends"
            }
            AlertDescription::NoApplicationProtocol => "the two ends share no protocol version",
            _ => return None,
        })
    };
    let known = match error {
        ConnectionError::TransportError(error) => alert(error.code),
        ConnectionError::ConnectionClosed(close) => alert(close.error_code),
        ConnectionError::TimedOut => Some(NO_ANSWER),
        ConnectionError::Reset => Some("the peer restarted"),
        _ => None,
    };
    let text = match (known, error) {
        (Some(known), _) => known.to_owned(),
        (_, ConnectionError::ApplicationClosed(close)) => {
            format!("closed by the peer: {}", String::from_utf8_lossy(&close.reason))
        }
        _ => error.to_string(),
    };
    // Part of it is the other end's text, and it goes to logs and terminals.
    text.chars().map(|c| if c.is_control() { ' ' } else { c }).take(200).collect()
}
