//! The overlay header, which is all that a relay reads.

use std::fmt;

use vswitch_link::{Label, NodeId};

use crate::{FloodBound, Stops};

const VERSION: u8 = 1;
const LEN: usize = 28;

const FLOOD: u8 = 1;
const PROBE: u8 = 2;
const REROUTED: u8 = 4;
const MESSAGE: u8 = 8;

/// The TTL that a frame starts with.
pub const INITIAL_TTL: u8 = 255;

/// Names one Ethernet within an application. It has 24 bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Vni(u32);

impl Vni {
    /// The greatest VNI.
    pub const MAX: u32 = (1 << 24) - 1;

    /// The VNI with this number, if it is in range.
    pub fn new(number: u32) -> Option<Vni> {
        (number <= Vni::MAX).then_some(Vni(number))
    }

    /// Its number.
    pub fn number(self) -> u32 {
        self.0
    }
}

impl fmt::Display for Vni {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// What follows a header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Cargo {
    /// An Ethernet frame, for a bridge.
    #[default]
    Frame = 0,
    /// A probe, which the data plane answers.
    Probe = PROBE,
    /// A message, for the control plane of the node that owns the destination.
    Message = MESSAGE,
}

/// The overlay header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    /// Whose RIB and LIB route the frame.
    pub application: u8,
    /// How many more links it may cross.
    pub ttl: u8,
    /// What follows.
    pub cargo: Cargo,
    /// The frame is flooded because its route broke.
    pub rerouted: bool,
    /// The Ethernet that it belongs to.
    pub vni: Vni,
    /// The same for all frames of a flow. It picks among a node's locators.
    pub hash: u32,
    /// The node, group or key that it is for. Of a flood, the next node.
    pub destination: NodeId,
    /// The node at which it entered the overlay.
    pub source: NodeId,
    /// Present on a flood.
    pub bound: Option<FloodBound>,
    /// The rest of the path that its source chose. A flood has none.
    pub stops: Stops,
}

impl Header {
    /// Reads a header, unless it is malformed or of another version.
    #[inline]
    pub fn parse(label: &[u8]) -> Option<Header> {
        let (&[version, application, ttl, flags], rest) = label.split_first_chunk()?;
        let (vni, rest) = rest.split_first_chunk()?;
        let (hash, rest) = rest.split_first_chunk()?;
        let node = |bytes: &[u8; 8]| NodeId(u64::from_be_bytes(*bytes));
        let ([destination, source, further @ ..], []) = rest.as_chunks() else { return None };
        let (cargo, bound, stops) = match (flags & !REROUTED, further) {
            (0, stops) => (Cargo::Frame, None, stops),
            (PROBE, stops) => (Cargo::Probe, None, stops),
            (MESSAGE, stops) => (Cargo::Message, None, stops),
            (FLOOD, [bound]) => (Cargo::Frame, Some(bound), &[][..]),
            _ => return None,
        };
        (version == VERSION).then_some(Header {
            application,
            ttl,
            cargo,
            rerouted: flags & REROUTED != 0,
            vni: Vni::new(u32::from_be_bytes(*vni))?,
            hash: u32::from_be_bytes(*hash),
            destination: node(destination),
            source: node(source),
            bound: bound.map(|bound| FloodBound(node(bound))),
            stops: Stops::new(stops.iter().map(node))?,
        })
    }

    /// The header as a link carries it.
    #[inline]
    pub fn label(&self) -> Label {
        let flag = |set: bool, flag: u8| if set { flag } else { 0 };
        let flags =
            flag(self.bound.is_some(), FLOOD) | flag(self.rerouted, REROUTED) | self.cargo as u8;
        let mut bytes = [0; LEN + 8 * Stops::MAX];
        bytes[..4].copy_from_slice(&[VERSION, self.application, self.ttl, flags]);
        bytes[4..8].copy_from_slice(&self.vni.0.to_be_bytes());
        bytes[8..12].copy_from_slice(&self.hash.to_be_bytes());
        bytes[12..20].copy_from_slice(&self.destination.0.to_be_bytes());
        bytes[20..LEN].copy_from_slice(&self.source.0.to_be_bytes());
        let further = self.bound.as_ref().map_or(&*self.stops, |it| std::slice::from_ref(&it.0));
        for (place, node) in bytes[LEN..].as_chunks_mut().0.iter_mut().zip(further) {
            *place = node.0.to_be_bytes();
        }
        Label::new(&bytes[..LEN + 8 * further.len()])
            .expect("a header is shorter than the longest label")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BYTES: [u8; 36] = [
        1, 2, 64, 5, 0, 0xab, 0xcd, 0xef, 1, 2, 3, 4, 0, 0, 0, 0, 0, 0, 0, 7, 0, 0, 0, 0, 0, 0, 0,
        8, 0, 0, 0, 0, 0, 0, 0, 9,
    ];

    #[test]
    fn a_header_has_the_documented_bytes() {
        let header = Header {
            application: 2,
            ttl: 64,
            cargo: Cargo::Frame,
            rerouted: true,
            vni: Vni(0xab_cdef),
            hash: 0x0102_0304,
            destination: NodeId(7),
            source: NodeId(8),
            bound: Some(FloodBound(NodeId(9))),
            stops: Stops::NONE,
        };
        assert_eq!(*header.label(), BYTES);
        assert_eq!(Header::parse(&BYTES), Some(header));

        let (mut bytes, stops) = (BYTES, Some(NodeId(9)).into());
        bytes[3] = 8;
        let message =
            Header { cargo: Cargo::Message, rerouted: false, bound: None, stops, ..header };
        assert_eq!(*message.label(), bytes);
        assert_eq!(Header::parse(&bytes), Some(message));
    }

    #[test]
    fn another_version_flag_or_length_is_refused() {
        for (at, byte) in [(0, 2), (3, 3), (3, 9), (3, 10), (3, 16), (4, 1)] {
            let mut bytes = BYTES;
            bytes[at] = byte;
            assert_eq!(Header::parse(&bytes), None);
        }
        assert!((0..36).all(|len| Header::parse(&BYTES[..len]).is_none()));
    }
}
