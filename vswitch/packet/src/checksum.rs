//! The Internet checksum (RFC 1071), its incremental update (RFC 1624), and SCTP's CRC.

use crate::layout::{protocol, read16, write16};
use crate::{Checksum, Frame, Layout, vector};

/// Where the checksum is in an IPv4 header.
pub const IPV4_FIELD: usize = 10;
/// Where the checksum is in a TCP header.
pub const TCP_FIELD: usize = 16;
/// Where the checksum is in a UDP header.
pub const UDP_FIELD: usize = 6;
/// Where the checksum is in an SCTP header.
pub const SCTP_FIELD: usize = 8;

/// Shorter runs are not worth a call to the vector code.
const LONG: usize = 128;

/// The one's-complement sum of `bytes`, not complemented.
#[inline]
pub fn sum(bytes: &[u8]) -> u16 {
    if bytes.len() < LONG {
        return portable_sum(bytes);
    }
    vector::widest(
        #[inline(always)]
        || portable_sum(bytes),
    )
}

#[inline(always)]
fn portable_sum(bytes: &[u8]) -> u16 {
    // The sum does not depend on byte order, and this form compiles to vector additions.
    let (words, rest) = bytes.as_chunks::<4>();
    let mut last = [0; 4];
    last[..rest.len()].copy_from_slice(rest);
    let value = |word: &[u8; 4]| u64::from(u32::from_ne_bytes(*word));
    let mut total = words.iter().map(value).sum::<u64>() + value(&last);
    for _ in 0..4 {
        total = (total & 0xffff) + (total >> 16);
    }
    u16::from_be(total as u16)
}

/// Adds two sums.
#[inline]
pub fn add(a: u16, b: u16) -> u16 {
    let (total, carry) = a.overflowing_add(b);
    total + u16::from(carry)
}

/// What `sum` becomes when a part that summed to `old` now sums to `new`.
///
/// For a finished checksum `c`, the new one is `!replace(!c, old, new)`.
#[inline]
pub fn replace(sum: u16, old: u16, new: u16) -> u16 {
    add(add(sum, !old), new)
}

/// The sum of an IP packet's pseudo-header.
#[inline]
pub fn pseudo_header(frame: &[u8], layout: &Layout) -> u16 {
    let len = (layout.end - layout.l4) as u16;
    add(sum(layout.addresses(frame)), add(layout.protocol.into(), len))
}

/// Computes the checksum of an IPv4 header afresh.
#[inline]
pub fn seal_ipv4(header: &mut [u8]) {
    write16(header, IPV4_FIELD, 0);
    write16(header, IPV4_FIELD, !sum(header));
}

/// The CRC of an SCTP packet, as its checksum field holds it (RFC 9260, appendix A).
pub fn sctp(packet: &[u8]) -> [u8; 4] {
    let head = crc32c::crc32c_append(crc32c::crc32c(&packet[..SCTP_FIELD]), &[0; 4]);
    crc32c::crc32c_append(head, &packet[SCTP_FIELD + 4..]).to_le_bytes()
}

/// Whether the checksum of a whole TCP or UDP packet is right, or is still to be computed.
pub fn is_sound(frame: &Frame, layout: &Layout) -> bool {
    frame.offload.checksum != Checksum::Unchecked
        || add(pseudo_header(frame, layout), sum(&frame[layout.l4..layout.end])) == 0xffff
}

/// Turns the checksum of a whole TCP or UDP packet back into a pending one.
pub(crate) fn reopen(frame: &mut Frame, layout: &Layout) {
    let field = if layout.protocol == protocol::TCP { TCP_FIELD } else { UDP_FIELD };
    let seed = pseudo_header(frame, layout);
    write16(frame, layout.l4 + field, seed);
    frame.offload.checksum = Checksum::Pending { start: layout.l4 as u16, offset: field as u16 };
}

/// Changes the length within the pseudo-header sum that a pending checksum's field holds.
pub(crate) fn reseed(frame: &mut [u8], field: usize, old_len: usize, new_len: usize) {
    write16(frame, field, replace(read16(frame, field), old_len as u16, new_len as u16));
}

/// Computes a pending checksum. Does nothing to any other frame, nor to a super-frame.
pub fn finish(frame: &mut Frame) {
    let (Checksum::Pending { start, offset }, None) = (frame.offload.checksum, frame.offload.gso)
    else {
        return;
    };
    frame.offload.checksum = Checksum::Valid;
    let offset = usize::from(offset);
    let Some(summed) = frame.get_mut(start.into()..) else { return };
    if offset + 2 <= summed.len() {
        // To UDP, zero means "no checksum"; to the others, both spellings of zero are alike.
        let checksum = !sum(summed);
        write16(
            summed,
            offset,
            if checksum == 0 && offset == UDP_FIELD { 0xffff } else { checksum },
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::build::Packet;

    #[test]
    fn sums_like_the_example_in_rfc_1071() {
        assert_eq!(sum(&[0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7]), 0xddf2);
        assert_eq!(sum(&[0x12, 0x34, 0x56]), 0x6834);
        assert_eq!(sum(&[0xff; 70_000]), 0xffff);
    }

    #[test]
    fn vector_sums_are_those_of_the_portable_code_at_every_length_and_alignment() {
        let bytes: Vec<u8> = (0..700_u32).map(|at| (at * at * 31 / 7) as u8).collect();
        for run in (0..40).flat_map(|start| (start..bytes.len()).map(move |end| start..end)) {
            let run = &bytes[run];
            let word = |pair: &[u8]| u16::from_be_bytes([pair[0], *pair.get(1).unwrap_or(&0)]);
            let by_words = run.chunks(2).map(word).fold(0, add);
            assert_eq!((sum(run), portable_sum(run)), (by_words, by_words));
        }
    }

    #[test]
    fn updates_like_the_example_in_rfc_1624() {
        assert_eq!(!replace(!0xdd2f, 0x5555, 0x3285), 0x0000);
    }

    #[test]
    fn sctp_crc_of_zeros_is_the_one_in_rfc_3720() {
        assert_eq!(sctp(&[0; 32]), [0xaa, 0x36, 0x91, 0x8a]);
    }

    #[test]
    fn finishing_a_pending_checksum_gives_a_sound_frame() {
        for packet in [Packet::tcp4(), Packet::tcp6(), Packet::udp4(), Packet::udp6()] {
            let mut frame = packet.frame(b"odd");
            let layout = Layout::parse(&frame).unwrap();
            assert!(is_sound(&frame, &layout));
            *frame.last_mut().unwrap() ^= 1;
            assert!(!is_sound(&frame, &layout));
        }
    }
}
