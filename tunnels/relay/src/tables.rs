//! Everything that workers need to forward for one network.

use std::net::SocketAddr;
use std::ops::RangeFrom;
use std::sync::Arc;

use vswitch_link::NodeId;

use crate::{FloodLimit, Lib, Rib, Segment, Shaping, Vni};

/// The numbers of the control planes that are built in, besides the ring's 0. They share the ring's
/// IDs and segments, and hand it the frames that they have no route for.
pub const BUILT_IN: RangeFrom<u8> = 240..;

/// One of the overlays that share a network's links.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Application {
    /// The number in its frames' headers.
    pub number: u8,
    /// This node's ID in it.
    pub id: NodeId,
    /// Its routes.
    pub rib: Rib,
    /// Its adjacent nodes.
    pub lib: Lib,
    /// The group that reaches every node, if floods are not to go by Bounded Flood.
    pub everyone: Option<NodeId>,
    /// Whether its frames teach IP addresses as well as MACs.
    pub learns_addresses: bool,
}

/// Which built-in application routes each of the ring's segments.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Choice {
    /// That of any VNI which is not listed.
    pub usual: u8,
    /// Sorted by VNI.
    pub exceptions: Vec<(Vni, u8)>,
}

impl Choice {
    /// The application for a VNI.
    #[inline]
    pub fn of(&self, vni: Vni) -> u8 {
        let index = self.exceptions.binary_search_by_key(&vni, |exception| exception.0);
        index.map_or(self.usual, |index| self.exceptions[index].1)
    }
}

/// A network's forwarding state. It is replaced, not changed.
#[derive(Clone)]
pub struct Tables {
    /// Sorted by number.
    pub applications: Vec<Arc<Application>>,
    /// Among the built-in ones.
    pub choice: Choice,
    /// Sorted by application and VNI.
    pub segments: Vec<Arc<Segment>>,
    /// Limits the floods that start here.
    pub flood_limit: Arc<FloodLimit>,
    /// Limits and delays every link, if the network says so.
    pub shaping: Option<Arc<Shaping>>,
    /// The UDP port of this node's links.
    pub port: u16,
    /// Tells this network's beacons from those of another on the same LAN.
    pub network_tag: u64,
}

impl Tables {
    /// Tables with these segments and no routes.
    pub fn new(segments: Vec<Arc<Segment>>, flood_limit: Arc<FloodLimit>, port: u16) -> Tables {
        let (applications, choice, shaping, network_tag) = Default::default();
        Tables { applications, choice, segments, flood_limit, shaping, port, network_tag }
    }

    /// What tells this network's path probes from those of another.
    #[inline]
    pub fn probe_mark(&self) -> vswitch_nat::Mark {
        ((self.network_tag >> 32) as u32).to_be_bytes()
    }

    /// The application with this number.
    #[inline]
    pub fn application(&self, number: u8) -> Option<&Application> {
        let index = self.applications.binary_search_by_key(&number, |other| other.number).ok()?;
        Some(&self.applications[index])
    }

    /// The application that routes a segment's frames.
    #[inline]
    pub(crate) fn router_of(&self, segment: &Segment) -> Option<&Application> {
        self.application(match segment.application {
            0 => self.choice.of(segment.vni),
            own => own,
        })
    }

    /// The ring, if it stands behind the application with this number.
    #[inline]
    pub(crate) fn ring_behind(&self, number: u8) -> Option<&Application> {
        self.application(0).filter(|_| BUILT_IN.contains(&number))
    }

    #[inline]
    pub(crate) fn segment(&self, application: u8, vni: Vni) -> Option<&Segment> {
        let application = if BUILT_IN.contains(&application) { 0 } else { application };
        let key = |segment: &Arc<Segment>| (segment.application, segment.vni);
        Some(&self.segments[self.segments.binary_search_by_key(&(application, vni), key).ok()?])
    }

    pub(crate) fn has_link_to(&self, address: SocketAddr) -> bool {
        let mut locators =
            self.applications.iter().flat_map(|application| application.lib.locators());
        locators.any(|(_, locator)| locator.address == address)
    }
}
