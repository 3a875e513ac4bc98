//! Where a frame's headers are. Lengths are checked here, once, so that later stages can index.

use std::net::IpAddr;
use std::ops::Range;

use crate::{DropReason, checksum};

/// EtherType values.
pub mod ethertype {
    /// IPv4.
    pub const IPV4: u16 = 0x0800;
    /// ARP.
    pub const ARP: u16 = 0x0806;
    /// Reverse ARP.
    pub const RARP: u16 = 0x8035;
    /// An 802.1Q customer tag.
    pub const VLAN: u16 = 0x8100;
    /// IPv6.
    pub const IPV6: u16 = 0x86dd;
    /// An 802.1ad service tag.
    pub const QINQ: u16 = 0x88a8;
    /// What OpenFlow reports for an 802.3 frame, which has a length where the type would be.
    pub const NONE: u16 = 0x05ff;
}

/// IP protocol numbers.
pub mod protocol {
    /// ICMP.
    pub const ICMP: u8 = 1;
    /// TCP.
    pub const TCP: u8 = 6;
    /// UDP.
    pub const UDP: u8 = 17;
    /// ICMPv6.
    pub const ICMPV6: u8 = 58;
    /// SCTP.
    pub const SCTP: u8 = 132;

    pub(super) const HOP_BY_HOP: u8 = 0;
    pub(super) const ROUTING: u8 = 43;
    pub(super) const FRAGMENT: u8 = 44;
    pub(super) const AUTHENTICATION: u8 = 51;
    pub(super) const DESTINATION: u8 = 60;
}

/// The length of an untagged Ethernet header.
pub const ETHERNET_LEN: usize = 14;
/// Where the EtherType, or the first VLAN tag, is.
pub const TAG_AT: usize = 12;
/// The length of a VLAN tag.
pub const TAG_LEN: usize = 4;
/// The length of an IPv4 header without options.
pub const IPV4_LEN: usize = 20;
/// The length of the fixed IPv6 header.
pub const IPV6_LEN: usize = 40;
/// The length of a TCP header without options.
pub const TCP_LEN: usize = 20;
/// The length of a UDP header.
pub const UDP_LEN: usize = 8;

const ARP_LEN: usize = 28;
/// Tags past this many are payload, and the frame's EtherType is then a tag's.
const MAX_TAGS: usize = 8;

/// Which part of an IP packet a frame holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fragment {
    /// All of it.
    Whole,
    /// The first fragment, which has the transport header.
    First,
    /// A later fragment, which has none.
    Later,
}

/// What a fragment says of its packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Piece {
    /// The packet's identification.
    pub id: u32,
    /// The protocol of the part that was cut up.
    pub protocol: u8,
    /// The bytes of that part which this one holds.
    pub bytes: Range<usize>,
    /// Whether any follow.
    pub has_more: bool,
}

/// The offsets of a frame's headers.
///
/// The ARP or IP header is within the frame. So is the TCP, UDP, SCTP or ICMP header, unless the
/// frame is a later fragment. Of an ICMP header only the first four bytes are promised.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    /// The EtherType after all VLAN tags.
    pub ethertype: u16,
    /// Where the network header starts. It is past [`ETHERNET_LEN`] if the frame is tagged.
    pub l3: usize,
    /// Where the transport header starts, after options and extension headers. `l3` unless IP.
    pub l4: usize,
    /// Where the IP packet ends and padding starts. The frame's length unless IP.
    pub end: usize,
    /// The transport protocol; 0 unless IP.
    pub protocol: u8,
    /// Which part of the packet this is.
    pub fragment: Fragment,
}

