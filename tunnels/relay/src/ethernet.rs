//! The Ethernet driver, which joins a VNI to a bridge and learns which node has which host.

use std::net::{IpAddr, SocketAddr};

use vswitch_link::NodeId;
use vswitch_packet::layout::{ETHERNET_LEN, TAG_AT, UDP_LEN, ethertype, protocol, read16};
use vswitch_packet::{DropReason, Fragment, Frame, Layout, Mac};
use vswitch_services::MacTable;

use crate::addresses::{Addresses, Sighting, addressee, sender};
use crate::flood::FloodKind;
use crate::shared_lan::SharedLan;
use crate::{Application, FloodBound, Header, INITIAL_TTL, Output, Relay, Vni};

const MAX_HOSTS: usize = 16_384;
const AGEING_SECONDS: u32 = 300;

/// One VNI of one application, attached to a bridge as a port.
pub struct Segment {
    /// The application that routes its frames. With 0, the network chooses a built-in one.
    pub application: u8,
    /// Its VNI.
    pub vni: Vni,
    /// The group to which floods are sent. Without one, they go by Bounded Flood.
    pub flood_to: Option<NodeId>,
    /// The worker's name for the port.
    pub port: u32,
    /// The node behind each VLAN and MAC. This node's own ID stands for "not known to be remote".
    hosts: MacTable,
    addresses: Addresses,
    pub(crate) lan: SharedLan,
}

impl Segment {
    /// A segment that knows no hosts yet.
    pub fn new(application: u8, vni: Vni, flood_to: Option<NodeId>, port: u32) -> Segment {
        let (hosts, lan) = (MacTable::new(MAX_HOSTS, AGEING_SECONDS), SharedLan::new());
        Segment { application, vni, flood_to, port, hosts, addresses: Addresses::default(), lan }
    }

    /// Notes that a host is behind `node`.
    #[inline]
    pub fn learn(&self, vlan: u16, host: Mac, node: NodeId, now_ms: u64) {
        if !host.is_multicast() {
            self.hosts.learn(vlan, host, node.0, (now_ms / 1000) as u32);
        }
    }

    /// Forgets the hosts behind `node`.
    pub fn forget(&self, node: NodeId) {
        self.hosts.forget(|other| other == node.0);
    }

    /// Every host that has been learned, with its VLAN and node.
    pub fn hosts(&self, now_ms: u64) -> Vec<(u16, Mac, NodeId)> {
        let entries = self.hosts.entries((now_ms / 1000) as u32).into_iter();
        entries.map(|entry| (entry.segment, entry.mac, NodeId(entry.value))).collect()
    }

    /// Every IP address that has been learned.
    pub fn addresses(&self, now_ms: u64) -> impl Iterator<Item = Sighting> {
        self.addresses.all(now_ms)
    }

    /// The node for which this one stands by, if both bridge the same LAN.
    pub fn standing_by_for(&self) -> Option<NodeId> {
        self.lan.standing_by_for()
    }

    #[inline]
    fn remote(&self, vlan: u16, host: Mac, own: NodeId, now_ms: u64) -> Option<NodeId> {
        self.hosts
            .lookup(vlan, host, (now_ms / 1000) as u32)
            .map(NodeId)
            .filter(|&node| node != own)
    }
}

/// The destination, the source and the VLAN, which is 0 without a tag.
#[inline]
fn addresses(frame: &[u8]) -> Option<(Mac, Mac, u16)> {
    let (destination, source) = Mac::of_frame(frame)?;
    let vlan = match read16(frame.get(..ETHERNET_LEN)?, TAG_AT) {
        ethertype::VLAN | ethertype::QINQ => read16(frame.get(..ETHERNET_LEN + 2)?, ETHERNET_LEN),
        _ => 0,
    };
    Some((destination, source, vlan & 0x0fff))
}

fn flood_kind(frame: &[u8], layout: &Layout, destination: Mac) -> FloodKind {
    let is_icmpv6 = layout.protocol == protocol::ICMPV6 && layout.fragment == Fragment::Whole;
    if layout.ethertype == ethertype::ARP || is_icmpv6 && (133..=136).contains(&frame[layout.l4]) {
        FloodKind::Discovery
    } else if destination.is_multicast() {
        FloodKind::Group
    } else {
        FloodKind::UnknownUnicast
    }
}

