//! How QUIC is set up to carry other people's traffic.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn_proto::congestion::{Controller, ControllerFactory};
use quinn_proto::{
    AckFrequencyConfig, ConnectionId, ConnectionIdGenerator, EndpointConfig, InvalidCid,
    MtuDiscoveryConfig, TransportConfig, VarInt,
};

use crate::identity::{Secret, random};

/// The first byte of a connection ID is its worker's index. This is that byte's offset in a packet
/// with a long header.
pub const LONG_HEADER_WORKER_BYTE: u32 = 6;
/// The same byte's offset in a packet with a short header.
pub const SHORT_HEADER_WORKER_BYTE: u32 = 1;
/// How many workers that byte can name.
pub const MAX_WORKERS: usize = 256;

/// The UDP payload that QUIC requires of every path, and that of a 9,000-byte IPv4 packet.
const PAYLOADS: (u16, u16) = (1200, 8972);
/// The keep-alive period and the idle time-out. Path probes do this work on a member's links, much
/// sooner, so there these are only a backstop.
const MEMBER_TIMERS_MS: (u32, u32) = (20_000, 60_000);
const GUEST_TIMERS_MS: (u32, u32) = (1000, 2500);
const LONG_HEADER: u8 = 0x80;

/// One of this node's connection IDs.
pub type Cid = [u8; 8];

/// The index of the worker that a datagram is for, as the kernel works it out.
pub fn worker_of(datagram: &[u8], workers: usize) -> usize {
    let is_long = datagram.first().is_some_and(|first| first & LONG_HEADER != 0);
    let at = if is_long { LONG_HEADER_WORKER_BYTE } else { SHORT_HEADER_WORKER_BYTE };
    datagram.get(at as usize).map_or(0, |&byte| usize::from(byte) % workers)
}

#[inline]
pub fn short_header_cid(datagram: &[u8]) -> Option<Cid> {
    let (first, rest) = datagram.split_first()?;
    rest.first_chunk().copied().filter(|_| first & LONG_HEADER == 0)
}

/// A first connection ID, which the kernel at the far end steers to the worker that `index` names.
pub fn first_cid(index: u8) -> ConnectionId {
    let mut bytes: [u8; 16] = random();
    bytes[0] = index;
    ConnectionId::new(&bytes)
}

pub fn endpoint_config(secret: &Secret, worker: u8) -> Arc<EndpointConfig> {
    // Both keys outlive a restart, so that the new process can reset the links of the old one.
    let mut config = EndpointConfig::new(Arc::new(secret.derive(b"stateless reset").hmac_key()));
    let ids = WorkerIds { worker, secret: secret.derive(b"connection IDs") };
    config.cid_generator(move || Box::new(ids.clone())).grease_quic_bit(false);
    config.max_udp_payload_size(PAYLOADS.1).expect("the size is within QUIC's range");
    Arc::new(config)
}

/// The settings of a link whose first hop takes UDP payloads of `route_payload` bytes.
pub fn transport_config(route_payload: usize, is_guest: bool) -> Arc<TransportConfig> {
    let (keep_alive, idle) = if is_guest { GUEST_TIMERS_MS } else { MEMBER_TIMERS_MS };
    let mut discovery = MtuDiscoveryConfig::default();
    discovery.upper_bound(route_payload.clamp(PAYLOADS.0.into(), PAYLOADS.1.into()) as u16);
    // Ordinary loss can look like a black hole, so do not stay small for long.
    discovery.black_hole_cooldown(Duration::from_secs(2));
    // Nothing but control messages waits on an acknowledgement.
    let mut acks = AckFrequencyConfig::default();
    acks.ack_eliciting_threshold(VarInt::from_u32(256));

    let mut config = TransportConfig::default();
    config
        .initial_rtt(Duration::from_millis(100))
        .keep_alive_interval(Some(Duration::from_millis(keep_alive.into())))
        .max_idle_timeout(Some(VarInt::from_u32(idle).into()))
        .mtu_discovery_config(Some(discovery))
        .ack_frequency_config(Some(acks))
        .congestion_controller_factory(Arc::new(FixedWindow))
        .max_concurrent_bidi_streams(VarInt::from_u32(0))
        .max_concurrent_uni_streams(VarInt::from_u32(1))
        .stream_receive_window(VarInt::from_u32(256 << 10))
        .allow_spin(false);
    Arc::new(config)
}

/// Leaves congestion control to the flows inside, as any IP tunnel does (RFC 8085, section 3.1.11).
/// A second controller would slow down for the same losses again, and hide its queue from them.
/// The window only bounds what is remembered of packets in flight.
#[derive(Clone)]
struct FixedWindow;

impl Controller for FixedWindow {
    fn on_congestion_event(&mut self, _now: Instant, _sent: Instant, _lasting: bool, _lost: u64) {}

    fn on_mtu_update(&mut self, _mtu: u16) {}

    fn window(&self) -> u64 {
        64 << 20
    }

    fn initial_window(&self) -> u64 {
        self.window()
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(FixedWindow)
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

impl ControllerFactory for FixedWindow {
    fn build(self: Arc<Self>, _now: Instant, _mtu: u16) -> Box<dyn Controller> {
        Box::new(FixedWindow)
    }
}

/// Connection IDs of a worker's index, three random bytes, and four that authenticate those.
#[derive(Clone)]
struct WorkerIds {
    worker: u8,
    secret: Secret,
}

impl WorkerIds {
    fn complete(&self, start: [u8; 4]) -> ConnectionId {
        ConnectionId::new(&[&start, &self.secret.derive(&start).0[..4]].concat())
    }
}

impl ConnectionIdGenerator for WorkerIds {
    fn generate_cid(&mut self) -> ConnectionId {
        let [a, b, c] = random();
        self.complete([self.worker, a, b, c])
    }

    fn validate(&self, id: &ConnectionId) -> Result<(), InvalidCid> {
        let ours = id.first_chunk().is_some_and(|start| self.complete(*start) == *id);
        if ours { Ok(()) } else { Err(InvalidCid) }
    }

    fn cid_len(&self) -> usize {
        size_of::<Cid>()
    }

    fn cid_lifetime(&self) -> Option<Duration> {
        None
    }
}
