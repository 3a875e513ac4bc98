//! Fragments, of which only the first has ports.
//!
//! Every PoP gathers all the fragments of a packet, and then sends them on together, unjoined. The
//! kernel and NICs spread fragments by their addresses alone, so one worker gets them all.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::HashMap;
use foldhash::fast::FixedState;
use vswitch_packet::{Frame, Layout};

use crate::Flow;

/// How long the rest of a packet is waited for, at least. A sweep may add as much again.
const PATIENCE_MS: u64 = 250;
/// How long a packet's identification stays its flow's own on a leg.
const GUARD_MS: u64 = 1000;
const MAX_PIECES: usize = 128;
/// The most buffer memory that waits, in each direction.
const MAX_HELD: usize = 16 << 20;

struct Packet {
    /// Each with the bytes of the packet that it holds, in their order.
    pieces: Vec<(usize, usize, Frame)>,
    len: Option<usize>,
    until: u64,
}

#[derive(Default)]
pub struct Fragments {
    packets: HashMap<([IpAddr; 2], u8, u32), Packet>,
    held: usize,
}

impl Fragments {
    pub fn is_waiting(&self) -> bool {
        !self.packets.is_empty()
    }

    /// Takes a fragment. Returns all of its packet, in order, once that has come; or the fragment
    /// itself as an error, if there is no room or it overlaps another.
    pub fn gather(
        &mut self,
        frame: Frame,
        layout: &Layout,
        now_ms: u64,
    ) -> Result<Vec<Frame>, Frame> {
        let (Some(addresses), Some(piece)) = (layout.ips(&frame), layout.piece(&frame)) else {
            return Err(frame);
        };
        if self.held + frame.footprint() > MAX_HELD {
            return Err(frame);
        }
        let key = (addresses, piece.protocol, piece.id);
        let fresh = || Packet { pieces: Vec::new(), len: None, until: now_ms + PATIENCE_MS };
        let Packet { pieces, len, .. } = self.packets.entry(key).or_insert_with(fresh);
        let (start, end) = (piece.bytes.start, piece.bytes.end);
        if pieces.len() == MAX_PIECES || pieces.iter().any(|it| it.0 < end && start < it.1) {
            return Err(frame);
        }
        self.held += frame.footprint();
        pieces.insert(pieces.partition_point(|it| it.0 < start), (start, end, frame));
        *len = len.or((!piece.has_more).then_some(end));
        let covered = pieces.iter().try_fold(0, |so_far, it| (it.0 == so_far).then_some(it.1));
        if len.is_none() || covered != *len {
            return Ok(Vec::new());
        }
        let whole = self.packets.remove(&key);
        Ok(self.release(whole))
    }

    /// Returns the fragments of the packets that have been waited for too long.
    pub fn give_up(&mut self, now_ms: u64) -> Vec<Frame> {
        let overdue: Vec<_> =
            self.packets.extract_if(|_, it| it.until <= now_ms).map(|it| it.1).collect();
        self.release(overdue)
    }

    fn release(&mut self, packets: impl IntoIterator<Item = Packet>) -> Vec<Frame> {
        let frames: Vec<_> = packets.into_iter().flat_map(|it| it.pieces).map(|it| it.2).collect();
        self.held -= frames.iter().map(Frame::footprint).sum::<usize>();
        frames
    }
}

/// Which flow has lately used each identification on a leg. Workers share it.
///
/// All flows have the same addresses there. If two used one identification at once, the next PoP
/// could join a fragment of each.
#[derive(Default)]
pub struct FragmentIds(OnceLock<Box<[AtomicU64]>>);

impl FragmentIds {
    const SLOTS: usize = 1 << 17;

    /// Says whether a packet that is to have the form `flow` may use the identification `id`.
    pub fn claim(&self, flow: &Flow, id: u32, now_ms: u64) -> bool {
        let slots = self.0.get_or_init(|| (0..Self::SLOTS).map(|_| AtomicU64::new(0)).collect());
        let slot = FixedState::default().hash_one((flow.addresses, flow.protocol, id)) as usize;
        let owner = u32::from(flow.ports[0]) << 16 | u32::from(flow.ports[1]);
        let claim = |old: u64| {
            let age_ms = (now_ms as u32).wrapping_sub((old >> 32) as u32) as i32;
            let is_free =
                old == 0 || old as u32 == owner || u64::from(age_ms.unsigned_abs()) > GUARD_MS;
            is_free.then_some(now_ms << 32 | u64::from(owner))
        };
        slots[slot % Self::SLOTS].fetch_update(Relaxed, Relaxed, claim).is_ok()
    }
}
