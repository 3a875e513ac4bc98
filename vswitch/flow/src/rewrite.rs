//! Changes a frame's headers, and keeps its checksums right.
//!
//! Checksums are adjusted and never computed afresh, so a frame that arrives damaged leaves
//! detectably damaged, and a first fragment can be rewritten without the rest of its packet.

use vswitch_packet::checksum::{self, IPV4_FIELD, SCTP_FIELD, TCP_FIELD, UDP_FIELD};
use vswitch_packet::layout::{IPV6_LEN, TAG_AT, TAG_LEN, ethertype, protocol, read16, write16};
use vswitch_packet::{Checksum, Fragment, Frame, Layout};

use crate::field::{Field, Header, Home, ones};
use crate::key::{TAG_PRESENT, find_nd_option};

const ICMP_FIELD: usize = 2;
pub(crate) const IPV4_SOURCE: u8 = 12;
const IPV6_SOURCE: u8 = 8;
const IPV6_DESTINATION: u8 = 24;

/// New bits for up to eight bytes of a header. Offset and length are even, as checksums need.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Patch {
    header: Header,
    offset: u8,
    len: u8,
    /// Has no bits outside the mask.
    value: u64,
    mask: u64,
}

/// A change to the outer VLAN tag, with control information as `vlan_tci` has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum TagChange {
    Push {
        ethertype: u16,
        tci: u16,
    },
    /// Changes the ID and the priority, and keeps the type and the DEI.
    Set(u16),
    Pop,
}

impl TagChange {
    /// Unless this is a push, the frame has a tag.
    pub fn apply(&self, frame: &mut Frame, layout: &mut Layout) {
        let offsets = [&mut layout.l3, &mut layout.l4, &mut layout.end];
        match *self {
            TagChange::Push { ethertype, tci } => {
                let tag = [ethertype, tci & !TAG_PRESENT].map(u16::to_be_bytes);
                frame.insert(TAG_AT, tag.as_flattened());
                offsets.into_iter().for_each(|offset| *offset += TAG_LEN);
            }
            TagChange::Set(tci) => {
                let drop_eligible = read16(frame, TAG_AT + 2) & TAG_PRESENT;
                write16(frame, TAG_AT + 2, tci & !TAG_PRESENT | drop_eligible);
            }
            TagChange::Pop => {
                frame.remove(TAG_AT, TAG_LEN);
                offsets.into_iter().for_each(|offset| *offset -= TAG_LEN);
            }
        }
    }
}

/// The sums of the patched bytes before and after.
#[derive(Clone, Copy)]
struct Change {
    old: u16,
    new: u16,
}

impl Patch {
    /// The patches that set bits of `field` in a frame of the given EtherType: two for an IPv6
    /// address, and none for a field that is not in a header.
    pub fn setting(
        field: Field,
        value: u128,
        mask: u128,
        ethertype: u16,
    ) -> impl Iterator<Item = Patch> {
        let place = match field.spec().home {
            Home::At(header, bit) => Some((header, bit)),
            Home::EitherIp(bit, _) if ethertype == ethertype::IPV4 => Some((Header::Ipv4, bit)),
            Home::EitherIp(_, bit) => Some((Header::Ipv6, bit)),
            Home::ReadOnly | Home::Pipeline | Home::Tag => None,
        };
        let width = field.spec().width;
        let halves = (0..width.div_ceil(64)).filter_map(move |half| {
            let (header, bit) = place?;
            let (start, len) = (u32::from(bit) + half * 64, width.min(64));
            let end = (start + len).next_multiple_of(16);
            let align = |bits: u128| {
                ((bits >> (width - len - half * 64) & ones(len)) as u64) << (end - start - len)
            };
            let offset = (start / 16 * 2) as u8;
            let len = (end / 8) as u8 - offset;
            Some(Patch { header, offset, len, value: align(value & mask), mask: align(mask) })
        });
        halves.filter(|patch| patch.mask != 0)
    }

    pub fn header(&self) -> Header {
        self.header
    }

    /// Where it starts in its header.
    pub fn offset(&self) -> usize {
        self.offset.into()
    }

    /// The value and the mask of each byte.
    pub fn bytes(&self) -> impl Iterator<Item = (u8, u8)> {
        let bytes = self.value.to_be_bytes().into_iter().zip(self.mask.to_be_bytes());
        bytes.skip(8 - usize::from(self.len))
    }

    /// Applies the patch to a frame whose protocol has the header. The fields of neighbour
    /// discovery may be missing all the same, and are then left so.
    #[inline(always)]
    pub fn apply(&self, frame: &mut Frame, layout: &Layout) {
        match self.header {
            Header::Ethernet => _ = self.splice(frame),
            Header::Arp => _ = self.splice(&mut frame[layout.l3..]),
            Header::Ipv4 => self.apply_to_ipv4(frame, layout),
            Header::Ipv6 => self.apply_to_ipv6(frame, layout),
            Header::Transport if layout.protocol == protocol::SCTP => {
                self.apply_to_sctp(&mut frame[layout.l4..layout.end]);
            }
            Header::Transport => self.apply_to_transport(frame, layout, 0),
            Header::SourceOption | Header::TargetOption => {
                if let Some(at) = find_nd_option(&frame[layout.l4..layout.end], self.header) {
                    self.apply_to_transport(frame, layout, at);
                }
            }
        }
    }

