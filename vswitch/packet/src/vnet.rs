//! The virtio-net header, which carries a frame's [`Offload`] to and from TAP devices and packet
//! sockets. Links use it too, so it is little-endian on every machine (virtio 1.2, section 5.1.6).

use crate::checksum::{self, SCTP_FIELD, TCP_FIELD, UDP_FIELD};
use crate::layout::{ethertype, protocol};
use crate::segment::{CWR, TCP_FLAGS};
use crate::{Checksum, DropReason, Fragment, Frame, Gso, GsoKind, Layout, Offload, Segmenter};

/// The length of the header.
pub const LEN: usize = 10;

const NEEDS_CHECKSUM: u8 = 1;
const DATA_VALID: u8 = 2;
const GSO_TCP4: u8 = 1;
const GSO_TCP6: u8 = 4;
const GSO_UDP: u8 = 5;
const GSO_ECN: u8 = 0x80;
const ICMP_FIELD: usize = 2;

/// The header that describes `frame`.
#[inline]
pub fn describe(frame: &Frame) -> [u8; LEN] {
    let (flags, start, offset) = match frame.offload.checksum {
        Checksum::Pending { start, offset } => (NEEDS_CHECKSUM, start, offset),
        Checksum::Unchecked | Checksum::Valid => (0, 0, 0),
    };
    let (kind, header_len, mss) = frame.offload.gso.map_or((0, 0, 0), |gso| {
        let byte = |at| frame.get(usize::from(start) + at).copied().unwrap_or(0);
        let ecn = if byte(TCP_FLAGS) & CWR != 0 { GSO_ECN } else { 0 };
        let (kind, len) = match gso.kind {
            GsoKind::Tcp4 => (GSO_TCP4 | ecn, byte(12) >> 4 << 2),
            GsoKind::Tcp6 => (GSO_TCP6 | ecn, byte(12) >> 4 << 2),
            GsoKind::Udp => (GSO_UDP, 8),
        };
        (kind, start.saturating_add(len.into()), gso.mss)
    });
    let mut header = [flags, kind, 0, 0, 0, 0, 0, 0, 0, 0];
    header[2..]
        .copy_from_slice([header_len, mss, start, offset].map(u16::to_le_bytes).as_flattened());
    header
}

/// Sets the offload of `frame` from its header, which is not trusted.
#[inline]
pub fn apply(header: &[u8; LEN], frame: &mut Frame) -> Result<(), DropReason> {
    let word = |at: usize| u16::from_le_bytes([header[at], header[at + 1]]);
    let (mss, start, offset) = (word(4), word(6), word(8));
    let checksum = if header[0] & NEEDS_CHECKSUM != 0 {
        if usize::from(start) + usize::from(offset) + 2 > frame.len() {
            return Err(DropReason::BadOffload);
        }
        Checksum::Pending { start, offset }
    } else if header[0] & DATA_VALID != 0 {
        Checksum::Valid
    } else {
        Checksum::Unchecked
    };
    let kind = match header[1] & !GSO_ECN {
        0 => None,
        GSO_TCP4 => Some(GsoKind::Tcp4),
        GSO_TCP6 => Some(GsoKind::Tcp6),
        GSO_UDP => Some(GsoKind::Udp),
        _ => return Err(DropReason::BadOffload),
    };
    frame.offload = Offload { checksum, gso: kind.map(|kind| Gso { kind, mss }) };
    match (checksum, kind) {
        (Checksum::Pending { .. }, None) => accept_pending(frame, start.into(), offset.into()),
        (_, None) => Ok(()),
        (Checksum::Pending { .. }, Some(_)) => Segmenter::new(frame).map(drop),
        (_, Some(_)) => reopen_merged(frame),
    }
}

/// A pending checksum is written after the rules have run. If it could lie over a field that they
/// match, a sender could show them one packet and have another sent.
#[inline]
fn accept_pending(frame: &mut Frame, start: usize, offset: usize) -> Result<(), DropReason> {
    let layout = Layout::parse(frame)?;
    let field = start.checked_sub(layout.l4).ok_or(DropReason::BadOffload)? + offset;
    let is_clear = match layout.protocol {
        protocol::TCP => field >= TCP_FIELD,
        protocol::UDP => field >= UDP_FIELD,
        protocol::SCTP => field >= SCTP_FIELD,
        // Rules also match the body of neighbour discovery.
        protocol::ICMP | protocol::ICMPV6 => field == ICMP_FIELD,
        _ => !matches!(layout.ethertype, ethertype::ARP | ethertype::RARP),
    };
    if !is_clear {
        return Err(DropReason::BadOffload);
    }
    if offset == SCTP_FIELD {
        finish_sctp(frame, &layout);
    }
    Ok(())
}