/// Reads the big-endian number at `at`, which a [`Layout`] has shown to be in range.
#[inline]
pub fn read16(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

/// Reads the big-endian number at `at`, which a [`Layout`] has shown to be in range.
#[inline]
pub fn read32(bytes: &[u8], at: usize) -> u32 {
    u32::from(read16(bytes, at)) << 16 | u32::from(read16(bytes, at + 2))
}

/// Writes a big-endian number at `at`, which a [`Layout`] has shown to be in range.
#[inline]
pub fn write16(bytes: &mut [u8], at: usize, value: u16) {
    bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
}

/// The length of an IPv6 extension header of this kind, if it is one.
#[inline]
fn extension_len(kind: u8, header: &[u8]) -> Option<usize> {
    let units = header.get(1).map_or(0, |&units| usize::from(units));
    match kind {
        protocol::HOP_BY_HOP | protocol::ROUTING | protocol::DESTINATION => Some((units + 1) * 8),
        protocol::AUTHENTICATION => Some((units + 2) * 4),
        protocol::FRAGMENT => Some(8),
        _ => None,
    }
}

impl Layout {
    /// Finds the headers of `frame`, or says what is wrong with it.
    #[inline(always)]
    pub fn parse(frame: &[u8]) -> Result<Layout, DropReason> {
        let mut l3 = ETHERNET_LEN;
        let ethertype = loop {
            if frame.len() < l3 {
                return Err(DropReason::TruncatedEthernet);
            }
            match read16(frame, l3 - 2) {
                ethertype::VLAN | ethertype::QINQ if l3 < ETHERNET_LEN + MAX_TAGS * TAG_LEN => {
                    l3 += TAG_LEN;
                }
                other => break other.max(ethertype::NONE),
            }
        };
        let mut layout = Layout {
            ethertype,
            l3,
            l4: l3,
            end: frame.len(),
            protocol: 0,
            fragment: Fragment::Whole,
        };
        match ethertype {
            ethertype::IPV4 => layout.parse_ipv4(frame)?,
            ethertype::IPV6 => layout.parse_ipv6(frame)?,
            ethertype::ARP | ethertype::RARP if frame.len() < l3 + ARP_LEN => {
                return Err(DropReason::TruncatedArp);
            }
            _ => return Ok(layout),
        }
        if layout.fragment != Fragment::Later {
            layout.check_transport(&frame[layout.l4..layout.end])?;
        }
        Ok(layout)
    }

    #[inline]
    fn parse_ipv4(&mut self, frame: &[u8]) -> Result<(), DropReason> {
        let header: &[u8; IPV4_LEN] =
            frame[self.l3..].first_chunk().ok_or(DropReason::TruncatedIp)?;
        let header_len = usize::from(header[0] & 0x0f) * 4;
        let total_len = usize::from(read16(header, 2));
        if header[0] >> 4 != 4 || header_len < IPV4_LEN || total_len < header_len {
            return Err(DropReason::MalformedIp);
        }
        if self.l3 + total_len > frame.len() {
            return Err(DropReason::TruncatedIp);
        }
        (self.l4, self.end, self.protocol) = (self.l3 + header_len, self.l3 + total_len, header[9]);
        self.fragment = match read16(header, 6) & 0x3fff {
            0 => Fragment::Whole,
            0x2000 => Fragment::First,
            _ => Fragment::Later,
        };
        Ok(())
    }

    fn parse_ipv6(&mut self, frame: &[u8]) -> Result<(), DropReason> {
        let header: &[u8; IPV6_LEN] =
            frame[self.l3..].first_chunk().ok_or(DropReason::TruncatedIp)?;
        if header[0] >> 4 != 6 {
            return Err(DropReason::MalformedIp);
        }
        (self.l4, self.protocol) = (self.l3 + IPV6_LEN, header[6]);
        self.end = self.l4 + usize::from(read16(header, 4));
        let packet = frame.get(..self.end).ok_or(DropReason::TruncatedIp)?;
        while self.fragment != Fragment::Later {
            let extension = &packet[self.l4..];
            let Some(len) = extension_len(self.protocol, extension) else { break };
            if extension.len() < len {
                return Err(DropReason::MalformedIp);
            }
            if self.protocol == protocol::FRAGMENT {
                match read16(extension, 2) & 0xfff9 {
                    // RFC 6946: an atomic fragment is a whole packet.
                    0 => {}
                    1 => self.fragment = Fragment::First,
                    _ => self.fragment = Fragment::Later,
                }
            }
            (self.l4, self.protocol) = (self.l4 + len, extension[0]);
        }
        Ok(())
    }

    /// A first fragment must hold the whole header too, or it could slip past rules (RFC 1858).
    #[inline]
    fn check_transport(&self, transport: &[u8]) -> Result<(), DropReason> {
        let least = match self.protocol {
            protocol::TCP => match transport.get(12).map(|offset| usize::from(offset >> 4) * 4) {
                Some(..TCP_LEN) => return Err(DropReason::MalformedTransport),
                len => len.unwrap_or(TCP_LEN),
            },
            protocol::UDP => UDP_LEN,
            protocol::SCTP => 12,
            protocol::ICMP | protocol::ICMPV6 => 4,
            _ => 0,
        };
        if transport.len() < least { Err(DropReason::TruncatedTransport) } else { Ok(()) }
    }

    /// Whether the frame holds IPv4 or IPv6.
    #[inline]
    pub fn is_ip(&self) -> bool {
        matches!(self.ethertype, ethertype::IPV4 | ethertype::IPV6)
    }

    /// The source and destination IP addresses, one after the other. Empty unless IP.
    #[inline]
    pub fn addresses<'a>(&self, frame: &'a [u8]) -> &'a [u8] {
        match self.ethertype {
            ethertype::IPV4 => &frame[self.l3 + 12..self.l3 + IPV4_LEN],
            ethertype::IPV6 => &frame[self.l3 + 8..self.l3 + IPV6_LEN],
            _ => &[],
        }
    }

    /// The same two, if it is IP.
    #[inline]
    pub fn ips(&self, frame: &[u8]) -> Option<[IpAddr; 2]> {
        let both = self.addresses(frame);
        match self.ethertype {
            ethertype::IPV4 => both.as_chunks::<4>().0.first_chunk().map(|it| it.map(IpAddr::from)),
            _ => both.as_chunks::<16>().0.first_chunk().map(|it| it.map(IpAddr::from)),
        }
    }

    /// The TTL or hop limit of an IP packet.
    #[inline]
    pub fn ttl(&self, frame: &[u8]) -> u8 {
        frame[self.l3 + if self.ethertype == ethertype::IPV4 { 8 } else { 7 }]
    }

    /// Changes that, and keeps the header's checksum right.
    #[inline]
    pub fn set_ttl(&self, frame: &mut [u8], ttl: u8) {
        let header = &mut frame[self.l3..];
        if self.ethertype != ethertype::IPV4 {
            return header[7] = ttl;
        }
        let [old, new] = [std::mem::replace(&mut header[8], ttl), ttl].map(|it| u16::from(it) << 8);
        let sum = checksum::replace(!read16(header, checksum::IPV4_FIELD), old, new);
        write16(header, checksum::IPV4_FIELD, !sum);
    }

    /// Which part of its packet a fragment is.
    pub fn piece(&self, frame: &[u8]) -> Option<Piece> {
        let packet = frame.get(..self.end).filter(|_| self.fragment != Fragment::Whole)?;
        if self.ethertype == ethertype::IPV4 {
            let (id, word) =
                (read16(packet, self.l3 + 4).into(), usize::from(read16(packet, self.l3 + 6)));
            let (start, has_more) = (8 * (word & 0x1fff), word & 0x2000 != 0);
            return Some(Piece {
                id,
                protocol: self.protocol,
                bytes: start..start + self.end - self.l4,
                has_more,
            });
        }
        let (mut kind, mut at) = (packet[self.l3 + 6], self.l3 + IPV6_LEN);
        while kind != protocol::FRAGMENT {
            (kind, at) = (*packet.get(at)?, at + extension_len(kind, &packet[at..])?);
        }
        let (header, rest) = packet.get(at..)?.split_first_chunk::<8>()?;
        let (start, has_more) = (usize::from(read16(header, 2) & !7), header[3] & 1 == 1);
        Some(Piece {
            id: read32(header, 4),
            protocol: header[0],
            bytes: start..start + rest.len(),
            has_more,
        })
    }

    /// A hash that all frames of one flow share, on every node. It is not keyed.
    pub fn flow_hash(&self, frame: &[u8]) -> u32 {
        let ends = if self.is_ip() { self.addresses(frame) } else { &frame[..TAG_AT] };
        let has_ports = self.fragment == Fragment::Whole
            && matches!(self.protocol, protocol::TCP | protocol::UDP | protocol::SCTP);
        let ports = if has_ports { read32(frame, self.l4) } else { 0 };
        crc32c::crc32c_append(ports ^ u32::from(self.protocol), ends)
    }
}

