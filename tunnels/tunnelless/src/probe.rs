//! The UDP datagrams that test and measure a path. They travel as any policy's packets do.

use vswitch_packet::build::Packet;
use vswitch_packet::layout::UDP_LEN;
use vswitch_packet::{Frame, Layout, Mac};

use crate::Flow;

const TIMED: u8 = 1;
/// Fits the least MTU of IPv6.
const BULK_LEN: usize = 1200;

/// A probe that is timed, with its trail and its number. Without those, it is only counted.
pub fn build(
    flow: Flow,
    [source_mac, destination_mac]: [Mac; 2],
    timed: Option<(u64, u64)>,
) -> Frame {
    let (_, source, destination) = flow.into();
    let packet = Packet { source_mac, destination_mac, source, destination, ..Packet::udp4() };
    match timed {
        Some((trail, sequence)) => {
            packet.frame(&[&[TIMED][..], &trail.to_be_bytes(), &sequence.to_be_bytes()].concat())
        }
        None => packet.frame(&[0; BULK_LEN]),
    }
}

/// The trail and the number of a probe that is timed.
pub fn parse(frame: &[u8], layout: &Layout) -> Option<(u64, u64)> {
    let numbers = frame.get(layout.l4 + UDP_LEN..layout.end)?.strip_prefix(&[TIMED])?;
    let [trail, sequence] = numbers.as_chunks().0.first_chunk()?.map(u64::from_be_bytes);
    Some((trail, sequence))
}
