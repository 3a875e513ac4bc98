//! UDP traffic for the rule sets, as frames and as capture files.
//!
//! A frame's *size* counts the four bytes of its check sequence, as RFC 2544's do, though no
//! frame here carries them: one of size 64 has 60 bytes.

use std::net::{Ipv4Addr, SocketAddrV4};

/// The simple IMIX: seven small frames to four of middle size and a full one.
pub const IMIX: &[usize] = &[64, 64, 64, 64, 64, 64, 64, 594, 594, 594, 594, 1518];

/// With the ports below, these are what testpmd's `flowgen` sends.
const SOURCES: Ipv4Addr = Ipv4Addr::new(10, 254, 0, 0);
pub(super) const DESTINATIONS: Ipv4Addr = Ipv4Addr::new(10, 253, 0, 0);
const PORTS: [u32; 2] = [1000, 1001];

/// The length of each allow list.
pub(super) const LISTED: u32 = 1024;
/// A shorter loop would fit in the processor's first cache, as no real traffic does.
const FEWEST_FRAMES: usize = 1024;

const ETHERNET: [u8; 14] = [2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 0x08, 0x00];
const IPV4_LEN: u16 = 20;
const CHECK_SEQUENCE_LEN: usize = 4;

/// A number of distinct flows, and how they differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flows {
    /// From one source to so many addresses, counting up from 10.253.0.0.
    Destinations(u32),
    /// To the first 65,000 of those addresses, from tens of thousands of sources and ports.
    Conversations(u32),
    /// Combinations of what the [`allow_lists`](super::allow_lists) let pass.
    Listed(u32),
}

impl Flows {
    /// How many there are.
    pub const fn count(self) -> u32 {
        let (Self::Destinations(count) | Self::Conversations(count) | Self::Listed(count)) = self;
        count
    }

    /// A frame of each flow, and at least 1,024, with the `sizes` in equal shares. Their order is
    /// random, and the same every time.
    pub fn frames(self, sizes: &[usize]) -> Vec<Vec<u8>> {
        let length = (self.count() as usize).max(FEWEST_FRAMES).next_multiple_of(sizes.len());
        let mut order: Vec<_> =
            (0..self.count()).cycle().zip(sizes.iter().cycle()).take(length).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut order);
        order.into_iter().map(|(number, &size)| self.flow(number).frame(size)).collect()
    }

    fn flow(self, number: u32) -> Flow {
        match self {
            Self::Destinations(_) => Flow::at([0, number], PORTS),
            // The moduli share no factor, so no combination comes twice.
            Self::Conversations(_) => {
                Flow::at([number % 65_521, number % 65_000], [1024 + number % 60_013, PORTS[1]])
            }
            Self::Listed(_) => {
                Flow::listed([LISTED, 1023, 1021, 1019].map(|length| number % length))
            }
        }
    }
}

#[derive(PartialEq, Eq, Hash)]
pub(super) struct Flow {
    pub source: SocketAddrV4,
    pub destination: SocketAddrV4,
}

impl Flow {
    /// The flow with these places in the four allow lists, whose values lie far apart.
    pub fn listed([source, destination, source_port, destination_port]: [u32; 4]) -> Self {
        let ports = [1024 + source_port * 59, 1024 + destination_port * 53];
        Self::at([source * 61, destination * 63], ports)
    }

    fn at(hosts: [u32; 2], ports: [u32; 2]) -> Self {
        let end = |first: Ipv4Addr, side: usize| {
            SocketAddrV4::new((first.to_bits() + hosts[side]).into(), ports[side] as u16)
        };
        Self { source: end(SOURCES, 0), destination: end(DESTINATIONS, 1) }
    }

    fn frame(&self, size: usize) -> Vec<u8> {
        const TTL_64_UDP: u16 = 0x4011;
        const CHECKSUM_WORD: usize = 5;
        let len = size - CHECK_SEQUENCE_LEN;
        let ip_len = (len - ETHERNET.len()) as u16;
        let [from, to] = [self.source, self.destination].map(|end| end.ip().to_bits());
        let [a, b, c, d] = [from >> 16, from, to >> 16, to].map(|half| half as u16);
        let mut ip = [0x4500, ip_len, 0, 0, TTL_64_UDP, 0, a, b, c, d];
        ip[CHECKSUM_WORD] = !ip.iter().fold(0_u16, |sum, &word| {
            let (sum, carry) = sum.overflowing_add(word);
            sum + u16::from(carry)
        });
        let udp = [self.source.port(), self.destination.port(), ip_len - IPV4_LEN, 0];
        let mut frame = Vec::with_capacity(len);
        frame.extend(ETHERNET);
        frame.extend(ip.into_iter().chain(udp).flat_map(u16::to_be_bytes));
        frame.resize(len, 0);
        frame
    }
}

/// A pcap file of Ethernet frames, for a `replay` port.
pub fn capture(frames: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<u8> {
    let mut file = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 1].map(u32::to_le_bytes).concat();
    for frame in frames {
        let len = frame.as_ref().len() as u32;
        file.extend_from_slice([0, 0, len, len].map(u32::to_le_bytes).as_flattened());
        file.extend_from_slice(frame.as_ref());
    }
    file
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use vswitch_packet::checksum;

    use super::*;

    #[test]
    fn a_million_flows_are_distinct() {
        for flows in [Flows::Conversations(1_000_000), Flows::Listed(1_000_000)] {
            let distinct: HashSet<_> =
                (0..flows.count()).map(|number| flows.flow(number)).collect();
            assert_eq!(distinct.len(), 1_000_000);
        }
    }

    #[test]
    fn frames_have_sound_headers_and_the_sizes_in_their_shares() {
        let frames = Flows::Destinations(3).frames(IMIX);
        assert!(frames.iter().all(|frame| checksum::sum(&frame[14..34]) == 0xffff));
        let count = |len| frames.iter().filter(|frame| frame.len() == len).count();
        assert_eq!([60, 590, 1514].map(count), [7 * 86, 4 * 86, 86]);
    }
}
