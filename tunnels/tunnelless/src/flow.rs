//! The five fields that name a flow, and their rewriting.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use vswitch_packet::checksum::{IPV4_FIELD, TCP_FIELD, UDP_FIELD, add};
use vswitch_packet::layout::{ethertype, protocol, read16, write16};
use vswitch_packet::{Checksum, Fragment, Frame, Layout, Mac};

use crate::{Family, Ip};

/// A TCP or UDP flow, in one direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "Written", into = "Written")]
pub struct Flow {
    /// The IP protocol's number.
    pub protocol: u8,
    /// The source and the destination, which are of one family.
    pub addresses: [Ip; 2],
    /// Their ports.
    pub ports: [u16; 2],
}

type Written = (u8, SocketAddr, SocketAddr);

impl TryFrom<Written> for Flow {
    type Error = &'static str;

    fn try_from((protocol, from, to): Written) -> Result<Flow, &'static str> {
        let flow = Flow {
            protocol,
            addresses: [from.ip().into(), to.ip().into()],
            ports: [from.port(), to.port()],
        };
        (has_ports(protocol) && flow.family() == flow.addresses[1].family())
            .then_some(flow)
            .ok_or("no flow")
    }
}

impl From<Flow> for Written {
    fn from(Flow { protocol, addresses, ports }: Flow) -> Written {
        let [from, to] = [0, 1].map(|end| SocketAddr::new(addresses[end].into(), ports[end]));
        (protocol, from, to)
    }
}

/// Whether packets of this protocol can be steered.
#[inline(always)]
pub(crate) fn has_ports(number: u8) -> bool {
    matches!(number, protocol::TCP | protocol::UDP)
}

/// Replaces whole words, and returns what that adds to their sum.
#[inline(always)]
fn exchange<const N: usize>(place: &mut [u8], new: [u8; N]) -> u16 {
    let words = |bytes: &[u8]| -> u32 {
        bytes.as_chunks().0.iter().map(|&word| u32::from(u16::from_be_bytes(word))).sum()
    };
    let gain = words(&new) + 0xffff * (N as u32 / 2) - words(&place[..N]);
    place[..N].copy_from_slice(&new);
    add(gain as u16, (gain >> 16) as u16)
}

impl Flow {
    /// That of a frame, if it is whole or a first fragment.
    #[inline(always)]
    pub fn of(frame: &[u8], layout: &Layout) -> Option<Flow> {
        if !has_ports(layout.protocol) || layout.fragment == Fragment::Later {
            return None;
        }
        let ports = [read16(frame, layout.l4), read16(frame, layout.l4 + 2)];
        Some(Flow { protocol: layout.protocol, addresses: Ip::ends(frame, layout)?, ports })
    }

    /// Its version of IP.
    #[inline(always)]
    pub fn family(&self) -> Family {
        self.addresses[0].family()
    }

    /// Makes a frame of the same family one of this flow's, from the first MAC to the second.
    ///
    /// Checksums are adjusted and never computed afresh. So a later rewrite can undo this one, damage
    /// on the way is still noticed, and a fragment needs no other.
    #[inline(always)]
    pub(crate) fn stamp(
        &self,
        frame: &mut Frame,
        layout: &Layout,
        [source, destination]: [Mac; 2],
    ) {
        let (pending, bytes) = (frame.offload.checksum, &mut frame[..]);
        bytes[..6].copy_from_slice(&destination.0);
        bytes[6..12].copy_from_slice(&source.0);
        let header = &mut bytes[layout.l3..];
        let by_addresses = match (layout.ethertype, self.addresses) {
            (ethertype::IPV4, [Ip(from), Ip(to)]) => {
                let both = (from as u64) << 32 | u64::from(to as u32);
                let gain = exchange(&mut header[12..], both.to_be_bytes());
                write16(header, IPV4_FIELD, !add(!read16(header, IPV4_FIELD), gain));
                gain
            }
            (_, [Ip(from), Ip(to)]) => add(
                exchange(&mut header[8..], from.to_be_bytes()),
                exchange(&mut header[24..], to.to_be_bytes()),
            ),
        };
        if layout.fragment == Fragment::Later {
            return;
        }
        let (segment, is_udp) = (&mut bytes[layout.l4..], layout.protocol == protocol::UDP);
        let ports = u32::from(self.ports[0]) << 16 | u32::from(self.ports[1]);
        let by_ports = exchange(segment, ports.to_be_bytes());
        let field = if is_udp { UDP_FIELD } else { TCP_FIELD };
        let is_pending =
            pending == Checksum::Pending { start: layout.l4 as u16, offset: field as u16 };
        let checksum = match read16(segment, field) {
            // The field holds the sum of the pseudo-header, which has no ports.
            seed if is_pending => add(seed, by_addresses),
            // To UDP, zero means that there is no checksum.
            0 if is_udp => 0,
            old => match !add(!old, add(by_addresses, by_ports)) {
                0 if is_udp => 0xffff,
                new => new,
            },
        };
        write16(segment, field, checksum);
    }
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;

    use vswitch_packet::build::Packet;
    use vswitch_packet::checksum;

    use super::*;

    fn any_packet(rng: &mut fastrand::Rng, model: Packet) -> Packet {
        let mut end = || {
            let ip = match model.source.is_ipv4() {
                true => IpAddr::from(rng.u32(..).to_be_bytes()),
                false => IpAddr::from(rng.u128(..).to_be_bytes()),
            };
            SocketAddr::new(ip, rng.u16(..))
        };
        Packet { source: end(), destination: end(), ..model }
    }

    fn restamped(mut frame: Frame, packet: &Packet) -> Frame {
        let (model, layout) = (packet.frame(&[]), Layout::parse(&frame).unwrap());
        let flow = Flow::of(&model, &Layout::parse(&model).unwrap()).unwrap();
        flow.stamp(&mut frame, &layout, [packet.source_mac, packet.destination_mac]);
        frame
    }

    #[test]
    fn a_rewrite_gives_what_a_sender_would_have_made_and_can_be_undone() {
        let mut rng = fastrand::Rng::with_seed(1);
        for model in
            [Packet::udp4(), Packet::tcp4(), Packet::udp6(), Packet::tcp6()].repeat(100_000)
        {
            let [one, other] = [(); 2].map(|()| any_packet(&mut rng, model));
            let steered = restamped(one.frame(b"odd"), &other);
            assert_eq!(*steered, *other.frame(b"odd"));
            assert_eq!(*restamped(steered, &one), *one.frame(b"odd"));
            let mut pending = restamped(one.pending(b"odd"), &other);
            checksum::finish(&mut pending);
            assert_eq!(*pending, *other.frame(b"odd"));
        }
    }

    #[test]
    fn udp_with_no_checksum_keeps_none() {
        let mut frame = Packet::udp4().frame(b"data");
        write16(&mut frame, 34 + UDP_FIELD, 0);
        let other = any_packet(&mut fastrand::Rng::with_seed(1), Packet::udp4());
        assert_eq!(read16(&restamped(frame, &other), 34 + UDP_FIELD), 0);
    }
}
