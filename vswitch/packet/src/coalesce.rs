//! Joins consecutive TCP segments or UDP datagrams into a super-frame, so that the receiver handles
//! them as one. They are joined only if cutting the result gives the same frames back.

use crate::checksum::{self, UDP_FIELD};
use crate::layout::{IPV4_LEN, IPV6_LEN, UDP_LEN, ethertype, protocol, read16, read32, write16};
use crate::segment::{PSH, TCP_FLAGS, fit_ip_header};
use crate::{Checksum, Fragment, Frame, Gso, GsoKind, Layout, MAX_FRAME, Pool};

const ACK: u8 = 0x10;
/// Shorter segments are not worth the copy.
const LEAST_PAYLOAD: usize = 256;
/// The most datagrams in a super-frame that every kernel takes.
const MAX_DATAGRAMS: usize = 64;

/// A plain TCP data segment.
#[derive(Clone, Copy)]
struct Segment {
    layout: Layout,
    header_len: usize,
}

impl Segment {
    fn of(frame: &Frame) -> Option<Segment> {
        let layout = Layout::parse(frame).ok()?;
        let plain =
            is_plain(frame, &layout, protocol::TCP) && frame[layout.l4 + TCP_FLAGS] & !PSH == ACK;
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
        let pending_elsewhere = matches!(frame.offload.checksum,
            Checksum::Pending { start, .. } if usize::from(start) != self.layout.l4);
        has_sound_ip_header(frame, &self.layout)
            && !pending_elsewhere
            && checksum::is_sound(frame, &self.layout)
    }

    /// Whether `next` is what cutting would make `index` segments after `first`, which this is.
    fn leads_to(&self, first: &Frame, next: &Frame, index: usize) -> bool {
        let l4 = self.layout.l4;
        let same = |from: usize, to: usize| first[from..to] == next[from..to];
        let advance = (index * self.payload_len()) as u32;
        (self.header_len + 1..=first.len()).contains(&next.len())
            && continues_ip(first, next, &self.layout, index)
            && same(l4, l4 + 4)
            && read32(next, l4 + 4) == read32(first, l4 + 4).wrapping_add(advance)
            && same(l4 + 8, l4 + TCP_FLAGS)
            && same(l4 + 14, l4 + 16)
            && same(l4 + 18, self.header_len)
    }
}

/// Whether it is one whole packet of this protocol, with no IP options and no padding.
fn is_plain(frame: &Frame, layout: &Layout, protocol: u8) -> bool {
    let ip_len = if layout.ethertype == ethertype::IPV4 { IPV4_LEN } else { IPV6_LEN };
    frame.offload.gso.is_none()
        && layout.protocol == protocol
        && layout.fragment == Fragment::Whole
        && layout.l4 == layout.l3 + ip_len
        && layout.end == frame.len()
}

fn has_sound_ip_header(frame: &[u8], layout: &Layout) -> bool {
    layout.ethertype == ethertype::IPV6 || checksum::sum(&frame[layout.l3..layout.l4]) == 0xffff
}

/// Whether, but for its length, `next` starts as the frame `index` after `first` would.
fn continues_ip(first: &[u8], next: &[u8], layout: &Layout, index: usize) -> bool {
    let Layout { l3, l4, .. } = *layout;
    let same = |from: usize, to: usize| first[from..to] == next[from..to];
    match layout.ethertype {
        ethertype::IPV4 => {
            read16(next, l3 + 4) == read16(first, l3 + 4).wrapping_add(index as u16)
                && same(0, l3 + 2)
                && same(l3 + 6, l3 + 10)
                && same(l3 + 12, l4)
        }
        _ => same(0, l3 + 4) && same(l3 + 6, l4),
    }
}

/// The first of `frames` with the payloads of all, and its layout. Its checksum is pending.
fn splice(frames: &[Frame], layout: Layout, header_len: usize, pool: &mut Pool) -> (Frame, Layout) {
    let mut joined = pool.take(MAX_FRAME);
    joined.append(&frames[0][..header_len]);
    frames.iter().for_each(|frame| joined.append(&frame[header_len..]));
    fit_ip_header(&mut joined[layout.l3..], 0);
    let layout = Layout { end: joined.len(), ..layout };
    checksum::reopen(&mut joined, &layout);
    (joined, layout)
}

