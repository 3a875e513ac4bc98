//! What a PoP is, to itself and to the others.

use std::fmt::{self, Display};
use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use vswitch_link::NodeId;
use vswitch_packet::Mac;

use crate::shared_map::SharedMap;

/// The most addresses that a PoP has, and the most subnets.
pub const MAX_ADDRESSES: usize = 16;

/// A version of IP. A packet keeps its own, since it keeps its length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Family {
    /// IPv4.
    #[serde(rename = "ipv4")]
    V4,
    /// IPv6.
    #[serde(rename = "ipv6")]
    V6,
}

impl Family {
    /// That of an address.
    #[inline]
    pub fn of(ip: IpAddr) -> Family {
        if ip.is_ipv4() { Family::V4 } else { Family::V6 }
    }

    /// The subnet that has all its addresses.
    pub fn any(self) -> IpNet {
        match self {
            Family::V4 => IpNet::V4(Default::default()),
            Family::V6 => IpNet::V6(Default::default()),
        }
    }
}

impl Display for Family {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(if *self == Family::V4 { "IPv4" } else { "IPv6" })
    }
}

/// What a PoP tells every member.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Card {
    /// Its own addresses, for steered traffic.
    pub addresses: Vec<IpAddr>,
    /// Those of the hosts on its LAN.
    pub subnets: Vec<IpNet>,
}

impl Card {
    /// Whether it keeps to the limits.
    pub fn is_sound(&self) -> bool {
        self.addresses.len() <= MAX_ADDRESSES
            && self.subnets.len() <= MAX_ADDRESSES
            && self.addresses.iter().all(|ip| ip.to_canonical() == *ip)
    }

    /// Its addresses of one family.
    pub fn addresses_in(&self, family: Family) -> impl Iterator<Item = IpAddr> {
        self.addresses.iter().copied().filter(move |&ip| Family::of(ip) == family)
    }

    /// Whether a host with this address is on its LAN.
    pub fn serves(&self, ip: IpAddr) -> bool {
        self.subnets.iter().any(|subnet| subnet.contains(&ip))
    }

    /// What a policy's subnet stands for here: all the LAN if it is the wildcard, or else itself if
    /// it is a part of that.
    pub fn parts(&self, wanted: IpNet) -> Vec<IpNet> {
        match wanted.prefix_len() {
            0 => self.subnets.iter().copied().filter(|subnet| wanted.contains(subnet)).collect(),
            _ => {
                Vec::from_iter(self.subnets.iter().any(|it| it.contains(&wanted)).then_some(wanted))
            }
        }
    }
}

/// Which PoPs have each address. A clone shares what it has not changed.
#[derive(Clone, Default)]
pub struct AddressBook(SharedMap<IpAddr, Vec<NodeId>>);

impl AddressBook {
    /// Notes that a node has the second card in place of the first.
    pub fn replace(&mut self, node: NodeId, old: Option<&Card>, new: Option<&Card>) {
        for &ip in
            old.into_iter().chain(new).filter(|_| old != new).flat_map(|card| &card.addresses)
        {
            let mut holders = self.0.set(ip, None).unwrap_or_default();
            holders.retain(|&other| other != node);
            holders.extend(new.filter(|new| new.addresses.contains(&ip)).map(|_| node));
            self.0.set(ip, Some(holders).filter(|holders| !holders.is_empty()));
        }
    }

    /// An address of `card` that a PoP other than `own` has, with that PoP.
    pub fn rival(&self, own: NodeId, card: &Card) -> Option<(IpAddr, NodeId)> {
        card.addresses
            .iter()
            .find_map(|ip| Some((*ip, *self.0.get(ip)?.iter().find(|&&pop| pop != own)?)))
    }
}

/// A PoP's own settings.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Site {
    /// Its addresses and subnets.
    pub card: Card,
    /// The MAC of those addresses.
    pub mac: Mac,
    /// The ISP's router, once for each family.
    pub gateways: Vec<IpAddr>,
    /// The UDP port of the network's own links. Their packets are never steered, since steering
    /// waits for them.
    pub link_port: u16,
    /// The longest that the ONAT entry of an idle flow lasts.
    pub lifetime_ms: u64,
}

/// The members of a network.
pub trait Directory {
    /// A member's card, if it is a PoP.
    fn card(&self, node: NodeId) -> Option<&Card>;
    /// All that are.
    fn pops(&self) -> Vec<NodeId>;
    /// What a node is called.
    fn name(&self, node: NodeId) -> String;
}