impl<O: Output> Relay<'_, O> {
    /// Takes a frame that the bridge sent to `segment`'s port.
    #[inline]
    pub fn from_bridge(&mut self, segment: &Segment, frame: Frame) {
        let Some(application) = self.tables.router_of(segment) else {
            return self.discard(frame, DropReason::NoRoute);
        };
        let (Ok(layout), Some((destination, source, vlan))) =
            (Layout::parse(&frame), addresses(&frame))
        else {
            return self.discard(frame, DropReason::TruncatedEthernet);
        };
        let (own, now_ms) = (application.id, self.now_ms);
        if self.hear_beacon(segment, own, &frame, &layout) {
            return self.pool.give(frame);
        }
        if self.stands_by(segment, own) {
            return self.discard(frame, DropReason::SharedLan);
        }
        if self.is_own_link(&frame, &layout) {
            return self.discard(frame, DropReason::OverlayLoop);
        }
        let mut header = Header {
            application: application.number,
            ttl: INITIAL_TTL,
            vni: segment.vni,
            hash: layout.flow_hash(&frame),
            source: own,
            ..Header::default()
        };
        if let Some(node) = segment.remote(vlan, destination, own, now_ms) {
            if segment.application == 0 {
                self.out.demand(node, frame.len());
            }
            header.destination = node;
            return self.launch(application, header, frame);
        }

        // A remote host's frame has come from this side: there is a loop, or the host has moved.
        if segment.remote(vlan, source, own, now_ms).is_some() {
            if segment.lan.is_echo(&frame, now_ms) {
                self.suspect_loop(segment, own, &frame, &layout);
                return self.discard(frame, DropReason::SharedLan);
            }
            segment.learn(vlan, source, own, now_ms);
        }
        if application.learns_addresses
            && let Some(ip) = addressee(&frame, &layout, destination)
            && let Some(node) = segment.addresses.spend(vlan, ip, now_ms)
        {
            header.destination = node;
            return self.launch(application, header, frame);
        }
        let kind = flood_kind(&frame, &layout, destination);
        if !self.tables.flood_limit.allows(kind, frame.len(), now_ms) {
            return self.discard(frame, DropReason::FloodLimit);
        }
        if let Some(destination) = segment.flood_to.or(application.everyone) {
            return self.route(application, Header { destination, ..header }, frame, None);
        }
        let application = self.tables.ring_behind(application.number).unwrap_or(application);
        header.application = application.number;
        match application.lib.clockwise(own).next() {
            Some(_) => self.flood(application, header, FloodBound(own), frame),
            None => self.discard(frame, DropReason::NoLink),
        }
    }

    /// Whether the frame holds packets of one of this network's links, which would go round for ever.
    #[inline]
    fn is_own_link(&self, frame: &[u8], layout: &Layout) -> bool {
        if layout.protocol != protocol::UDP
            || layout.fragment == Fragment::Later
            || read16(frame, layout.l4) != self.tables.port
        {
            return false;
        }
        // A probe that got through would make the overlay look like a path for its own links.
        let payload = frame.get(layout.l4 + UDP_LEN..).unwrap_or_default();
        if vswitch_nat::is_probe_of(payload, self.tables.probe_mark()) {
            return true;
        }
        let both = layout.addresses(frame);
        let ip = match both.last_chunk::<16>() {
            Some(ip) => Some(IpAddr::from(*ip)),
            None => both.last_chunk::<4>().map(|ip| IpAddr::from(*ip)),
        };
        ip.is_some_and(|ip| {
            self.tables.has_link_to(SocketAddr::new(ip, read16(frame, layout.l4 + 2)))
        })
    }

    /// Hands a frame that has reached this node to the bridge.
    #[inline]
    pub(crate) fn deliver(&mut self, application: &Application, header: Header, frame: Frame) {
        let is_unicast = header.bound.is_none() && header.destination == application.id;
        let Some(segment) = self.tables.segment(header.application, header.vni) else {
            // Floods pass through nodes that are not on their VNI.
            self.drops.add(DropReason::OverlayForeign, is_unicast.into());
            return self.pool.give(frame);
        };
        let Some((destination, source, vlan)) = addresses(&frame) else {
            return self.discard(frame, DropReason::TruncatedEthernet);
        };
        if header.source == application.id {
            if header.rerouted {
                segment.learn(vlan, destination, application.id, self.now_ms);
            }
            return self.pool.give(frame);
        }
        segment.learn(vlan, source, header.source, self.now_ms);
        // A flood may have come by the ring, whatever routes the segment.
        if self.tables.router_of(segment).is_some_and(|router| router.learns_addresses)
            && let Some(ip) = Layout::parse(&frame).ok().and_then(|layout| sender(&frame, &layout))
        {
            let (node, at_ms) = (header.source, self.now_ms);
            segment.addresses.learn(Sighting { vlan, ip, mac: source, node, at_ms });
        }
        if !is_unicast || destination.is_multicast() {
            segment.lan.remember_flood(&frame, self.now_ms);
        }
        match (self.stands_by(segment, application.id), is_unicast) {
            (false, _) => self.out.bridge(segment.port, frame),
            // The host is reached through the other node on the LAN.
            (true, true) => self.reroute(application, header, frame),
            (true, false) => self.discard(frame, DropReason::SharedLan),
        }
    }
}