/// If `frames` starts with two or more UDP datagrams of one flow and one size that can be joined,
/// the super-frame and how many frames it replaces. Their checksums must be pending, which shows
/// that they come from a host's socket and have not been on a wire.
pub fn join_datagrams(frames: &[Frame], pool: &mut Pool) -> Option<(Frame, usize)> {
    let [first, second, ..] = frames else { return None };
    let Checksum::Pending { start, offset } = first.offload.checksum else { return None };
    if usize::from(offset) != UDP_FIELD || first.len() != second.len() {
        return None;
    }
    let layout = Layout::parse(first).ok()?;
    let (l4, header_len) = (layout.l4, layout.l4 + UDP_LEN);
    let fits = is_plain(first, &layout, protocol::UDP)
        && usize::from(start) == l4
        && usize::from(read16(first, l4 + 4)) == first.len() - l4
        && read16(first, l4 + UDP_FIELD) == checksum::pseudo_header(first, &layout);
    let mss = fits.then(|| first.len() - header_len)?;
    let room = MAX_DATAGRAMS.min((usize::from(u16::MAX) - header_len).checked_div(mss)?);
    let ip_len_at = layout.l3 + if layout.ethertype == ethertype::IPV4 { 2 } else { 4 };
    let follows = |&(index, next): &(usize, &Frame)| {
        (next.len(), next.offload) == (first.len(), first.offload)
            && next[l4..header_len] == first[l4..header_len]
            && read16(next, ip_len_at) == read16(first, ip_len_at)
            && continues_ip(first, next, &layout, index)
            && has_sound_ip_header(next, &layout)
    };
    let count = frames.iter().take(room).enumerate().take_while(follows).count();
    if count < 2 {
        return None;
    }
    let (mut joined, layout) = splice(&frames[..count], layout, header_len, pool);
    write16(&mut joined, l4 + 4, (layout.end - l4) as u16);
    joined.offload.gso = Some(Gso { kind: GsoKind::Udp, mss: mss as u16 });
    Some((joined, count))
}

/// If `frames` starts with two or more TCP segments that can be joined, the super-frame and how many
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

    let (mut joined, layout) = splice(&frames[..count], lead.layout, lead.header_len, pool);
    joined[flags] = frames[count - 1][flags];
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

    fn datagrams(packet: Packet, count: u16) -> Vec<Frame> {
        (0..count).map(|id| Packet { id, ..packet }.pending(&[7; 18])).collect()
    }

    #[test]
    fn up_to_64_datagrams_become_the_super_frame_that_they_could_have_come_from() {
        for packet in [Packet::udp4(), Packet::udp6()] {
            let result = join_datagrams(&datagrams(packet, 70), &mut Pool::default());
            assert_eq!(result, Some((packet.super_frame(&[7; 64 * 18], 18), 64)));
        }
    }

    #[test]
    fn a_change_to_any_header_byte_of_a_datagram_ends_the_run() {
        for (packet, header_len) in [(Packet::udp4(), 42), (Packet::udp6(), 62)] {
            for (at, place) in (0..header_len).flat_map(|at| [(at, 0), (at, 3)]) {
                let mut frames = datagrams(packet, 5);
                frames[place][at] ^= 0x04;
                let joined = join_datagrams(&frames, &mut Pool::default());
                assert_eq!(joined.map_or(0, |it| it.1), place, "byte {at}");
            }
        }
    }

    #[test]
    fn finished_and_empty_datagrams_are_left_alone() {
        for make in [|it: Packet| it.frame(b"finished"), |it: Packet| it.pending(b"")] {
            let frames = [0, 1].map(|id| make(Packet { id, ..Packet::udp4() }));
            assert_eq!(join_datagrams(&frames, &mut Pool::default()), None);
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
