//! Carrying one link's packets inside two others.
//!
//! Each packet rides as a parcel with a label of its own kind. So a carrier knows from its link who
//! sent it, takes it only from members, and sees nothing but QUIC's ciphertext. It passes a packet
//! on once, and only by a link that is not itself carried, so nothing nests or loops.

use std::sync::atomic::{AtomicU64, Ordering};

use vswitch_link::{Label, NodeId};

/// The first byte of a label. An overlay header has its version there, which is below these.
const TO_CARRIER: u8 = 0x80;
const FROM_CARRIER: u8 = 0x81;

const NANOSECONDS: u64 = 1_000_000_000;
const BURST_NANOSECONDS: u64 = NANOSECONDS / 10;

/// Where a carried packet is on its way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Leg {
    /// It goes to a carrier, and is for this node.
    For(NodeId),
    /// It comes from a carrier, which had it from this node.
    From(NodeId),
}

impl Leg {
    /// Whether a label is of this kind, and no overlay header.
    #[inline]
    pub fn labels(label: &[u8]) -> bool {
        matches!(label.first(), Some(&(TO_CARRIER | FROM_CARRIER)))
    }

    #[inline]
    pub fn read(label: &[u8]) -> Option<Leg> {
        let (kind, id) = label.split_first()?;
        let id = NodeId(u64::from_be_bytes(id.try_into().ok()?));
        Some(if *kind == TO_CARRIER { Leg::For(id) } else { Leg::From(id) })
    }

    #[inline]
    pub fn label(self) -> Label {
        let (mut bytes, id) = match self {
            Leg::For(id) => ([TO_CARRIER; 9], id),
            Leg::From(id) => ([FROM_CARRIER; 9], id),
        };
        bytes[1..].copy_from_slice(&id.0.to_be_bytes());
        Label::new(&bytes).expect("nine bytes fit in a label")
    }
}

/// The rate at which a node carries packets for others, on all its workers together.
#[derive(Debug, Default)]
pub struct CarryLimit {
    bytes_per_second: Option<u64>,
    /// When the packets so far would have ended at that rate.
    busy_until: AtomicU64,
}

impl CarryLimit {
    /// A limit of so many bytes a second, or none. Zero refuses all.
    pub fn new(bytes_per_second: Option<u64>) -> CarryLimit {
        CarryLimit { bytes_per_second, busy_until: AtomicU64::new(0) }
    }

    #[inline]
    pub(crate) fn allows(&self, len: usize, now_ms: u64) -> bool {
        let Some(rate) = self.bytes_per_second else { return true };
        let Some(cost) = (len as u64 * NANOSECONDS).checked_div(rate) else { return false };
        let now = now_ms * 1_000_000;
        let book = |until: u64| (until <= now + BURST_NANOSECONDS).then(|| until.max(now) + cost);
        self.busy_until.fetch_update(Ordering::Relaxed, Ordering::Relaxed, book).is_ok()
    }
}

impl PartialEq for CarryLimit {
    fn eq(&self, other: &CarryLimit) -> bool {
        self.bytes_per_second == other.bytes_per_second
    }
}

impl Eq for CarryLimit {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_is_its_kind_and_an_id() {
        assert_eq!(*Leg::For(NodeId(5)).label(), [0x80, 0, 0, 0, 0, 0, 0, 0, 5]);
        assert_eq!(Leg::read(&[0x81, 0, 0, 0, 0, 0, 0, 1, 0]), Some(Leg::From(NodeId(256))));
        assert_eq!(Leg::read(&[0x81, 0]), None);
    }

    #[test]
    fn a_limit_passes_its_rate_and_a_tenth_of_a_second_more() {
        let passed = |rate| {
            let limit = CarryLimit::new(rate);
            (0..10_000).filter(|tenth_ms| limit.allows(1000, tenth_ms / 10)).count()
        };
        assert_eq!([None, Some(1_000_000), Some(0)].map(passed), [10_000, 1100, 0]);
    }
}
