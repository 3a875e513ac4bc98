//! Cuts a super-frame into runs of segments.

use std::ops::Range;

use crate::checksum::{self, TCP_FIELD, UDP_FIELD};
use crate::layout::{IPV4_LEN, IPV6_LEN, TCP_LEN, UDP_LEN, protocol, read16, read32, write16};
use crate::{Checksum, DropReason, Fragment, Frame, Gso, GsoKind, Layout, Offload, Pool};

pub(crate) const TCP_FLAGS: usize = 13;
pub(crate) const FIN: u8 = 0x01;
pub(crate) const PSH: u8 = 0x08;
pub(crate) const CWR: u8 = 0x80;

/// The most segments in a super-frame: 64 KiB at Linux's least MSS of 48 bytes comes to 1,366.
const MAX_SEGMENTS: usize = 2048;

/// The checked shape of a super-frame.
#[derive(Clone, Copy, Debug)]
pub struct Segmenter {
    gso: Gso,
    l3: usize,
    l4: usize,
    header_len: usize,
    /// The outer headers, when the segments are inside a UDP tunnel such as a host's own VXLAN.
    tunnel: Option<Layout>,
}

impl Segmenter {
    /// Checks that `frame` is a super-frame whose headers agree with its offload. Only the headers
    /// and the length are read.
    pub fn new(frame: &Frame) -> Result<Segmenter, DropReason> {
        let Offload { checksum: Checksum::Pending { start, offset }, gso: Some(gso) } =
            frame.offload
        else {
            return Err(DropReason::BadOffload);
        };
        let layout = Layout::parse(frame)?;
        let l4 = usize::from(start);
        let (protocol, field, len) = match gso.kind {
            GsoKind::Udp => (protocol::UDP, UDP_FIELD, UDP_LEN),
            GsoKind::Tcp4 | GsoKind::Tcp6 => {
                let words = frame.get(l4 + 12).map_or(0, |byte| byte >> 4);
                (protocol::TCP, TCP_FIELD, TCP_LEN.max(usize::from(words) * 4))
            }
        };
        let (l3, tunnel) = if l4 == layout.l4 && protocol == layout.protocol {
            (layout.l3, None)
        } else {
            (inner_ip(frame, &layout, l4, protocol).ok_or(DropReason::BadOffload)?, Some(layout))
        };
        let header_len = l4 + len;
        let fits = usize::from(offset) == field
            && layout.fragment == Fragment::Whole
            && layout.end == frame.len()
            && header_len < frame.len()
            && frame.len() - header_len <= usize::from(gso.mss) * MAX_SEGMENTS;
        fits.then_some(Segmenter { gso, l3, l4, header_len, tunnel }).ok_or(DropReason::BadOffload)
    }

    /// The length of the headers that every segment repeats.
    pub fn header_len(&self) -> usize {
        self.header_len
    }

    /// The payload bytes in a full segment.
    pub fn mss(&self) -> usize {
        self.gso.mss.into()
    }

    /// Whether the segments are inside a UDP tunnel, which no port can be told.
    pub fn is_tunnelled(&self) -> bool {
        self.tunnel.is_some()
    }

    /// How many segments `frame` stands for.
    pub fn count(&self, frame: &Frame) -> usize {
        (frame.len() - self.header_len).div_ceil(self.mss())
    }

    /// A frame with the given segments of `frame`, which is a super-frame again if they are
    /// several. A tunnelled frame has to be cut into single segments.
    pub fn cut(&self, frame: &Frame, segments: Range<usize>, pool: &mut Pool) -> Frame {
        let (header, payload) = frame.split_at(self.header_len);
        let bytes = segments.start * self.mss()..payload.len().min(segments.end * self.mss());
        let mut run = pool.take(header.len() + bytes.len());
        run.append(header);
        run.append(&payload[bytes.clone()]);
        run.offload = frame.offload;
        run.offload.gso = (segments.len() > 1).then_some(self.gso);

        let (l4, old_len, new_len) = (self.l4, frame.len() - self.l4, run.len() - self.l4);
        fit_ip_header(&mut run[self.l3..], segments.start);
        if self.gso.kind == GsoKind::Udp {
            write16(&mut run, l4 + 4, new_len as u16);
            checksum::reseed(&mut run, l4 + UDP_FIELD, old_len, new_len);
        } else {
            let sequence = read32(&run, l4 + 4).wrapping_add(bytes.start as u32);
            run[l4 + 4..l4 + 8].copy_from_slice(&sequence.to_be_bytes());
            if bytes.start > 0 {
                run[l4 + TCP_FLAGS] &= !CWR;
            }
            if bytes.end < payload.len() {
                run[l4 + TCP_FLAGS] &= !(FIN | PSH);
            }
            checksum::reseed(&mut run, l4 + TCP_FIELD, old_len, new_len);
        }
        if let Some(outer) = self.tunnel {
            let outer = Layout { end: run.len(), ..outer };
            fit_tunnel(&mut run, &outer, segments.start);
        }
        run
    }
}