/// The header cannot say that the pending checksum is SCTP's CRC, so the next hop would get it wrong.
#[cold]
fn finish_sctp(frame: &mut Frame, layout: &Layout) {
    if layout.protocol == protocol::SCTP && layout.fragment == Fragment::Whole {
        let packet = &mut frame[layout.l4..layout.end];
        let crc = checksum::sctp(packet);
        packet[SCTP_FIELD..SCTP_FIELD + 4].copy_from_slice(&crc);
        frame.offload.checksum = Checksum::Unchecked;
    }
}

/// A NIC that merges segments in hardware leaves the checksum of the first one.
#[cold]
fn reopen_merged(frame: &mut Frame) -> Result<(), DropReason> {
    let layout = Layout::parse(frame)?;
    if layout.fragment != Fragment::Whole
        || !matches!(layout.protocol, protocol::TCP | protocol::UDP)
    {
        return Err(DropReason::BadOffload);
    }
    checksum::reopen(frame, &layout);
    Segmenter::new(frame).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::build::Packet;

    #[test]
    fn a_super_frames_header_has_the_bytes_that_linux_expects() {
        let frame = Packet::tcp4().super_frame(&[0; 3000], 1448);
        let header = describe(&frame);
        assert_eq!(header, [1, 1, 54, 0, 0xa8, 0x05, 34, 0, 16, 0]);
        let mut received = Frame::new(&frame);
        apply(&header, &mut received).unwrap();
        assert_eq!(received, frame);
    }

    #[test]
    fn a_frame_merged_by_hardware_gets_a_pending_checksum() {
        let mut frame = Packet::tcp6().frame(&[0; 3000]);
        apply(&[2, 4, 0, 0, 0xe8, 3, 0, 0, 0, 0], &mut frame).unwrap();
        assert_eq!(frame, Packet::tcp6().super_frame(&[0; 3000], 1000));
    }

    #[test]
    fn a_pending_sctp_checksum_is_computed_on_arrival() {
        let mut frame = Packet::udp4().frame(&[0; 24]);
        frame[23] = protocol::SCTP;
        frame[34..].fill(0);
        apply(&[1, 0, 0, 0, 0, 0, 34, 0, 8, 0], &mut frame).unwrap();
        assert_eq!(frame[42..46], [0xaa, 0x36, 0x91, 0x8a]);
        assert_eq!(frame.offload, Offload::default());
    }

    #[test]
    fn a_checksum_field_outside_the_frame_is_refused() {
        let mut frame = Packet::udp4().frame(b"");
        assert_eq!(
            apply(&[1, 0, 0, 0, 0, 0, 34, 0, 7, 0], &mut frame),
            Err(DropReason::BadOffload)
        );
    }

    #[test]
    fn a_pending_checksum_cannot_overwrite_what_rules_match() {
        let pend = |mut frame: Frame, start, offset| {
            apply(&[1, 0, 0, 0, 0, 0, start, 0, offset, 0], &mut frame)
        };
        let tcp = || Packet::tcp4().frame(&[0; 40]);
        // The destination's MAC, IP address and port, and the flags.
        for (start, offset) in [(0, 0), (14, 18), (34, 2), (36, 0), (34, 12)] {
            assert_eq!(pend(tcp(), start, offset), Err(DropReason::BadOffload), "{start}+{offset}");
        }
        assert_eq!(pend(tcp(), 34, 16), Ok(()));

        let mut arp = tcp();
        arp[12..14].copy_from_slice(&ethertype::ARP.to_be_bytes());
        assert_eq!(pend(arp, 14, 16), Err(DropReason::BadOffload));

        let tunnelled = Packet::udp4().frame(&[&[0; 8], &tcp()[..]].concat());
        assert_eq!(pend(tunnelled, 50 + 34, 16), Ok(()));
    }
}
