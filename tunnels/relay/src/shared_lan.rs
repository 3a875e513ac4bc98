//! Two nodes that bridge one LAN to one VNI make a loop. All but the lowest ID stand by.
//!
//! Nothing is sent until a flood that a node delivered comes back to it from the LAN. The node drops
//! that echo and sends a beacon into the LAN, and any node that hears it there answers. A node that
//! stands by asks again while there is traffic, and takes over when it gets no answer. Beacons never
//! enter the overlay.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use vswitch_link::NodeId;
use vswitch_packet::layout::{ETHERNET_LEN, TAG_AT, read32};
use vswitch_packet::{Layout, Mac};

use crate::{Notice, Output, Relay, Segment};

/// A locally administered group, and IEEE 802's first local experimental EtherType.
const GROUP: Mac = Mac([0x03, b'v', b's', b'w', 0, 1]);
const ETHERTYPE: u16 = 0x88b5;
const VERSION: u8 = 1;

/// How many delivered floods are remembered, and for how long.
const RECENT: usize = 256;
const ECHO_MS: u32 = 500;
const BEACON_GAP_MS: u64 = 100;
/// How long an answer holds before the question is asked again, and how long that may go unanswered.
const TRUST_MS: u64 = 1000;
const PATIENCE_MS: u64 = 1000;

/// A segment's part in this. Workers share it; a race costs at most an extra beacon. Times are kept
/// plus one, so that zero means never.
pub(crate) struct SharedLan {
    /// The hashes of recent floods, each above its time.
    recent: [AtomicU64; RECENT],
    senior: AtomicU64,
    /// When the senior node was last heard. Zero unless standing by.
    heard: AtomicU64,
    /// When the first question since then was asked.
    asked: AtomicU64,
    sent: AtomicU64,
    /// The VLAN tag under which the loop was seen, or zero.
    tag: AtomicU32,
}

fn flood_hash(frame: &[u8]) -> u32 {
    crc32c::crc32c_append(frame.len() as u32, &frame[..frame.len().min(128)])
}

impl SharedLan {
    pub fn new() -> SharedLan {
        let ([senior, heard, asked, sent], tag) = Default::default();
        SharedLan { recent: [0; RECENT].map(AtomicU64::new), senior, heard, asked, sent, tag }
    }

    pub fn remember_flood(&self, frame: &[u8], now_ms: u64) {
        let hash = flood_hash(frame);
        self.recent[hash as usize % RECENT]
            .store(u64::from(hash) << 32 | u64::from(now_ms as u32), Relaxed);
    }

    pub fn is_echo(&self, frame: &[u8], now_ms: u64) -> bool {
        let hash = flood_hash(frame);
        let entry = self.recent[hash as usize % RECENT].load(Relaxed);
        entry >> 32 == u64::from(hash) && (now_ms as u32).abs_diff(entry as u32) < ECHO_MS
    }

    pub fn standing_by_for(&self) -> Option<NodeId> {
        (self.heard.load(Relaxed) != 0).then(|| NodeId(self.senior.load(Relaxed)))
    }

    fn note_tag(&self, frame: &[u8], layout: &Layout) {
        self.tag.store(if layout.l3 > ETHERNET_LEN { read32(frame, TAG_AT) } else { 0 }, Relaxed);
    }
}

impl<O: Output> Relay<'_, O> {
    fn beacon_start(&self, segment: &Segment) -> [u8; 14] {
        let mut start = [VERSION, segment.application, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
        start[2..6].copy_from_slice(&segment.vni.number().to_be_bytes());
        start[6..].copy_from_slice(&self.tables.network_tag.to_be_bytes());
        start
    }

    fn send_beacon(&mut self, segment: &Segment, own: NodeId) {
        let (lan, now) = (&segment.lan, self.now_ms + 1);
        if lan.sent.load(Relaxed) != 0 && now < lan.sent.load(Relaxed) + BEACON_GAP_MS {
            return;
        }
        lan.sent.store(now, Relaxed);
        let mut beacon =
            self.pool.fill([GROUP.0, Mac::local(Mac::from_bits(own.0).0).0].as_flattened());
        if let tag @ 1.. = lan.tag.load(Relaxed) {
            beacon.append(&tag.to_be_bytes());
        }
        beacon.append(&ETHERTYPE.to_be_bytes());
        beacon.append(&self.beacon_start(segment));
        beacon.append(&own.0.to_be_bytes());
        beacon.append(&[0; 24]);
        self.out.bridge(segment.port, beacon);
    }

    pub(crate) fn suspect_loop(
        &mut self,
        segment: &Segment,
        own: NodeId,
        frame: &[u8],
        layout: &Layout,
    ) {
        segment.lan.note_tag(frame, layout);
        self.send_beacon(segment, own);
    }

    /// Says whether a frame from the bridge is one of this segment's beacons, and acts on it if so.
    #[inline]
    pub(crate) fn hear_beacon(
        &mut self,
        segment: &Segment,
        own: NodeId,
        frame: &[u8],
        layout: &Layout,
    ) -> bool {
        if layout.ethertype != ETHERTYPE {
            return false;
        }
        let rest = frame[layout.l3..].strip_prefix(&self.beacon_start(segment));
        let Some(sender) = rest.and_then(|rest| rest.first_chunk()) else { return false };
        let (lan, sender) = (&segment.lan, NodeId(u64::from_be_bytes(*sender)));
        lan.note_tag(frame, layout);
        if sender > own {
            self.send_beacon(segment, own);
        } else if sender < own {
            lan.senior.store(sender.0, Relaxed);
            lan.asked.store(0, Relaxed);
            if lan.heard.swap(self.now_ms + 1, Relaxed) == 0 {
                self.out.notice(Notice::StandbyChanged(segment.port));
            }
        }
        true
    }

    /// Whether the segment stands by. Asking is what makes it check that it still should.
    #[inline]
    pub(crate) fn stands_by(&mut self, segment: &Segment, own: NodeId) -> bool {
        let (lan, now) = (&segment.lan, self.now_ms + 1);
        match (lan.heard.load(Relaxed), lan.asked.load(Relaxed)) {
            (0, _) => return false,
            (heard, _) if now < heard + TRUST_MS => return true,
            (_, 0) => lan.asked.store(now, Relaxed),
            (_, asked) if now < asked + PATIENCE_MS => {}
            _ => {
                lan.heard.store(0, Relaxed);
                self.out.notice(Notice::StandbyChanged(segment.port));
                return false;
            }
        }
        self.send_beacon(segment, own);
        true
    }
}
