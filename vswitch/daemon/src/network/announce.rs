//! Tells the network when an address comes to a host interface, which Linux does not do by itself.
//! Other hosts then use the new MAC at once, and not only when their neighbour entry expires.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv6Addr};

use vswitch_packet::layout::{ethertype, protocol};
use vswitch_packet::{Frame, Mac, checksum};
use vswitch_workers::{Command, NetworkId};

use crate::Daemon;

/// Announcements can be lost, so each is made three times.
const REPEATS_MS: [u64; 3] = [1000, 300, 0];
const MAX_ADDRESSES: usize = 256;

#[derive(Default)]
pub struct Announcer {
    /// Each with its interface's index.
    addresses: BTreeSet<(u32, IpAddr)>,
    /// The latest first.
    due: Vec<u64>,
}

impl Announcer {
    pub fn follow(&mut self, addresses: BTreeSet<(u32, IpAddr)>, now_ms: u64) {
        if !addresses.is_subset(&self.addresses) {
            self.schedule(now_ms);
        }
        self.addresses = addresses;
    }

    pub fn schedule(&mut self, now_ms: u64) {
        self.due = REPEATS_MS.map(|delay| now_ms + delay).into();
    }

    pub fn deadline(&self) -> Option<u64> {
        self.due.last().copied()
    }
}

/// An ARP announcement (RFC 5227, section 2.3), or an unsolicited neighbour advertisement that
/// overrides (RFC 4861, section 7.2.6).
fn announcement(mac: Mac, ip: IpAddr) -> Frame {
    match ip {
        IpAddr::V4(ip) => {
            let header = [ethertype::ARP, 1, ethertype::IPV4, 0x0604, 1].map(u16::to_be_bytes);
            let (ip, mac) = (&ip.octets()[..], &mac.0[..]);
            Frame::new(
                &[&Mac::BROADCAST.0, mac, header.as_flattened(), mac, ip, &[0; 6], ip].concat(),
            )
        }
        IpAddr::V6(ip) => {
            let ends =
                [ip, Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1)].map(|ip| ip.octets()).concat();
            let mut body =
                [&[136, 0, 0, 0, 0x20, 0, 0, 0][..], &ip.octets(), &[2, 1], &mac.0].concat();
            let len = body.len() as u8;
            let sum = !checksum::sum(&[&ends[..], &[0, len, 0, protocol::ICMPV6], &body].concat());
            body[2..4].copy_from_slice(&sum.to_be_bytes());
            let start =
                [&[0x33, 0x33, 0, 0, 0, 1], &mac.0[..], &ethertype::IPV6.to_be_bytes()].concat();
            Frame::new(
                &[&start[..], &[0x60, 0, 0, 0, 0, len, protocol::ICMPV6, 255], &ends, &body]
                    .concat(),
            )
        }
    }
}

impl Daemon {
    pub(super) fn announce(&mut self, id: NetworkId) {
        let (now_ms, node) = (self.clock.ms(), self.nodes.at(id));
        if node.announcer.due.pop_if(|time| *time <= now_ms).is_none()
            || node.overlay.links().next().is_none()
        {
            return;
        }
        for port in self.devices.entrances(node.name()) {
            let Some(interface) = &port.interface else { continue };
            let own =
                node.announcer.addresses.iter().filter(|(index, _)| *index == interface.index);
            for &(_, ip) in own.take(MAX_ADDRESSES) {
                let frame = announcement(interface.mac.unwrap_or_default(), ip);
                self.crew.send(0, Command::Inject(port.config.slot, frame));
            }
        }
    }
}
