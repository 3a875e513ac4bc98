//! The values of all fields, packed into words.
//!
//! The order of the bits matters. The classifier tells rules apart by the earliest bit that it can,
//! and the flow cache depends on no later one. So fields that take few values come first, and
//! transport ports after addresses.

use std::ops::{Index, IndexMut, Range};

use vswitch_packet::layout::{
    ETHERNET_LEN, IPV4_LEN, TAG_LEN, TCP_LEN, UDP_LEN, ethertype, protocol, read16,
};
use vswitch_packet::{DropReason, Fragment, Layout};

use crate::PortNo;
use crate::field::{ADVERTISEMENT, Field, Header, SOLICITATION, ones};

/// The words in a key.
pub(crate) const WORDS: usize = 24;
/// The words that come from the frame and its port. The others start every frame's way as zero.
pub(crate) const FRAME_WORDS: Range<usize> = 9..WORDS;
/// The words that [`Key::read_plain`] may leave other than zero.
pub(crate) const PLAIN_WORDS: [usize; 5] = [
    Field::InPort.spec().word,
    Field::EthDst.spec().word,
    Field::EthSrc.spec().word,
    Field::Ip4Dst.spec().word,
    Field::TpDst.spec().word,
];
/// Two words that no rule can match hold the tags under the outer one, outermost lowest.
const INNER_TAGS: usize = 22;

/// In `vlan_tci`, this bit says that there is a tag. In a frame it is the tag's DEI.
pub(crate) const TAG_PRESENT: u16 = 0x1000;
/// In `ip_frag`, set for every fragment.
pub(crate) const FRAGMENT_ANY: u128 = 1;
/// In `ip_frag`, set for every fragment but the first.
pub(crate) const FRAGMENT_LATER: u128 = 2;

/// The length of a neighbour solicitation or advertisement without options.
const ND_LEN: usize = 24;

/// A value, or a mask, for every field.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Key([u64; WORDS]);

impl Index<usize> for Key {
    type Output = u64;

    #[inline]
    fn index(&self, word: usize) -> &u64 {
        &self.0[word]
    }
}

impl IndexMut<usize> for Key {
    #[inline]
    fn index_mut(&mut self, word: usize) -> &mut u64 {
        &mut self.0[word]
    }
}

impl Key {
    #[inline(always)]
    pub fn get(&self, field: Field) -> u128 {
        let spec = field.spec();
        if spec.width > 64 {
            return self.pair(spec.word);
        }
        (self[spec.word] >> spec.shift & u64::MAX >> (64 - spec.width)).into()
    }

    /// Gives the bits of `field` that are in `mask` their state in `value`.
    #[inline(always)]
    pub fn set(&mut self, field: Field, value: u128, mask: u128) {
        let spec = field.spec();
        if spec.width > 64 {
            return self.set_pair(spec.word, self.pair(spec.word) & !mask | value & mask);
        }
        let (value, mask) = ((value as u64) << spec.shift, (mask as u64) << spec.shift);
        self[spec.word] = self[spec.word] & !mask | value & mask;
    }

    /// Sets all of a field.
    #[inline(always)]
    pub fn put(&mut self, field: Field, value: impl Into<u128>) {
        self.set(field, value.into(), ones(field.spec().width));
    }

    /// Adds all of a field to a mask.
    #[inline]
    pub fn cover(&mut self, field: Field) {
        self.set(field, u128::MAX, field.whole());
    }

    pub fn in_port(&self) -> PortNo {
        PortNo(self.get(Field::InPort) as u32)
    }

    /// The control information of the tags under the outer one, sixteen bits each.
    pub fn inner_tags(&self) -> u128 {
        self.pair(INNER_TAGS)
    }

    pub fn set_inner_tags(&mut self, tags: u128) {
        self.set_pair(INNER_TAGS, tags);
    }

    #[inline]
    fn pair(&self, word: usize) -> u128 {
        u128::from(self[word]) << 64 | u128::from(self[word + 1])
    }

    #[inline]
    fn set_pair(&mut self, word: usize, value: u128) {
        (self[word], self[word + 1]) = ((value >> 64) as u64, value as u64);
    }