    #[inline(always)]
    fn apply_to_ipv4(&self, frame: &mut Frame, layout: &Layout) {
        let header = &mut frame[layout.l3..];
        let Some(change) = self.splice(header) else { return };
        write16(header, IPV4_FIELD, change.adjust(read16(header, IPV4_FIELD)));
        if self.offset >= IPV4_SOURCE {
            change.in_pseudo_header(frame, layout);
        }
    }

    fn apply_to_ipv6(&self, frame: &mut Frame, layout: &Layout) {
        let Some(change) = self.splice(&mut frame[layout.l3..]) else { return };
        let is_waypoint = self.offset >= IPV6_DESTINATION && has_stops_left(frame, layout);
        if self.offset >= IPV6_SOURCE && !is_waypoint {
            change.in_pseudo_header(frame, layout);
        }
    }

    fn apply_to_transport(&self, frame: &mut Frame, layout: &Layout, at: usize) {
        if let Some(change) = self.splice(&mut frame[layout.l4 + at..layout.end])
            && let Some(field) = checksum_field(layout)
            && !is_pending(frame, layout, field)
        {
            change.in_finished(frame, layout, field);
        }
    }

    /// A CRC is linear, so the stored one changes by as much as the true one does.
    fn apply_to_sctp(&self, packet: &mut [u8]) {
        let before = checksum::sctp(packet);
        self.splice(packet);
        let after = checksum::sctp(packet);
        for (at, byte) in packet[SCTP_FIELD..SCTP_FIELD + 4].iter_mut().enumerate() {
            *byte ^= before[at] ^ after[at];
        }
    }

    /// Writes the bits, unless `header` is too short for them.
    #[inline(always)]
    fn splice(&self, header: &mut [u8]) -> Option<Change> {
        let bytes = header.get_mut(self.offset.into()..)?;
        Some(match self.len {
            2 => self.splice_into::<2>(bytes.first_chunk_mut()?),
            4 => self.splice_into::<4>(bytes.first_chunk_mut()?),
            6 => self.splice_into::<6>(bytes.first_chunk_mut()?),
            _ => self.splice_into::<8>(bytes.first_chunk_mut()?),
        })
    }

    #[inline(always)]
    fn splice_into<const LEN: usize>(&self, bytes: &mut [u8; LEN]) -> Change {
        let pairs = bytes.as_chunks().0.iter();
        let old = pairs.fold(0, |old, &pair| old << 16 | u64::from(u16::from_be_bytes(pair)));
        let new = old & !self.mask | self.value;
        bytes.copy_from_slice(&new.to_be_bytes()[8 - LEN..]);
        let sum =
            |bits: u64| (0..LEN / 2).map(|at| (bits >> (at * 16)) as u16).fold(0, checksum::add);
        Change { old: sum(old), new: sum(new) }
    }
}

impl Change {
    /// Of the two spellings of zero, this gives the one that summing afresh would.
    #[inline]
    fn adjust(self, finished: u16) -> u16 {
        !checksum::replace(!finished, self.old, self.new) % 0xffff
    }

    /// Follows a change of address in the transport checksum.
    fn in_pseudo_header(self, frame: &mut Frame, layout: &Layout) {
        let Some(field) = checksum_field(layout) else { return };
        if layout.protocol == protocol::ICMP {
            return;
        }
        if is_pending(frame, layout, field) {
            let seed = checksum::replace(read16(frame, layout.l4 + field), self.old, self.new);
            write16(frame, layout.l4 + field, seed);
        } else {
            self.in_finished(frame, layout, field);
        }
    }

    fn in_finished(self, frame: &mut Frame, layout: &Layout, field: usize) {
        let at = layout.l4 + field;
        let old = read16(frame, at);
        if old == 0 && layout.protocol == protocol::UDP {
            return;
        }
        // Zero means "no checksum" to UDP, and is wrong for an ICMP message that is all zeros.
        let avoids_zero = matches!(layout.protocol, protocol::UDP | protocol::ICMP);
        let new = self.adjust(old);
        write16(frame, at, if new == 0 && avoids_zero { 0xffff } else { new });
    }
}

/// Where the transport header has an Internet checksum, if the frame holds one.
fn checksum_field(layout: &Layout) -> Option<usize> {
    match (layout.protocol, layout.ethertype) {
        _ if layout.fragment == Fragment::Later => None,
        (protocol::TCP, _) => Some(TCP_FIELD),
        (protocol::UDP, _) => Some(UDP_FIELD),
        (protocol::ICMP, ethertype::IPV4) | (protocol::ICMPV6, ethertype::IPV6) => Some(ICMP_FIELD),
        _ => None,
    }
}

/// Whether the pending checksum is this one, rather than that of a packet tunnelled inside.
fn is_pending(frame: &Frame, layout: &Layout, field: usize) -> bool {
    frame.offload.checksum == Checksum::Pending { start: layout.l4 as u16, offset: field as u16 }
}

/// Whether a routing header holds the final destination, which the pseudo-header then has in place
/// of the IPv6 header's (RFC 8200, section 8.1).
fn has_stops_left(frame: &[u8], layout: &Layout) -> bool {
    const HOP_BY_HOP: u8 = 0;
    const ROUTING: u8 = 43;
    const DESTINATION: u8 = 60;
    let (mut kind, mut at) = (frame[layout.l3 + 6], layout.l3 + IPV6_LEN);
    while let Some(&[next, units, _, stops_left, ..]) = frame.get(at..layout.l4) {
        match kind {
            ROUTING => return stops_left != 0,
            HOP_BY_HOP | DESTINATION => (kind, at) = (next, at + (usize::from(units) + 1) * 8),
            _ => break,
        }
    }
    false
}
