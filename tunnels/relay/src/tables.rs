//! Everything that workers need to forward for one network.

use std::net::SocketAddr;
use std::sync::Arc;

use vswitch_link::NodeId;

use crate::{FloodLimit, Lib, Rib, Segment, Vni};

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
}

/// A network's forwarding state. It is replaced, not changed.
#[derive(Clone)]
pub struct Tables {
    /// Sorted by number.
    pub applications: Vec<Arc<Application>>,
    /// Sorted by application and VNI.
    pub segments: Vec<Arc<Segment>>,
    /// Limits the floods that start here.
    pub flood_limit: Arc<FloodLimit>,
    /// The UDP port of this node's links.
    pub port: u16,
    /// Tells this network's beacons from those of another on the same LAN.
    pub network_tag: u64,
}

impl Tables {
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

    #[inline]
    pub(crate) fn segment(&self, application: u8, vni: Vni) -> Option<&Segment> {
        let key = |segment: &Arc<Segment>| (segment.application, segment.vni);
        Some(&self.segments[self.segments.binary_search_by_key(&(application, vni), key).ok()?])
    }

    pub(crate) fn has_link_to(&self, address: SocketAddr) -> bool {
        let mut locators =
            self.applications.iter().flat_map(|application| application.lib.locators());
        locators.any(|(_, locator)| locator.address == address)
    }
}