    /// Parses a frame and takes its fields, leaving metadata and registers as they are. The fields
    /// of headers that the frame lacks are zero.
    #[inline]
    pub fn read(&mut self, in_port: PortNo, frame: &[u8]) -> Result<Layout, DropReason> {
        Layout::parse(frame).inspect(|layout| self.read_fields(in_port, frame, layout))
    }

    /// [`Key::read`] for the commonest kind of frame, or nothing for any other. This copy of
    /// `read_fields` is compiled with every offset known, and so loses most of its checks.
    #[inline(always)]
    pub fn read_plain(&mut self, in_port: PortNo, frame: &[u8]) -> Option<Layout> {
        let (headers, layout) = plain_ipv4(frame)?;
        self.read_fields(in_port, headers, &Layout { end: headers.len(), ..layout });
        Some(layout)
    }

    #[inline(always)]
    fn read_fields(&mut self, in_port: PortNo, frame: &[u8], layout: &Layout) {
        self.0[FRAME_WORDS].fill(0);
        self.put(Field::InPort, in_port.0);
        self.put(Field::EthType, layout.ethertype);
        self.put(Field::IpProto, layout.protocol);
        self.put(Field::EthDst, read64(frame, 0) >> 16);
        self.put(Field::EthSrc, read64(frame, 6) >> 16);
        if layout.l3 > ETHERNET_LEN {
            self.read_tags(&frame[ETHERNET_LEN..layout.l3]);
        }
        let network = &frame[layout.l3..];
        match layout.ethertype {
            ethertype::IPV4 => self.read_ipv4(network),
            ethertype::IPV6 => self.read_ipv6(network),
            ethertype::ARP | ethertype::RARP => return self.read_arp(network),
            _ => return,
        }
        match layout.fragment {
            Fragment::Whole => {}
            Fragment::First => self.put(Field::IpFrag, FRAGMENT_ANY),
            Fragment::Later => return self.put(Field::IpFrag, FRAGMENT_ANY | FRAGMENT_LATER),
        }
        self.read_transport(&frame[layout.l4..layout.end], layout);
    }

    /// `tags` starts at the outer tag's control information.
    #[inline]
    fn read_tags(&mut self, tags: &[u8]) {
        let tcis = tags.chunks_exact(TAG_LEN).map(|tag| read16(tag, 0) | TAG_PRESENT);
        let stack = tcis.rev().fold(0, |stack, tci| stack << 16 | u128::from(tci));
        self.put(Field::VlanTci, stack as u16);
        self.set_inner_tags(stack >> 16);
    }

    #[inline(always)]
    fn read_ipv4(&mut self, header: &[u8]) {
        let addresses = read64(header, 12);
        self.put(Field::Ip4Src, addresses >> 32);
        self.put(Field::Ip4Dst, addresses as u32);
        self.put(Field::IpTos, header[1]);
        self.put(Field::IpTtl, header[8]);
    }

    #[inline]
    fn read_ipv6(&mut self, header: &[u8]) {
        self.put(Field::Ip6Dst, read128(header, 24));
        self.put(Field::Ip6Src, read128(header, 8));
        let first = read64(header, 0);
        self.put(Field::IpTos, first >> 52);
        self.put(Field::Ip6Label, first >> 32);
        self.put(Field::IpTtl, first);
    }

    fn read_arp(&mut self, message: &[u8]) {
        // Only ARP for IPv4 over Ethernet has its addresses in these places.
        if message.starts_with(&[0, 1, 8, 0, 6, 4]) {
            self.put(Field::ArpOp, read16(message, 6));
            self.put(Field::ArpSha, read64(message, 6));
            self.put(Field::ArpSpa, read64(message, 10));
            self.put(Field::ArpTha, read64(message, 16));
            self.put(Field::ArpTpa, read64(message, 20));
        }
    }

    #[inline(always)]
    fn read_transport(&mut self, header: &[u8], layout: &Layout) {
        match (layout.protocol, layout.ethertype) {
            (protocol::TCP | protocol::UDP | protocol::SCTP, _) => {
                self.put(Field::TpDst, read16(header, 2));
                self.put(Field::TpSrc, read16(header, 0));
                if layout.protocol == protocol::TCP {
                    self.put(Field::TcpFlags, read16(header, 12));
                }
            }
            (protocol::ICMP, ethertype::IPV4) => {
                self.put(Field::Icmp4Type, header[0]);
                self.put(Field::Icmp4Code, header[1]);
            }
            (protocol::ICMPV6, ethertype::IPV6) => self.read_icmpv6(header),
            _ => {}
        }
    }

