//! Bounded Flood, and the limit on how fast floods start.
//!
//! A node that gets a flood answers for the arc of the ring from itself up to a bound. It splits the
//! arc at its neighbours, and hands each the part up to the next. The parts never overlap and always
//! shrink, so whatever the links are, no node is reached twice and the flood ends. If every node is
//! linked to its successor, none is missed.

use std::sync::atomic::{AtomicU64, Ordering};

use vswitch_link::NodeId;

use crate::Lib;

/// The first ID that a flood must not reach. A bound at the node itself means the whole ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FloodBound(pub NodeId);

impl FloodBound {
    /// The neighbours to which the node `own` passes the flood, each with its bound.
    pub fn split(self, own: NodeId, lib: &Lib) -> impl Iterator<Item = (NodeId, FloodBound)> {
        let reach = own.distance_to(self.0).wrapping_sub(1);
        let within = move |node: &NodeId| own.distance_to(*node) <= reach;
        let mut nodes = lib.clockwise(own).take_while(within).peekable();
        std::iter::from_fn(move || {
            Some((nodes.next()?, nodes.peek().copied().map_or(self, FloodBound)))
        })
    }
}

/// Kinds of flood. Each has the whole limit, so that a torrent of one does not stop the others.
#[derive(Clone, Copy)]
pub(crate) enum FloodKind {
    /// ARP and neighbour discovery, which everything else waits on.
    Discovery,
    Group,
    UnknownUnicast,
}

/// A rate limit that workers share. It allows a burst of a quarter of a second.
pub struct FloodLimit {
    nanoseconds_per_frame: u64,
    /// For each kind, when the floods so far would have ended at the steady rate.
    busy_until: [AtomicU64; 3],
}

impl FloodLimit {
    const BURST_NANOSECONDS: u64 = 250_000_000;

    /// A limit of so many frames a second, of each kind.
    pub fn new(frames_per_second: u32) -> FloodLimit {
        let nanoseconds_per_frame = 1_000_000_000 / u64::from(frames_per_second.max(1));
        FloodLimit { nanoseconds_per_frame, busy_until: Default::default() }
    }

    /// A frame counts once for each 1,536 bytes begun.
    pub(crate) fn allows(&self, kind: FloodKind, len: usize, now_ms: u64) -> bool {
        let now = now_ms * 1_000_000;
        let cost = self.nanoseconds_per_frame * len.div_ceil(1536) as u64;
        let book =
            |until: u64| (until <= now + Self::BURST_NANOSECONDS).then(|| until.max(now) + cost);
        self.busy_until[kind as usize]
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, book)
            .is_ok()
    }
}
