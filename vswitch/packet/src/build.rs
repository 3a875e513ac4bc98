//! Makes TCP and UDP frames, for tests and benchmarks.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use crate::layout::{IPV4_LEN, TCP_LEN, UDP_LEN, ethertype, protocol};
use crate::{Checksum, Fragment, Frame, Gso, GsoKind, Layout, Mac, checksum};

/// The headers of a frame to be made.
#[derive(Clone, Copy, Debug)]
pub struct Packet {
    /// The Ethernet source.
    pub source_mac: Mac,
    /// The Ethernet destination.
    pub destination_mac: Mac,
    /// The source address and port. Unless both addresses are IPv4, the packet is IPv6.
    pub source: SocketAddr,
    /// The destination address and port.
    pub destination: SocketAddr,
    /// The TCP sequence number. Without one, the packet is UDP.
    pub sequence: Option<u32>,
    /// The TCP flags.
    pub flags: u8,
    /// The IPv4 identification.
    pub id: u16,
}

impl Packet {
    /// UDP from 192.0.2.1:1000 to 192.0.2.2:2000.
    pub fn udp4() -> Packet {
        Packet {
            source_mac: Mac([2, 0, 0, 0, 0, 1]),
            destination_mac: Mac([2, 0, 0, 0, 0, 2]),
            source: (Ipv4Addr::new(192, 0, 2, 1), 1000).into(),
            destination: (Ipv4Addr::new(192, 0, 2, 2), 2000).into(),
            sequence: None,
            flags: 0x10,
            id: 0,
        }
    }

    /// UDP from 2001:db8::1 to 2001:db8::2, with the same ports.
    pub fn udp6() -> Packet {
        let host = |n| Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, n);
        Packet {
            source: (host(1), 1000).into(),
            destination: (host(2), 2000).into(),
            ..Packet::udp4()
        }
    }

    /// A TCP acknowledgement between the ends of [`Packet::udp4`].
    pub fn tcp4() -> Packet {
        Packet { sequence: Some(1), ..Packet::udp4() }
    }

    /// A TCP acknowledgement between the ends of [`Packet::udp6`].
    pub fn tcp6() -> Packet {
        Packet { sequence: Some(1), ..Packet::udp6() }
    }

    /// The frame as it would be on a wire.
    pub fn frame(&self, payload: &[u8]) -> Frame {
        let mut frame = self.pending(payload);
        checksum::finish(&mut frame);
        frame.offload.checksum = Checksum::Unchecked;
        frame
    }

    /// A super-frame of segments with `mss` bytes of payload.
    pub fn super_frame(&self, payload: &[u8], mss: u16) -> Frame {
        let mut frame = self.pending(payload);
        let kind = match self.sequence {
            None => GsoKind::Udp,
            Some(_) if self.source.is_ipv4() && self.destination.is_ipv4() => GsoKind::Tcp4,
            Some(_) => GsoKind::Tcp6,
        };
        frame.offload.gso = Some(Gso { kind, mss });
        frame
    }

    /// The frame with its transport checksum still to be computed.
    pub fn pending(&self, payload: &[u8]) -> Frame {
        let (protocol, header_len) = if self.sequence.is_some() {
            (protocol::TCP, TCP_LEN)
        } else {
            (protocol::UDP, UDP_LEN)
        };
        let len = (header_len + payload.len()) as u16;
        let mut frame = Frame::new(&[self.destination_mac.0, self.source_mac.0].concat());
        let ethertype = self.append_ip(&mut frame, protocol, len);
        let l4 = frame.len();
        frame.append(&self.source.port().to_be_bytes());
        frame.append(&self.destination.port().to_be_bytes());
        if let Some(sequence) = self.sequence {
            frame.append(&sequence.to_be_bytes());
            frame.append(&[0, 0, 0, 1, 0x50, self.flags, 0xff, 0xff, 0, 0, 0, 0]);
        } else {
            frame.append(&[len.to_be_bytes(), [0, 0]].concat());
        }
        frame.append(payload);
        let (end, fragment) = (frame.len(), Fragment::Whole);
        checksum::reopen(&mut frame, &Layout { ethertype, l3: 14, l4, end, protocol, fragment });
        frame
    }

    fn append_ip(&self, frame: &mut Frame, protocol: u8, len: u16) -> u16 {
        let ends = [self.source.ip(), self.destination.ip()];
        if let [IpAddr::V4(source), IpAddr::V4(destination)] = ends {
            let total = len + IPV4_LEN as u16;
            let words = [ethertype::IPV4, 0x4500, total, self.id, 0x4000];
            frame.append(words.map(u16::to_be_bytes).as_flattened());
            frame.append(&[[64, protocol, 0, 0], source.octets(), destination.octets()].concat());
            checksum::seal_ipv4(&mut frame[14..]);
            return ethertype::IPV4;
        }
        frame.append([ethertype::IPV6, 0x6000, 0, len].map(u16::to_be_bytes).as_flattened());
        frame.append(&[protocol, 64]);
        for end in ends {
            frame.append(&match end {
                IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
                IpAddr::V6(address) => address.octets(),
            });
        }
        ethertype::IPV6
    }
}
