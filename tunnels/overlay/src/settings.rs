//! What an operator, or an outside control plane, sets on one node.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};
use vswitch_link::NodeId;

use crate::Contact;

/// The most locators that a node has in one application.
pub const MAX_LOCATORS: usize = 8;

/// The shape of a node's own part of the ring. Nodes need not agree on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Tuning {
    /// Symphony's `s`.
    pub successors: usize,
    /// Symphony's `k`: the long links that it makes, and that it accepts. Without it, log2 of the
    /// number of members, rounded up.
    pub long_links: Option<usize>,
    /// Bytes a second to one node that bring an on-demand link. Zero turns those off.
    pub demand_up: u64,
    /// Bytes a second that keep one.
    pub demand_down: u64,
    /// Seconds below that rate after which it goes.
    pub demand_idle: u64,
    /// Floods of each kind that may start here in a second.
    pub flood_rate: u32,
    /// Whether the flows to a busy neighbour are spread over several workers.
    pub lanes: bool,
}

impl Default for Tuning {
    fn default() -> Tuning {
        Tuning {
            successors: 2,
            long_links: None,
            demand_up: 1_000_000,
            demand_down: 10_000,
            demand_idle: 60,
            flood_rate: 10_000,
            lanes: true,
        }
    }
}

/// An address, with its share of the flows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Weighted<A> {
    /// The address.
    pub address: A,
    /// Its share, beside the node's other addresses. Not zero.
    pub weight: u8,
}

/// What ovstack's operations have set for one application. The ring's own, number 0, has only
/// `locators`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Plan {
    /// This node's ID in the application, if it is not the one in its certificate.
    pub id: Option<NodeId>,
    /// This node's own locators.
    pub locators: Vec<Weighted<IpAddr>>,
    /// The adjacent nodes' locators.
    pub nodes: BTreeMap<NodeId, Vec<Weighted<SocketAddr>>>,
    /// Destinations with their next hops.
    pub routes: BTreeSet<(NodeId, NodeId)>,
    /// The first IDs of ranges, each with its next hop.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub ranges: BTreeMap<NodeId, NodeId>,
}

/// What others must know to call a node, besides its contacts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Reach {
    /// A NAT or a firewall keeps out those whom it has not called.
    pub hidden: bool,
    /// It carries no packets for others.
    pub refuses: bool,
    /// Its address on a TURN server.
    pub turn: Option<SocketAddr>,
}

/// Everything that is set on a node from outside.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Settings {
    /// Its part of the ring.
    pub tuning: Tuning,
    /// Its applications, by number.
    pub plans: BTreeMap<u8, Plan>,
    /// Where others may find it, best first.
    pub contacts: Vec<Contact>,
    /// What stands in their way.
    pub reach: Reach,
    /// The UDP port of its links.
    pub port: u16,
    /// How many workers run its links.
    pub workers: usize,
    /// What it is as a PoP, if it is one.
    pub pop: Option<vswitch_tunnelless::Card>,
}
