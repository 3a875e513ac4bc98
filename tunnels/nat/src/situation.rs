//! What a node knows of its own place on the Internet.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use vswitch_link::{LinkId, NodeId};

use crate::CarryLimit;

/// Whether packets can be sent to one host at this address.
pub(crate) fn is_host(address: &SocketAddr) -> bool {
    address.port() != 0 && !address.ip().is_unspecified() && !address.ip().is_multicast()
}

/// What a node tells the far end of each link, so that the two can find a path.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Offer {
    /// The addresses of its interfaces, best first.
    pub local: Vec<SocketAddr>,
    /// Its addresses beyond any NAT, best first.
    pub public: Vec<SocketAddr>,
    /// Its address on a TURN server.
    pub turn: Option<SocketAddr>,
    /// The members that it keeps links with, so that they can carry packets for it.
    pub homes: Vec<NodeId>,
    /// A NAT or a firewall keeps out packets from those whom it has not called.
    pub hidden: bool,
    /// Its NAT gives it another port for each destination.
    pub randomizes: bool,
    /// It takes part in birthday searches.
    pub searches: bool,
}

impl Offer {
    /// The most entries in each of its lists.
    pub const MAX_ENTRIES: usize = 12;

    pub(crate) fn is_sound(&self) -> bool {
        self.local.len().max(self.public.len()).max(self.homes.len()) <= Offer::MAX_ENTRIES
            && self.local.iter().chain(&self.public).chain(&self.turn).all(is_host)
    }
}

/// A member with which this node has a link that no other member carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neighbour {
    /// Its ID.
    pub id: NodeId,
    /// The link.
    pub link: LinkId,
    /// Whether it is willing to carry packets for others.
    pub carries: bool,
}

/// All that workers need to find paths in one network. It is replaced, not changed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Situation {
    /// What to tell peers.
    pub offer: Offer,
    /// In the order of their IDs.
    pub neighbours: Vec<Neighbour>,
    /// What this node carries for them.
    pub carry_limit: Arc<CarryLimit>,
    /// If the control plane wants to hear what probes find: how often each link is timed at least.
    pub sounding: Option<Duration>,
}

impl Situation {
    #[inline]
    pub(crate) fn link_to(&self, member: NodeId) -> Option<LinkId> {
        let index = self.neighbours.binary_search_by_key(&member, |it| it.id).ok()?;
        Some(self.neighbours[index].link)
    }
}
