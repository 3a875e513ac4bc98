//! Which flows go by which PoPs: the paper's ONRP.

use std::fmt::{self, Display};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use vswitch_link::NodeId;

use crate::{Card, Directory, Family};

/// The most PoPs in a path.
pub const MAX_PATH: usize = 255;
/// The most policies that start at one PoP. Each may need two labels of a leg at once.
pub const MAX_POLICIES: usize = 30_000;

/// The flows that a policy is for. What is absent is a wildcard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Selector {
    /// The source and the destination, of one family. A prefix of no bits is all of its PoP's LAN.
    pub subnets: [IpNet; 2],
    /// TCP's number or UDP's.
    pub protocol: Option<u8>,
    /// The source port and the destination port.
    pub ports: [Option<u16>; 2],
}

/// What the best path has most or least of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[expect(missing_docs, reason = "each is one of the `Figures`")]
pub enum Metric {
    Delay,
    Jitter,
    Loss,
    Throughput,
}

/// How a policy's path is found.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Route {
    /// It is these PoPs, of which the first is the one that keeps the policy.
    Fixed(Vec<NodeId>),
    /// It is the best to this PoP.
    Auto(NodeId, Metric),
}

/// A routing policy.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Policy {
    /// Its flows.
    pub selector: Selector,
    /// The highest wins. Among equals, the more specific does.
    pub priority: u16,
    /// Its path.
    pub route: Route,
}

/// A path, for one family.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Way {
    /// Its PoPs, from the first to the last.
    pub pops: Vec<NodeId>,
    /// The family.
    pub family: Family,
}

/// Why a policy or a path cannot be.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The member with this name has not said that it is a PoP.
    NoPop(String),
    /// Anything else.
    Other(String),
}

impl Display for Fault {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Fault::NoPop(name) => write!(out, "{name} is not a PoP; use `vswitch pop add` there"),
            Fault::Other(reason) => out.write_str(reason),
        }
    }
}

impl Way {
    /// Its last PoP.
    pub fn last(&self) -> NodeId {
        self.pops.last().copied().unwrap_or_default()
    }

    /// Each PoP's card, if traffic can be steered through them all.
    pub fn cards<'a>(&self, directory: &'a dyn Directory) -> Result<Vec<&'a Card>, Fault> {
        let (Way { pops, family }, count) = (self, self.pops.len());
        if !(2..=MAX_PATH).contains(&count) {
            return Err(Fault::Other(format!("a path has 2 to {MAX_PATH} PoPs, not {count}")));
        }
        let card = |(place, &pop): (usize, &NodeId)| {
            let fault = |what: &str| Fault::Other(format!("{} {what}", directory.name(pop)));
            match directory.card(pop) {
                _ if pops[..place].contains(&pop) => Err(fault("is in the path twice")),
                Some(card) if card.addresses_in(*family).next().is_some() => Ok(card),
                Some(_) => Err(fault(&format!("has no {family} address for steered traffic"))),
                None => Err(Fault::NoPop(directory.name(pop))),
            }
        };
        pops.iter().enumerate().map(card).collect()
    }
}

impl Policy {
    /// That of its flows.
    pub fn family(&self) -> Family {
        Family::of(self.selector.subnets[0].addr())
    }

    /// The PoP at which it ends.
    pub fn last(&self) -> NodeId {
        match &self.route {
            Route::Fixed(pops) => pops.last().copied().unwrap_or_default(),
            Route::Auto(last, _) => *last,
        }
    }

    /// Its path if that is fixed, or else the shortest that it might take from `first`.
    pub fn plainest_way(&self, first: NodeId) -> Way {
        let pops = match &self.route {
            Route::Fixed(pops) => pops.clone(),
            Route::Auto(last, _) => vec![first, *last],
        };
        Way { pops, family: self.family() }
    }

    /// The subnets that its source and its destination stand for, if it can be carried out.
    pub fn check(
        &self,
        first: NodeId,
        directory: &dyn Directory,
    ) -> Result<[Vec<IpNet>; 2], Fault> {
        let cards = self.plainest_way(first).cards(directory)?;
        let parts = |wanted: IpNet, (pop, card): (NodeId, &Card), [end, place]: [&str; 2]| {
            Some(card.parts(wanted)).filter(|parts| !parts.is_empty()).ok_or_else(|| {
                let own: Vec<_> = card.subnets.iter().map(IpNet::to_string).collect();
                Fault::Other(format!(
                    "the {end} {wanted} does not belong to {}, the {place} PoP, whose subnets are: {}",
                    directory.name(pop),
                    if own.is_empty() { "none".to_owned() } else { own.join(", ") }
                ))
            })
        };
        let [source, destination] = self.selector.subnets;
        Ok([
            parts(source, (first, cards[0]), ["source", "first"])?,
            parts(destination, (self.last(), cards[cards.len() - 1]), ["destination", "last"])?,
        ])
    }

    /// Of two that match, the greater wins. Longer prefixes count before ports, and those before the
    /// protocol, as the paper's Tables I and IV have it.
    pub(crate) fn precedence(&self) -> (u16, u16, u8, bool) {
        let Selector { subnets, protocol, ports } = self.selector;
        let bits = subnets.iter().map(|subnet| u16::from(subnet.prefix_len())).sum();
        (self.priority, bits, ports.iter().flatten().count() as u8, protocol.is_some())
    }
}
