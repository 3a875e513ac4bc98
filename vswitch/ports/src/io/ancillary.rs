//! The addresses and control messages that travel beside a socket's data, as bytes.

use std::net::{IpAddr, SocketAddr, SocketAddrV6};

use libc::{IP_PKTINFO, IPPROTO_IP, IPPROTO_IPV6, IPV6_PKTINFO, SOL_PACKET, SOL_UDP};
use vswitch_packet::layout::ethertype;

use super::{Arrival, Datagrams};

/// Room for any source address that the sockets report.
pub const NAME_LEN: usize = 32;
/// Room for all the control messages of one send or receive.
pub const CONTROL_LEN: usize = 128;

const WORD: usize = size_of::<usize>();
const HEADER_LEN: usize = size_of::<libc::cmsghdr>();

fn array<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

/// What came with received data.
#[derive(Default)]
pub struct Ancillary {
    from: Option<SocketAddr>,
    to: Option<IpAddr>,
    stride: Option<usize>,
    /// The outer tag, which the kernel takes out of every frame that it receives.
    pub vlan_tag: Option<[u8; 4]>,
}

impl Ancillary {
    /// Reads a received message's address and control messages.
    pub fn parse(name: &[u8], mut control: &[u8]) -> Ancillary {
        let mut ancillary = Ancillary { from: socket_address(name), ..Ancillary::default() };
        while let Some(len) = array(control, 0).map(usize::from_ne_bytes)
            && let Some(data) = control.get(HEADER_LEN..len)
        {
            let int = |at| array(control, at).map_or(0, i32::from_ne_bytes);
            match (int(WORD), int(WORD + 4)) {
                (IPPROTO_IP, IP_PKTINFO) => ancillary.to = array::<4>(data, 8).map(IpAddr::from),
                (IPPROTO_IPV6, IPV6_PKTINFO) => {
                    ancillary.to = array::<16>(data, 0).map(|ip| IpAddr::from(ip).to_canonical());
                }
                (SOL_UDP, libc::UDP_GRO) => {
                    ancillary.stride = array(data, 0).map(|n| u32::from_ne_bytes(n) as usize);
                }
                (SOL_PACKET, libc::PACKET_AUXDATA) => ancillary.vlan_tag = vlan_tag(data),
                _ => {}
            }
            control = control.get(len.next_multiple_of(WORD)..).unwrap_or_default();
        }
        ancillary
    }

    /// How `len` bytes of datagrams arrived, if they are any and have a sender.
    pub fn arrival(&self, len: usize) -> Option<Arrival> {
        let stride = self.stride.unwrap_or(len);
        (stride > 0).then_some(Arrival { from: self.from?, to: self.to, stride })
    }
}

/// Reads a `tpacket_auxdata`.
fn vlan_tag(data: &[u8]) -> Option<[u8; 4]> {
    let status = u32::from_ne_bytes(array(data, 0)?);
    if status & libc::TP_STATUS_VLAN_VALID == 0 {
        return None;
    }
    let tci = u16::from_ne_bytes(array(data, 16)?);
    let tpid = match status & libc::TP_STATUS_VLAN_TPID_VALID {
        0 => ethertype::VLAN,
        _ => u16::from_ne_bytes(array(data, 18)?),
    };
    Some((u32::from(tpid) << 16 | u32::from(tci)).to_be_bytes())
}

/// Reads a `sockaddr_in` or a `sockaddr_in6`.
fn socket_address(name: &[u8]) -> Option<SocketAddr> {
    let port = u16::from_be_bytes(array(name, 2)?);
    match u16::from_ne_bytes(array(name, 0)?).into() {
        libc::AF_INET => Some((array::<4>(name, 4)?, port).into()),
        libc::AF_INET6 => Some(match IpAddr::from(array::<16>(name, 8)?).to_canonical() {
            IpAddr::V4(ip) => (ip, port).into(),
            IpAddr::V6(ip) => {
                SocketAddrV6::new(ip, port, 0, u32::from_ne_bytes(array(name, 24)?)).into()
            }
        }),
        _ => None,
    }
}

/// The control messages of a send.
#[repr(C, align(8))]
pub struct Control {
    bytes: [u8; CONTROL_LEN],
    len: usize,
}

impl Control {
    pub fn of(datagrams: &Datagrams) -> Control {
        let mut control = Control { bytes: [0; CONTROL_LEN], len: 0 };
        if let Some(size) = datagrams.segment_size {
            control.push(SOL_UDP, libc::UDP_SEGMENT, &[&(size as u16).to_ne_bytes()]);
        }
        if let Some(ttl) = datagrams.ttl {
            let (level, kind) = match datagrams.to.ip().to_canonical() {
                IpAddr::V4(_) => (IPPROTO_IP, libc::IP_TTL),
                IpAddr::V6(_) => (IPPROTO_IPV6, libc::IPV6_HOPLIMIT),
            };
            control.push(level, kind, &[&i32::from(ttl).to_ne_bytes()]);
        }
        match datagrams.from {
            Some(IpAddr::V4(ip)) => {
                control.push(IPPROTO_IP, IP_PKTINFO, &[&[0; 4], &ip.octets(), &[0; 4]]);
            }
            Some(IpAddr::V6(ip)) => {
                control.push(IPPROTO_IPV6, IPV6_PKTINFO, &[&ip.octets(), &[0; 4]])
            }
            None => {}
        }
        control
    }

    fn push(&mut self, level: i32, kind: i32, fields: &[&[u8]]) {
        let len = HEADER_LEN + fields.iter().map(|field| field.len()).sum::<usize>();
        let header: [&[u8]; 3] = [&len.to_ne_bytes(), &level.to_ne_bytes(), &kind.to_ne_bytes()];
        for field in header.iter().chain(fields) {
            self.bytes[self.len..self.len + field.len()].copy_from_slice(field);
            self.len += field.len();
        }
        self.len = self.len.next_multiple_of(WORD);
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}