/// Finds the IP header that ends at `l4` inside the payload of a UDP packet.
fn inner_ip(frame: &[u8], outer: &Layout, l4: usize, protocol: u8) -> Option<usize> {
    if outer.protocol != protocol::UDP {
        return None;
    }
    let before = frame.get(outer.l4 + UDP_LEN..l4)?;
    let len = frame.len() - l4;
    let says = |header: &[u8], at, len| usize::from(read16(header, at)) == len;
    if let Some(ip) = before.last_chunk::<IPV4_LEN>()
        && ip[0] == 0x45
        && ip[9] == protocol
        && says(ip, 2, IPV4_LEN + len)
    {
        return Some(l4 - IPV4_LEN);
    }
    let ip = before.last_chunk::<IPV6_LEN>()?;
    (ip[0] >> 4 == 6 && ip[6] == protocol && says(ip, 4, len)).then_some(l4 - IPV6_LEN)
}

/// Makes an IP header state the length of `packet`, and advances an IPv4 identification by `skip`.
pub(crate) fn fit_ip_header(packet: &mut [u8], skip: usize) {
    let len = packet.len();
    if packet[0] >> 4 == 6 {
        return write16(packet, 4, (len - IPV6_LEN) as u16);
    }
    write16(packet, 2, len as u16);
    write16(packet, 4, read16(packet, 4).wrapping_add(skip as u16));
    let header_len = usize::from(packet[0] & 0x0f) * 4;
    checksum::seal_ipv4(&mut packet[..header_len]);
}

fn fit_tunnel(segment: &mut Frame, outer: &Layout, index: usize) {
    checksum::finish(segment);
    fit_ip_header(&mut segment[outer.l3..], index);
    write16(segment, outer.l4 + 4, (outer.end - outer.l4) as u16);
    if read16(segment, outer.l4 + UDP_FIELD) != 0 {
        checksum::reopen(segment, outer);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::build::Packet;

    fn payload(len: usize) -> Vec<u8> {
        (0..len).map(|n| (n % 251) as u8).collect()
    }

    fn segments(frame: &Frame) -> Vec<Vec<u8>> {
        let segmenter = Segmenter::new(frame).unwrap();
        let cut = |n| {
            let mut segment = segmenter.cut(frame, n..n + 1, &mut Pool::default());
            checksum::finish(&mut segment);
            segment.to_vec()
        };
        (0..segmenter.count(frame)).map(cut).collect()
    }

    #[test]
    fn segments_are_the_frames_that_the_sender_would_have_made() {
        let data = payload(2500);
        for packet in [Packet::tcp4(), Packet::tcp6(), Packet::udp4(), Packet::udp6()] {
            let whole = Packet { flags: 0x10 | CWR | PSH | FIN, ..packet }.super_frame(&data, 1000);
            let expected = [(0, CWR), (1, 0), (2, PSH | FIN)].map(|(n, flags)| {
                let sequence = packet.sequence.map(|first| first + 1000 * n as u32);
                let chunk = data.chunks(1000).nth(n).unwrap();
                Packet { sequence, id: n as u16, flags: 0x10 | flags, ..packet }
                    .frame(chunk)
                    .to_vec()
            });
            assert_eq!(segments(&whole), expected);
        }
    }

    #[test]
    fn a_run_of_segments_is_a_super_frame_of_the_same_segments() {
        let whole = Packet::tcp4().super_frame(&payload(65_000), 1448);
        let run = Segmenter::new(&whole).unwrap().cut(&whole, 7..45, &mut Pool::default());
        assert_eq!(segments(&run), segments(&whole)[7..]);
    }

    #[test]
    fn segments_inside_a_hosts_own_tunnel_get_outer_headers_that_fit() {
        let inner = Packet::tcp4().super_frame(&payload(2500), 1000);
        let wrap =
            |id, bytes: &[u8]| Packet { id, ..Packet::udp4() }.frame(&[&[8; 8], bytes].concat());
        let mut whole = wrap(0, &inner);
        whole.offload = inner.offload;
        whole.offload.checksum = Checksum::Pending { start: 50 + 34, offset: 16 };
        let expected: Vec<_> =
            (0..).zip(segments(&inner)).map(|(n, s)| wrap(n, &s).to_vec()).collect();
        assert_eq!(segments(&whole), expected);
    }

    #[test]
    fn an_offload_that_does_not_fit_is_refused() {
        for mss in [0, 1] {
            let frame = Packet::tcp4().super_frame(&payload(3000), mss);
            assert_eq!(Segmenter::new(&frame).unwrap_err(), DropReason::BadOffload);
        }
        for start in [0, 20, 3054, 60_000] {
            let mut frame = Packet::tcp4().super_frame(&payload(3000), 1000);
            frame.offload.checksum = Checksum::Pending { start, offset: 16 };
            assert_eq!(Segmenter::new(&frame).unwrap_err(), DropReason::BadOffload);
        }
    }
}
