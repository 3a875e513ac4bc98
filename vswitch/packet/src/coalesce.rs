//! Joins consecutive TCP segments into a super-frame, so that the receiver handles them as one.
//!
//! Segments are joined only if cutting the result gives the same segments back.

use crate::checksum;
use crate::layout::{IPV4_LEN, IPV6_LEN, ethertype, protocol, read16, read32};
use crate::segment::{PSH, TCP_FLAGS, fit_ip_header};
use crate::{Checksum, Fragment, Frame, Gso, GsoKind, Layout, MAX_FRAME, Pool};

const ACK: u8 = 0x10;
/// Shorter segments are not worth the copy.
const LEAST_PAYLOAD: usize = 256;

/// A plain TCP data segment.
#[derive(Clone, Copy)]
struct Segment {
    layout: Layout,
    header_len: usize,
}

impl Segment {
    fn of(frame: &Frame) -> Option<Segment> {
        let layout = Layout::parse(frame).ok()?;
        let ip_len = if layout.ethertype == ethertype::IPV4 { IPV4_LEN } else { IPV6_LEN };
        let plain = frame.offload.gso.is_none()
            && layout.protocol == protocol::TCP
            && layout.fragment == Fragment::Whole
            && layout.l4 == layout.l3 + ip_len
            && layout.end == frame.len()
            && frame[layout.l4 + TCP_FLAGS] & !PSH == ACK;
        plain.then(|| Segment {
            layout,
            header_len: layout.l4 + usize::from(frame[layout.l4 + 12] >> 4) * 4,
        })
    }

    fn payload_len(&self) -> usize {
        self.layout.end - self.header_len
    }

    /// Whether joining would hide no damage: the joined frame gets new checksums.
    fn is_sound(&self, frame: &Frame) -> bool {
        let Layout { l3, l4, ethertype, .. } = self.layout;
        let pending_elsewhere = matches!(frame.offload.checksum,
            Checksum::Pending { start, .. } if usize::from(start) != l4);
        (ethertype == ethertype::IPV6 || checksum::sum(&frame[l3..l4]) == 0xffff)
            && !pending_elsewhere
            && checksum::is_sound(frame, &self.layout)
    }

    /// Whether `next` is what cutting would make `index` segments after `first`, which this is.
    fn leads_to(&self, first: &Frame, next: &Frame, index: usize) -> bool {
        let Layout { l3, l4, .. } = self.layout;
        let same = |from: usize, to: usize| first[from..to] == next[from..to];
        let same_ip = || match self.layout.ethertype {
            ethertype::IPV4 => {
                same(0, l3 + 2)
                    && read16(next, l3 + 4) == read16(first, l3 + 4).wrapping_add(index as u16)
                    && same(l3 + 6, l3 + 10)
                    && same(l3 + 12, l4)
            }
            _ => same(0, l3 + 4) && same(l3 + 6, l4),
        };
        let advance = (index * self.payload_len()) as u32;
        (self.header_len + 1..=first.len()).contains(&next.len())
            && same_ip()
            && same(l4, l4 + 4)
            && read32(next, l4 + 4) == read32(first, l4 + 4).wrapping_add(advance)
            && same(l4 + 8, l4 + TCP_FLAGS)
            && same(l4 + 14, l4 + 16)
            && same(l4 + 18, self.header_len)
    }
}

/// If `frames` starts with two or more segments that can be joined, the super-frame and how many
/// frames it replaces.
pub(crate) fn join(frames: &[Frame], pool: &mut Pool) -> Option<(Frame, usize)> {
    let [first, _, ..] = frames else { return None };
    if first.len() < LEAST_PAYLOAD {
        return None;
    }
    let lead = Segment::of(first)?;
    let (mss, flags) = (lead.payload_len(), lead.layout.l4 + TCP_FLAGS);
    let room = usize::from(u16::MAX).saturating_sub(lead.header_len).checked_div(mss)?;
    let follows = |index: &usize| {
        let (last, next) = (&frames[index - 1], &frames[*index]);
        last.len() == first.len()
            && last[flags] & PSH == 0
            && lead.leads_to(first, next, *index)
            && Segment::of(next).is_some_and(|segment| segment.is_sound(next))
    };
    let count = 1 + (1..frames.len().min(room)).take_while(follows).count();
    if count == 1 || !lead.is_sound(first) {
        return None;
    }

    let mut joined = pool.take(MAX_FRAME);
    joined.append(first);
    frames[1..count].iter().for_each(|frame| joined.append(&frame[lead.header_len..]));
    joined[flags] = frames[count - 1][flags];
    let layout = Layout { end: joined.len(), ..lead.layout };
    fit_ip_header(&mut joined[layout.l3..], 0);
    checksum::reopen(&mut joined, &layout);
    let kind = if layout.ethertype == ethertype::IPV4 { GsoKind::Tcp4 } else { GsoKind::Tcp6 };
    joined.offload.gso = Some(Gso { kind, mss: mss as u16 });
    Some((joined, count))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::build::Packet;

    fn stream(packet: Packet, count: u16) -> Vec<Frame> {
        let segment = |n| Packet { sequence: Some(1 + u32::from(n) * 1000), id: n, ..packet };
        (0..count).map(|n| segment(n).frame(&[7; 1000])).collect()
    }

    fn joined(frames: &[Frame]) -> usize {
        join(frames, &mut Pool::default()).map_or(1, |(_, count)| count)
    }

    #[test]
    fn consecutive_segments_become_the_super_frame_that_they_came_from() {
        for packet in [Packet::tcp4(), Packet::tcp6()] {
            let result = join(&stream(packet, 5), &mut Pool::default());
            assert_eq!(result, Some((packet.super_frame(&[7; 5000], 1000), 5)));
        }
    }

    #[test]
    fn joining_stops_at_64_kib() {
        assert_eq!(joined(&stream(Packet::tcp4(), 100)), 65);
    }

    #[test]
    fn a_change_to_any_byte_of_a_segment_ends_the_run() {
        for packet in [Packet::tcp4(), Packet::tcp6()] {
            for at in 0..100 {
                let mut frames = stream(packet, 5);
                frames[3][at] ^= 0x04;
                assert_eq!(joined(&frames), 3, "byte {at}");
            }
        }
    }

    #[test]
    fn a_damaged_first_segment_is_left_alone() {
        let mut frames = stream(Packet::tcp4(), 5);
        frames[0][500] ^= 1;
        assert_eq!(joined(&frames), 1);
    }
}
