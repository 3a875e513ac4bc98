//! The switch as workers see it. It is replaced whole, never changed.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crossbeam::utils::CachePadded;
use vswitch_flow::{Bridge, PortNo};
use vswitch_nat::Situation;
use vswitch_packet::Egress;
use vswitch_ports::{Device, UdpSockets};
use vswitch_relay::{Segment, Tables};

/// The most patch ports that a frame crosses.
pub const MAX_PATCH_HOPS: usize = 32;

/// Names a network for as long as the daemon runs.
pub type NetworkId = u32;

/// Sends packets through a TURN server: to this address, these bytes, of this many each.
pub type TurnOutlet = Arc<dyn Fn(SocketAddr, &[u8], usize) + Send + Sync>;

/// Everything that workers forward with.
#[derive(Clone, Default)]
pub struct Switch {
    /// The bridges, each at its index.
    pub bridges: Vec<Option<Bridge>>,
    /// The ports of all bridges, each at the index that its bridge knows it by. Workers look through
    /// them only when this is a new `Arc`.
    pub ports: Arc<Vec<Option<Port>>>,
    /// The receive queues of all devices, each with the index of the worker that reads it. Workers
    /// look through them only when this is a new `Arc`.
    pub queues: Arc<Vec<(Arc<Queue>, usize)>>,
    /// The networks that have a socket.
    pub networks: Vec<Network>,
    /// The PoPs that this node is, one for each network at most.
    pub pops: Vec<Pop>,
}

/// A PoP.
#[derive(Clone)]
pub struct Pop {
    /// Its network.
    pub network: NetworkId,
    /// The index of the port that leads to its ISP.
    pub uplink: u32,
    /// What it steers with.
    pub tables: Arc<vswitch_tunnelless::Tables>,
}

/// A port of a bridge.
#[derive(Clone)]
pub struct Port {
    /// Its bridge's index.
    pub bridge: usize,
    /// Its number there.
    pub number: PortNo,
    /// What is behind it.
    pub backing: Backing,
    /// Its counters, one set for each worker.
    pub counters: Arc<[CachePadded<PortCounters>]>,
}

/// A receive queue. It is the same queue for as long as it is in the same `Arc`.
pub struct Queue {
    /// Its port's index.
    pub port: u32,
    /// Its device.
    pub device: Arc<dyn Device>,
    /// Its number there.
    pub number: usize,
}

/// What is behind a port.
#[derive(Clone)]
pub enum Backing {
    /// Nothing, for now.
    Absent,
    /// A device, and what it may be sent.
    Device(Arc<dyn Device>, Egress),
    /// The port with this index.
    Patch(u32),
    /// A VNI of a network.
    Overlay(NetworkId, Arc<Segment>),
}

/// A network.
#[derive(Clone)]
pub struct Network {
    /// Its ID. Its sockets stay the same for as long as that does.
    pub id: NetworkId,
    /// Its UDP port.
    pub sockets: Arc<UdpSockets>,
    /// Its keys.
    pub settings: Arc<vswitch_link::Settings>,
    /// What its links find their paths with.
    pub situation: Arc<Situation>,
    /// Its TURN client.
    pub turn: Option<TurnOutlet>,
    /// Its routes.
    pub tables: Tables,
}

/// One worker's counts for one port. A super-frame counts once.
#[derive(Debug, Default)]
pub struct PortCounters {
    /// Frames that came in.
    pub rx_packets: AtomicU64,
    /// Their bytes.
    pub rx_bytes: AtomicU64,
    /// Frames that came in and were sent nowhere.
    pub rx_dropped: AtomicU64,
    /// Frames that went out.
    pub tx_packets: AtomicU64,
    /// Their bytes.
    pub tx_bytes: AtomicU64,
    /// Frames that were to go out and could not.
    pub tx_dropped: AtomicU64,
}

/// Each counter has one writer, so this needs no locked instruction.
#[inline]
pub(crate) fn count(counter: &AtomicU64, amount: u64) {
    counter.store(counter.load(Ordering::Relaxed).wrapping_add(amount), Ordering::Relaxed);
}
