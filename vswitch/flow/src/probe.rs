//! Makes a real frame from the text of a flow, for a trace to follow.

use vswitch_packet::checksum::{self, SCTP_FIELD, TCP_FIELD, UDP_FIELD};
use vswitch_packet::layout::{
    ETHERNET_LEN, IPV4_LEN, TAG_AT, TCP_LEN, UDP_LEN, ethertype, protocol, write16,
};
use vswitch_packet::{Fragment, Frame, Layout};

use crate::field::{Field, Needs};
use crate::key::{FRAGMENT_ANY, FRAGMENT_LATER, Key, TAG_PRESENT};
use crate::rewrite::Patch;
use crate::text::{Line, Purpose};
use crate::{ParseError, PortNo, Ports};

/// The shortest frame on an Ethernet, without its frame check sequence.
const MIN_FRAME: usize = 60;
const DEFAULT_TTL: u8 = 64;
const IPV6_FRAGMENT: u8 = 44;
const IPV6_NO_NEXT_HEADER: u8 = 59;

/// A frame to trace, and how it arrives.
#[derive(Clone, Debug)]
pub struct Probe {
    /// The port that it comes in by; [`PortNo::ANY`] if none was named.
    pub in_port: PortNo,
    /// The frame.
    pub frame: Frame,
    /// Holds the metadata and registers to start with.
    pub(crate) start: Key,
}

impl Probe {
    /// A probe whose metadata and registers are zero, as those of a received frame are.
    pub fn new(in_port: PortNo, frame: Frame) -> Probe {
        Probe { in_port, frame, start: Key::default() }
    }

    /// Builds a frame, with sound checksums, that has the fields given in the syntax of a match.
    /// The TTL is 64 unless given; other fields, and bits that a mask leaves out, are zero.
    pub fn parse(text: &str, ports: &Ports) -> Result<Probe, ParseError> {
        let matched = Line::parse(text, ports, Purpose::Probe)?.matched;
        let mut key = matched.value;
        let defaults = [
            (Field::InPort, PortNo::ANY.0),
            (Field::IpTtl, DEFAULT_TTL.into()),
            (Field::IpProto, if Needs::Ip6.met_by(&key) { IPV6_NO_NEXT_HEADER.into() } else { 0 }),
        ];
        for (field, value) in defaults.into_iter().filter(|&(it, _)| matched.mask.get(it) == 0) {
            key.put(field, value);
        }
        Ok(Probe { in_port: key.in_port(), frame: build(&key), start: key })
    }
}

/// Lays out empty headers, and fills them in as rules would.
fn build(key: &Key) -> Frame {
    let mut frame = Frame::new(&[0; TAG_AT]);
    frame.append(&(key.get(Field::EthType) as u16).to_be_bytes());
    frame.append(&network_packet(key));
    frame.append(&[0; MIN_FRAME][frame.len().min(MIN_FRAME)..]);
    if let Ok(layout) = Layout::parse(&frame) {
        for &field in Field::ALL.iter().filter(|field| field.spec().needs.met_by(key)) {
            Patch::setting(field, key.get(field), field.whole(), layout.ethertype)
                .for_each(|patch| patch.apply(&mut frame, &layout));
        }
        seal(&mut frame, &layout);
    }
    let tci = key.get(Field::VlanTci) as u16;
    if tci != 0 {
        let tag = [ethertype::VLAN, tci & !TAG_PRESENT].map(u16::to_be_bytes);
        frame.insert(TAG_AT, tag.as_flattened());
    }
    frame
}

fn network_packet(key: &Key) -> Vec<u8> {
    let (protocol, transport) = (key.get(Field::IpProto) as u8, transport_header(key));
    // The fragment's offset in units of eight bytes, and whether more follow.
    let (offset, more) = match key.get(Field::IpFrag) {
        bits if bits & FRAGMENT_LATER != 0 => (1, 0),
        FRAGMENT_ANY => (0, 1),
        _ => (0, 0),
    };
    match key.get(Field::EthType) as u16 {
        ethertype::ARP | ethertype::RARP => [&[0, 1, 8, 0, 6, 4][..], &[0; 22]].concat(),
        ethertype::IPV4 => {
            let len = (IPV4_LEN + transport.len()) as u8;
            [&[0x45, 0, 0, len, 0, 0, more << 5, offset, 0, protocol][..], &[0; 10], &transport]
                .concat()
        }
        ethertype::IPV6 => {
            let fragment = [protocol, 0, 0, offset << 3 | more, 0, 0, 0, 0];
            let (next, extension) = if offset | more == 0 {
                (protocol, &[][..])
            } else {
                (IPV6_FRAGMENT, &fragment[..])
            };
            let len = (extension.len() + transport.len()) as u8;
            [&[0x60, 0, 0, 0, 0, len, next, 0][..], &[0; 32], extension, &transport].concat()
        }
        _ => Vec::new(),
    }
}

fn transport_header(key: &Key) -> Vec<u8> {
    let discovery = |option: u8| [&[0; 24][..], &[option, 1], &[0; 6]].concat();
    match key.get(Field::IpProto) as u8 {
        protocol::TCP => {
            let mut header = vec![0; TCP_LEN];
            write16(&mut header, 12, 0x5000 | key.get(Field::TcpFlags) as u16);
            header
        }
        protocol::UDP => vec![0, 0, 0, 0, 0, UDP_LEN as u8, 0, 0],
        protocol::SCTP => vec![0; 12],
        _ if Needs::Solicit.met_by(key) => discovery(1),
        _ if Needs::Advert.met_by(key) => discovery(2),
        _ => vec![0; 8],
    }
}

/// Computes the checksums of an untagged frame.
fn seal(frame: &mut Frame, layout: &Layout) {
    if layout.ethertype == ethertype::IPV4 {
        checksum::seal_ipv4(&mut frame[ETHERNET_LEN..layout.l4]);
    }
    let pseudo_header = checksum::pseudo_header(frame, layout);
    let packet = &mut frame[layout.l4..layout.end];
    let (field, seed) = match layout.protocol {
        _ if layout.fragment == Fragment::Later => return,
        protocol::TCP => (TCP_FIELD, pseudo_header),
        protocol::UDP => (UDP_FIELD, pseudo_header),
        protocol::ICMPV6 => (2, pseudo_header),
        protocol::ICMP => (2, 0),
        protocol::SCTP => {
            let crc = checksum::sctp(packet);
            return packet[SCTP_FIELD..SCTP_FIELD + 4].copy_from_slice(&crc);
        }
        _ => return,
    };
    write16(packet, field, seed);
    let sum = !checksum::sum(packet);
    write16(packet, field, if sum == 0 && layout.protocol == protocol::UDP { 0xffff } else { sum });
}
