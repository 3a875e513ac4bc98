//! ICMP that is addressed to a PoP: echoes, and errors about steered packets.

use vswitch_packet::checksum::{self, add, sum};
use vswitch_packet::layout::{ETHERNET_LEN, IPV6_LEN, ethertype, protocol, read16, write16};
use vswitch_packet::{Fragment, Frame, Layout, Mac};

use crate::{Family, Flow, Ip};

/// An error's own header, which the quoted packet follows.
const HEADER_LEN: usize = 8;
/// RFC 4443 allows no more, and RFC 1812 less.
pub const MAX_ERROR_LEN: usize = 1280;

/// What an ICMP message is to a PoP.
#[derive(Debug, PartialEq, Eq)]
pub enum Kind {
    EchoRequest,
    Error,
}

/// The sum that a message's checksum covers, which is all ones if that is right.
fn total(frame: &[u8], layout: &Layout) -> u16 {
    let is_v6 = layout.ethertype == ethertype::IPV6;
    add(
        if is_v6 { checksum::pseudo_header(frame, layout) } else { 0 },
        sum(&frame[layout.l4..layout.end]),
    )
}

fn reseal(frame: &mut [u8], layout: &Layout) {
    write16(frame, layout.l4 + 2, 0);
    write16(frame, layout.l4 + 2, !total(frame, layout));
}

/// The kind of a message that is whole and undamaged.
pub fn kind(frame: &[u8], layout: &Layout) -> Option<Kind> {
    let is_whole = layout.fragment == Fragment::Whole && layout.l4 + HEADER_LEN <= layout.end;
    let kind = match (layout.ethertype, layout.protocol, frame.get(layout.l4).filter(|_| is_whole)?)
    {
        (ethertype::IPV4, protocol::ICMP, 8) | (ethertype::IPV6, protocol::ICMPV6, 128) => {
            Kind::EchoRequest
        }
        (ethertype::IPV4, protocol::ICMP, 3 | 11 | 12)
        | (ethertype::IPV6, protocol::ICMPV6, 1..=4) => Kind::Error,
        _ => return None,
    };
    (total(frame, layout) == 0xffff).then_some(kind)
}

/// Changes the addresses of a message, and mends its checksums.
fn readdress(frame: &mut Frame, layout: &Layout, flow: Flow, macs: [Mac; 2]) {
    flow.stamp(frame, &Layout { fragment: Fragment::Later, ..*layout }, macs);
    reseal(frame, layout);
}

/// Turns an echo request into its reply.
pub fn answer_echo(frame: &mut Frame, layout: &Layout) {
    let (Some([from, to]), Some((own, other))) = (Ip::ends(frame, layout), Mac::of_frame(frame))
    else {
        return;
    };
    frame[layout.l4] = if from.family() == Family::V4 { 0 } else { 129 };
    layout.set_ttl(frame, 64);
    readdress(
        frame,
        layout,
        Flow { protocol: 0, addresses: [to, from], ports: [0; 2] },
        [own, other],
    );
}

/// An error, with the packet that it quotes.
pub struct Complaint {
    frame: Frame,
    layout: Layout,
    /// Made up to its stated length.
    quote: Frame,
    quote_layout: Layout,
    pub flow: Flow,
}

fn framed(packet: &[u8]) -> Option<Frame> {
    let kind = if packet.first()? >> 4 == 6 { ethertype::IPV6 } else { ethertype::IPV4 };
    Some(Frame::new(&[&[0; 12][..], &kind.to_be_bytes(), packet].concat()))
}

impl Complaint {
    /// Reads an IP packet that is an error about a TCP or UDP packet.
    pub fn parse(packet: &[u8]) -> Option<Complaint> {
        let frame = framed(packet).filter(|_| packet.len() <= MAX_ERROR_LEN)?;
        let layout =
            Layout::parse(&frame).ok().filter(|it| kind(&frame, it) == Some(Kind::Error))?;
        let quoted = &frame[layout.l4 + HEADER_LEN..layout.end];
        let mut quote =
            framed(quoted).filter(|it| it[12..14] == frame[12..14] && quoted.len() >= 6)?;
        let stated = match layout.ethertype {
            ethertype::IPV4 => usize::from(read16(quoted, 2)),
            _ => usize::from(read16(quoted, 4)) + IPV6_LEN,
        };
        // A quote may end after the ports. This filling gives a TCP header its least length.
        quote.append(&vec![0x50; stated.saturating_sub(quoted.len())]);
        let quote_layout =
            Layout::parse(&quote).ok().filter(|it| it.l4 + 4 <= ETHERNET_LEN + quoted.len())?;
        let flow = Flow::of(&quote, &quote_layout)?;
        Some(Complaint { frame, layout, quote, quote_layout, flow })
    }

    /// The error as its router would have sent it about a packet of `flow`, to that one's source.
    pub fn translate(mut self, flow: Flow, macs: [Mac; 2]) -> Option<Frame> {
        let [router, _] =
            Ip::ends(&self.frame, &self.layout).filter(|_| flow.family() == self.flow.family())?;
        flow.stamp(&mut self.quote, &self.quote_layout, macs);
        let quoted = &mut self.frame[self.layout.l4 + HEADER_LEN..self.layout.end];
        quoted.copy_from_slice(&self.quote[ETHERNET_LEN..][..quoted.len()]);
        let outer = Flow { addresses: [router, flow.addresses[0]], ..flow };
        readdress(&mut self.frame, &self.layout, outer, macs);
        Some(self.frame)
    }
}
