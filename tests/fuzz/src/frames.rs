//! Frames made from an input, and checks on frames.
//!
//! Random bytes seldom have lengths and checksums that agree, so most frames start sound and are
//! then damaged.

use vswitch_flow::{Ports, Probe};
use vswitch_packet::build::Packet;
use vswitch_packet::layout::{IPV6_LEN, ethertype, protocol, read16};
use vswitch_packet::{Checksum, DropCounts, Egress, Fragment, Frame, Layout, Pool, checksum, vnet};

use crate::Input;

/// The kinds of frame that [`Packet`] does not make.
const FLOWS: [&str; 10] = [
    "arp,arp_op=1,dl_dst=ff:ff:ff:ff:ff:ff",
    "icmp,icmp_type=8",
    "icmp6,icmp_type=135",
    "icmp6,icmp_type=136",
    "sctp,tp_dst=9",
    "sctp6,ip_frag=first",
    "tcp,ip_frag=first",
    "udp6,ip_frag=later",
    "tcp6,dl_vlan=10",
    "udp,dl_vlan=0",
];
const MAX_PAYLOAD: usize = 65_400;
const VXLAN_LEN: usize = 8;

/// A frame as a device would hand it over, unless its virtio-net header is refused.
pub fn receive(input: &mut Input) -> Option<Frame> {
    let sound = template(input);
    let mut bytes = [&vnet::describe(&sound)[..], &sound].concat();
    input.damage(&mut bytes);
    let (header, bytes) = bytes.split_first_chunk()?;
    let mut frame = Frame::new(bytes);
    vnet::apply(header, &mut frame).ok().map(|()| frame)
}

fn template(input: &mut Input) -> Frame {
    let [kind, variant] = input.word().to_be_bytes().map(usize::from);
    let packet = [Packet::tcp4, Packet::tcp6, Packet::udp4, Packet::udp6][variant % 4]();
    let mut payload = || -> Vec<u8> {
        let len = usize::from(input.word()).min(MAX_PAYLOAD);
        (0..len).map(|at| (at % 251) as u8).collect()
    };
    match kind % 6 {
        0 => Frame::new(input.bytes()),
        1 => Probe::parse(FLOWS[variant % FLOWS.len()], &Ports::new(Vec::new())).unwrap().frame,
        2 => packet.frame(&payload()),
        3 => packet.pending(&payload()),
        4 => packet.super_frame(&payload(), input.word()),
        _ => tunnelled(&packet.super_frame(&payload(), input.word())),
    }
}

fn tunnelled(inner: &Frame) -> Frame {
    let mut frame = Packet::udp4().frame(&[&[0; VXLAN_LEN], &inner[..]].concat());
    frame.offload = inner.offload;
    let outer_len = (frame.len() - inner.len()) as u16;
    if let Checksum::Pending { start, .. } = &mut frame.offload.checksum {
        *start += outer_len;
    }
    frame
}

/// What a port of this kind is sent for `frames`.
pub fn fit(egress: Egress, mut frames: Vec<Frame>) -> Vec<Frame> {
    let mut fitted = Vec::new();
    egress.fit(&mut frames, &mut fitted, &mut Pool::default(), &mut DropCounts::default());
    fitted
}

/// The finished frames that `frame` stands for, as a receiver would find them.
pub fn on_wire(frame: &Frame) -> Vec<Frame> {
    let mut frames = fit(Egress::PLAIN, vec![frame.clone()]);
    frames.iter_mut().for_each(|frame| frame.offload.checksum = Checksum::Unchecked);
    frames
}

/// Whether a finished frame is IP, and every checksum that it alone decides is right.
pub fn has_sound_checksums(frame: &[u8]) -> bool {
    let Some(layout) = Layout::parse(frame).ok().filter(Layout::is_ip) else { return false };
    let (header, packet) = (&frame[layout.l3..layout.l4], &frame[layout.l4..layout.end]);
    let is_ipv4 = layout.ethertype == ethertype::IPV4;
    let sums_up = |seed| checksum::add(seed, checksum::sum(packet)) == 0xffff;
    let transport = match layout.protocol {
        _ if layout.fragment != Fragment::Whole => true,
        // A routing header may put another address in the pseudo-header.
        _ if !is_ipv4 && header.len() > IPV6_LEN => true,
        protocol::UDP if read16(packet, checksum::UDP_FIELD) == 0 => true,
        protocol::TCP | protocol::UDP => sums_up(checksum::pseudo_header(frame, &layout)),
        protocol::ICMPV6 if !is_ipv4 => sums_up(checksum::pseudo_header(frame, &layout)),
        protocol::ICMP if is_ipv4 => sums_up(0),
        protocol::SCTP => packet[checksum::SCTP_FIELD..].starts_with(&checksum::sctp(packet)),
        _ => true,
    };
    transport && (!is_ipv4 || checksum::sum(header) == 0xffff)
}
