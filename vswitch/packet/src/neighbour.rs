//! ARP (RFC 826) and IPv6 neighbour discovery (RFC 4861), as far as finding a MAC needs them.

use std::net::{IpAddr, Ipv6Addr};

use crate::layout::{ethertype, protocol, read16};
use crate::{Fragment, Frame, Layout, Mac, checksum};

const ARP_START: [u8; 6] = [0, 1, 8, 0, 6, 4];
const ARP_REQUEST: u8 = 1;
const ARP_REPLY: u8 = 2;
const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;
const SOLICITED: u8 = 0x40;
const OVERRIDE: u8 = 0x20;
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
const SOLICITED_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0);

/// What a neighbour has said.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message {
    /// Its MAC.
    pub mac: Mac,
    /// The address that has this MAC. It is unspecified in a check for duplicates.
    pub sender: IpAddr,
    /// The address that it asks about, unless it is an answer.
    pub query: Option<IpAddr>,
}

/// A question about who has `target`, from `sender`, which is of the same family and has `mac`.
#[derive(Clone, Copy, Debug)]
#[expect(missing_docs, reason = "the type's line covers its fields")]
pub struct Query {
    pub mac: Mac,
    pub sender: IpAddr,
    pub target: IpAddr,
}

impl Message {
    /// Reads a frame, if it is a sound one of these.
    pub fn parse(frame: &[u8], layout: &Layout) -> Option<Message> {
        if layout.ethertype == ethertype::ARP {
            let arp = frame[layout.l3..].strip_prefix(&ARP_START)?;
            let ip = |at: usize| Some(IpAddr::from(*arp[at..].first_chunk::<4>()?));
            let query = ip(18).filter(|_| read16(arp, 0) == ARP_REQUEST.into());
            return Some(Message { mac: Mac(*arp[2..].first_chunk()?), sender: ip(8)?, query });
        }
        let is_icmp = (layout.ethertype, layout.protocol, layout.fragment)
            == (ethertype::IPV6, protocol::ICMPV6, Fragment::Whole);
        let body =
            frame.get(layout.l4..layout.end).filter(|_| is_icmp && layout.ttl(frame) == 255)?;
        let (mac, target) =
            (Mac(*frame[6..].first_chunk()?), IpAddr::from(*body.get(8..)?.first_chunk::<16>()?));
        let message = match body[0] {
            SOLICITATION => Message { mac, sender: layout.ips(frame)?[0], query: Some(target) },
            ADVERTISEMENT => Message { mac, sender: target, query: None },
            _ => return None,
        };
        (checksum::add(checksum::pseudo_header(frame, layout), checksum::sum(body)) == 0xffff)
            .then_some(message)
    }
}

fn octets(ip: IpAddr) -> Vec<u8> {
    match ip {
        IpAddr::V4(ip) => ip.octets().into(),
        IpAddr::V6(ip) => ip.octets().into(),
    }
}

/// Without the target's MAC, it goes to everyone.
fn arp(operation: u8, sender: (Mac, IpAddr), target: (Option<Mac>, IpAddr)) -> Frame {
    let start = [
        &target.0.unwrap_or(Mac::BROADCAST).0[..],
        &sender.0.0,
        &ethertype::ARP.to_be_bytes(),
        &ARP_START,
        &[0, operation],
    ];
    let ends =
        [&sender.0.0[..], &octets(sender.1), &target.0.unwrap_or_default().0, &octets(target.1)];
    Frame::new(&[start.concat(), ends.concat()].concat())
}

/// Without the destination's MAC, that is a group.
fn discovery(
    [kind, flags]: [u8; 2],
    source: (Mac, IpAddr),
    destination: (Option<Mac>, IpAddr),
    target: IpAddr,
) -> Frame {
    let (ends, option) = (
        [octets(source.1), octets(destination.1)].concat(),
        if kind == SOLICITATION { 1 } else { 2 },
    );
    let mut body =
        [&[kind, 0, 0, 0, flags, 0, 0, 0][..], &octets(target), &[option, 1], &source.0.0].concat();
    let len = body.len() as u8;
    let sum = !checksum::sum(&[&ends[..], &[0, len, 0, protocol::ICMPV6], &body].concat());
    body[2..4].copy_from_slice(&sum.to_be_bytes());
    let to = destination
        .0
        .map_or_else(|| [&[0x33, 0x33], &ends[ends.len() - 4..]].concat(), |mac| mac.0.into());
    let header = [0x60, 0, 0, 0, 0, len, protocol::ICMPV6, 255];
    Frame::new(
        &[&to[..], &source.0.0, &ethertype::IPV6.to_be_bytes(), &header, &ends, &body].concat(),
    )
}

impl Query {
    /// The question.
    pub fn frame(self) -> Frame {
        let IpAddr::V6(target) = self.target else {
            return arp(ARP_REQUEST, (self.mac, self.sender), (None, self.target));
        };
        let group = Ipv6Addr::from_bits(SOLICITED_NODES.to_bits() | target.to_bits() & 0xff_ffff);
        discovery([SOLICITATION, 0], (self.mac, self.sender), (None, group.into()), self.target)
    }

    /// The answer that its target has `mac`.
    pub fn answer(self, mac: Mac) -> Frame {
        let (owner, asker) = ((mac, self.target), (Some(self.mac), self.sender));
        match self.sender {
            IpAddr::V4(_) => arp(ARP_REPLY, owner, asker),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => announcement(mac, self.target),
            IpAddr::V6(_) => {
                discovery([ADVERTISEMENT, SOLICITED | OVERRIDE], owner, asker, self.target)
            }
        }
    }
}

/// An ARP announcement (RFC 5227, section 2.3), or an unsolicited neighbour advertisement that
/// overrides (RFC 4861, section 7.2.6).
pub fn announcement(mac: Mac, ip: IpAddr) -> Frame {
    match ip {
        IpAddr::V4(_) => arp(ARP_REQUEST, (mac, ip), (None, ip)),
        IpAddr::V6(_) => {
            discovery([ADVERTISEMENT, OVERRIDE], (mac, ip), (None, ALL_NODES.into()), ip)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn questions_and_answers_read_back() {
        let (mac, other) = (Mac::from_bits(2), Mac::from_bits(4));
        for [sender, target] in [["10.0.0.1", "10.0.0.2"], ["fd00::1", "fd00::2"]] {
            let [sender, target] = [sender, target].map(|ip| ip.parse().unwrap());
            let read = |frame: Frame| Message::parse(&frame, &Layout::parse(&frame).unwrap());
            let query = Query { mac, sender, target };
            assert_eq!(read(query.frame()), Some(Message { mac, sender, query: Some(target) }));
            assert_eq!(
                read(query.answer(other)),
                Some(Message { mac: other, sender: target, query: None })
            );
        }
    }
}
