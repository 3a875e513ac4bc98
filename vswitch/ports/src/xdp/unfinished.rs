//! Finds the work that a frame's sender left to a NIC that was never there.
//!
//! The stack at the other end of a veth leaves checksums, and in generic mode segmenting too, to
//! the device. XDP passes on the bytes without the note that says so, but the bytes tell: a pending
//! checksum's field holds the sum of the pseudo-header. If a finished checksum happens to equal
//! that sum, computing it again gives the same value.

use vswitch_packet::checksum::{self, SCTP_FIELD, TCP_FIELD, UDP_FIELD};
use vswitch_packet::layout::{ethertype, protocol, read16, read32};
use vswitch_packet::{Checksum, Fragment, Frame, Gso, GsoKind, Layout};

/// Notes in a frame's offload what remains to be done. `mtu` is that of the way it came.
#[inline]
pub fn recognise(frame: &mut Frame, mtu: usize) {
    let Ok(layout) = Layout::parse(frame) else { return };
    // Only a wire pads frames, and a stack finishes the checksum before it makes fragments.
    if layout.fragment != Fragment::Whole || layout.end != frame.len() {
        return;
    }
    let field = match layout.protocol {
        protocol::TCP => TCP_FIELD,
        protocol::UDP => UDP_FIELD,
        protocol::SCTP => return finish_sctp(&mut frame[layout.l4..]),
        _ => return,
    };
    let Ok(start) = u16::try_from(layout.l4) else { return };
    if read16(frame, layout.l4 + field) != checksum::pseudo_header(frame, &layout) {
        return;
    }
    frame.offload.checksum = Checksum::Pending { start, offset: field as u16 };
    if layout.protocol == protocol::TCP && layout.end - layout.l3 > mtu {
        frame.offload.gso = segments(frame, &layout, mtu);
    }
}

/// The sender's segment size is lost, so this takes the largest that it can have been.
fn segments(frame: &[u8], layout: &Layout, mtu: usize) -> Option<Gso> {
    let headers = layout.l4 - layout.l3 + usize::from(frame[layout.l4 + 12] >> 4) * 4;
    let mss = u16::try_from(mtu.checked_sub(headers)?).ok().filter(|&mss| mss != 0)?;
    let kind = if layout.ethertype == ethertype::IPV4 { GsoKind::Tcp4 } else { GsoKind::Tcp6 };
    Some(Gso { kind, mss })
}

/// A pending CRC is left as zero.
fn finish_sctp(packet: &mut [u8]) {
    if read32(packet, SCTP_FIELD) == 0 {
        let crc = checksum::sctp(packet);
        packet[SCTP_FIELD..SCTP_FIELD + 4].copy_from_slice(&crc);
    }
}

#[cfg(test)]
mod tests {
    use vswitch_packet::Offload;
    use vswitch_packet::build::Packet;

    use super::*;

    fn through_xdp(bytes: &[u8], mtu: usize) -> Frame {
        let mut frame = Frame::new(bytes);
        recognise(&mut frame, mtu);
        frame
    }

    fn packets() -> [Packet; 4] {
        [Packet::tcp4(), Packet::tcp6(), Packet::udp4(), Packet::udp6()]
    }

    #[test]
    fn a_pending_checksum_is_found_again() {
        for sent in packets().map(|packet| packet.pending(b"payload")) {
            assert_eq!(through_xdp(&sent, 1500), sent);
        }
    }

    #[test]
    fn a_finished_checksum_is_left_alone_even_if_it_is_wrong() {
        for mut sent in packets().map(|packet| packet.frame(b"payload")) {
            assert_eq!(through_xdp(&sent, 1500).offload, Offload::default());
            *sent.last_mut().unwrap() ^= 1;
            assert_eq!(through_xdp(&sent, 1500).offload, Offload::default());
        }
    }

    #[test]
    fn a_super_frame_gets_segments_that_fill_the_mtu() {
        for (packet, mss) in [(Packet::tcp4(), 1460), (Packet::tcp6(), 1440)] {
            let sent = packet.super_frame(&[7; 30_000], mss);
            assert_eq!(through_xdp(&sent, 1500), sent);
            assert_eq!(through_xdp(&sent, 40).offload.gso, None);
        }
    }

    #[test]
    fn an_sctp_packet_without_its_crc_gets_one() {
        let mut sent = Packet::udp4().frame(&[0; 24]);
        sent[23] = protocol::SCTP;
        sent[34..].fill(0);
        assert_eq!(through_xdp(&sent, 1500)[42..46], [0xaa, 0x36, 0x91, 0x8a]);
    }

    #[test]
    fn no_cut_or_changed_byte_causes_a_panic() {
        for sent in packets().map(|packet| packet.pending(&[1; 40])) {
            for at in 0..sent.len() {
                through_xdp(&sent[..at], 68);
                for byte in 0..=255 {
                    through_xdp(&[&sent[..at], &[byte], &sent[at + 1..]].concat(), 68);
                }
            }
        }
    }
}