    fn read_icmpv6(&mut self, message: &[u8]) {
        self.put(Field::Icmp6Type, message[0]);
        self.put(Field::Icmp6Code, message[1]);
        let (field, option) = match message {
            _ if message.len() < ND_LEN => return,
            [SOLICITATION, 0, ..] => (Field::NdSll, Header::SourceOption),
            [ADVERTISEMENT, 0, ..] => (Field::NdTll, Header::TargetOption),
            _ => return,
        };
        self.put(Field::NdTarget, read128(message, 8));
        if let Some(at) = find_nd_option(message, option) {
            self.put(field, read64(message, at));
        }
    }
}

/// The headers and the layout of the commonest kind of frame: untagged TCP or UDP in a whole IPv4
/// packet without options. [`Layout::parse`] gives the same for any frame that this accepts.
#[inline(always)]
fn plain_ipv4(frame: &[u8]) -> Option<(&[u8], Layout)> {
    let (ethertype, l3, l4) = (ethertype::IPV4, ETHERNET_LEN, ETHERNET_LEN + IPV4_LEN);
    let headers = frame.get(..l4 + TCP_LEN)?;
    if read16(headers, l3 - 2) != ethertype
        || headers[l3] != 0x45
        || read16(headers, l3 + 6) & 0x3fff != 0
    {
        return None;
    }
    let (end, protocol) = (l3 + usize::from(read16(headers, l3 + 2)), headers[l3 + 9]);
    let transport_len = match (protocol, usize::from(headers[l4 + 12] >> 4) * 4) {
        (protocol::TCP, len @ TCP_LEN..) => len,
        (protocol::UDP, _) => UDP_LEN,
        _ => return None,
    };
    let layout = Layout { ethertype, l3, l4, end, protocol, fragment: Fragment::Whole };
    (l4 + transport_len <= end && end <= frame.len()).then_some((headers, layout))
}

/// Where a neighbour discovery message has the given Ethernet address option (RFC 4861, 4.6.1).
pub(crate) fn find_nd_option(message: &[u8], option: Header) -> Option<usize> {
    let wanted = if option == Header::SourceOption { 1 } else { 2 };
    let mut at = ND_LEN;
    loop {
        match *message.get(at..)?.first_chunk::<8>()? {
            [kind, 1, ..] if kind == wanted => return Some(at),
            [_, 0, ..] => return None,
            [_, units, ..] => at += usize::from(units) * 8,
        }
    }
}

#[inline(always)]
fn read64(bytes: &[u8], at: usize) -> u64 {
    let mut word = [0; 8];
    word.copy_from_slice(&bytes[at..at + 8]);
    u64::from_be_bytes(word)
}

#[inline(always)]
fn read128(bytes: &[u8], at: usize) -> u128 {
    u128::from(read64(bytes, at)) << 64 | u128::from(read64(bytes, at + 8))
}

#[cfg(test)]
mod tests {
    use vswitch_packet::build::Packet;

    use super::*;

    #[test]
    fn the_short_way_reads_every_frame_as_the_long_way_does() {
        for packet in [Packet::tcp4(), Packet::udp4()] {
            let sound = packet.frame(&[0x50; 24]);
            assert!(plain_ipv4(&sound).is_some());
            for (at, byte) in (0..sound.len()).flat_map(|at| (0..=255).map(move |it| (at, it))) {
                let mut frame = sound.clone();
                frame[at] = byte;
                let (mut short, mut long) = (Key::default(), Key::default());
                if let Some(layout) = short.read_plain(PortNo(1), &frame) {
                    assert_eq!(long.read(PortNo(1), &frame), Ok(layout));
                    assert_eq!(short, long);
                    assert!((0..WORDS).all(|word| long[word] == 0 || PLAIN_WORDS.contains(&word)));
                }
            }
        }
    }
}
