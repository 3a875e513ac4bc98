//! Frame buffers, headers, checksums, segmenting and coalescing.
//!
//! A [`Frame`] owns its buffer and comes from a [`Pool`]. It carries the work that its sender left
//! undone, an [`Offload`], until it reaches a port that cannot take it: see [`Egress`].

pub mod build;
pub mod checksum;
mod coalesce;
mod drops;
mod egress;
mod frame;
pub mod layout;
mod mac;
pub mod neighbour;
mod offload;
mod pool;
mod segment;
pub mod vector;
pub mod vnet;

pub use coalesce::join_datagrams;
pub use drops::{DropCounts, DropReason};
pub use egress::Egress;
pub use frame::Frame;
pub use layout::{Fragment, Layout};
pub use mac::{Mac, MacSyntaxError};
pub use offload::{Checksum, Gso, GsoKind, Offload};
pub use pool::{Depot, Pool};
pub use segment::Segmenter;

/// The most frames that one queue yields in one turn of a worker.
pub const BATCH: usize = 64;

/// How many frames to take next from a queue whose last `frames` came to `bytes`. Long frames go
/// fewer at a time, so that a batch stays in the processor's cache from its first stage to its last.
#[inline]
pub fn next_batch(frames: usize, bytes: usize) -> usize {
    const BATCH_BYTES: usize = 256 << 10;
    if bytes * BATCH <= BATCH_BYTES * frames {
        return BATCH;
    }
    (BATCH_BYTES * frames / bytes).max(1)
}

/// The longest frame: an IPv6 packet of the greatest size behind two VLAN tags.
pub const MAX_FRAME: usize = 22 + 40 + 65_535;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_long_frames_shorten_a_batch() {
        let after = [(0, 0), (1, 60), (64, 64 * 1514), (2, 18_000), (64, 64 * MAX_FRAME)];
        assert_eq!(after.map(|(frames, bytes)| next_batch(frames, bytes)), [64, 64, 64, 29, 3]);
    }
}