/// The [`Layout::flow_hash`] of a frame that has not been parsed. Malformed frames are one flow.
#[inline]
pub fn flow_hash(frame: &[u8]) -> u32 {
    Layout::parse(frame).map_or(0, |layout| layout.flow_hash(frame))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::build::Packet;

    #[test]
    fn finds_tcp_behind_two_tags_and_ignores_padding() {
        let mut frame = Packet::tcp4().frame(b"hi");
        frame.insert(TAG_AT, &[0x88, 0xa8, 0, 1, 0x81, 0, 0, 2]);
        frame.append(&[0; 6]);
        let layout = Layout::parse(&frame).unwrap();
        assert_eq!((layout.l3, layout.l4, layout.end, layout.protocol), (22, 42, 64, 6));
    }

    #[test]
    fn walks_ipv6_extension_headers_up_to_a_later_fragment() {
        for (offset, fragment) in [(0, Fragment::Whole), (1, Fragment::First), (8, Fragment::Later)]
        {
            let mut frame = Packet::udp6().frame(b"");
            frame.insert(54, &[44, 0, 1, 4, 0, 0, 0, 0, 17, 0, 0, offset, 0, 0, 0, 1]);
            (frame[19], frame[20]) = (24, 0);
            let layout = Layout::parse(&frame).unwrap();
            assert_eq!((layout.l4, layout.protocol, layout.fragment), (70, 17, fragment));
        }
    }

    #[test]
    fn each_fault_has_its_reason() {
        let good = Packet::tcp4().frame(b"");
        let with = |at: usize, byte| {
            let mut frame = good.clone();
            frame[at] = byte;
            Layout::parse(&frame).unwrap_err()
        };
        assert_eq!(Layout::parse(&good[..13]), Err(DropReason::TruncatedEthernet));
        assert_eq!(Layout::parse(&good[..53]), Err(DropReason::TruncatedIp));
        assert_eq!(with(14, 0x44), DropReason::MalformedIp);
        assert_eq!(with(14, 0x55), DropReason::MalformedIp);
        assert_eq!(with(17, 39), DropReason::TruncatedTransport);
        assert_eq!(with(46, 0x40), DropReason::MalformedTransport);
        assert_eq!(with(46, 0x60), DropReason::TruncatedTransport);
        let arp = [&good[..12], &[8, 6], &[0; 27]].concat();
        assert_eq!(Layout::parse(&arp), Err(DropReason::TruncatedArp));
    }
}
