//! Making this node a PoP, and its schedules of measurements.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use vswitch_api::policy::{PathDel, PathMeasure};
use vswitch_api::pop::{PopAdd, PopDel, PopSet};
use vswitch_api::{Error, Kind};
use vswitch_link::NodeId;
use vswitch_overlay::membership::Roster;
use vswitch_tunnelless::{
    Card, Directory, Family, Fault, MAX_ADDRESSES, MAX_PATH, Schedule, Terms, Way,
};

use super::overlay::cut;
use super::{Draft, check_room, within};
use crate::config::{PopSettings, PortKind};

const FLOW_TIMEOUT: u64 = 120;
const MAX_SCHEDULES: usize = 128;
/// The longest that a measurement's probes may take to send.
const MAX_TIMING_MS: u64 = 60_000;

/// The members, with this node's card as a draft has it.
pub struct Drafted<'a> {
    pub own: NodeId,
    card: Option<&'a Card>,
    roster: &'a Roster,
}

impl Directory for Drafted<'_> {
    fn card(&self, node: NodeId) -> Option<&Card> {
        if node == self.own { self.card } else { self.roster.card(node) }
    }

    fn pops(&self) -> Vec<NodeId> {
        let others = self.roster.pops().into_iter().filter(|&pop| pop != self.own);
        others.chain(self.card.map(|_| self.own)).collect()
    }

    fn name(&self, node: NodeId) -> String {
        self.roster.name(node)
    }
}

/// Reads a subnet, or one host's address.
pub fn subnet(name: &str, text: &str) -> Result<IpNet, Error> {
    let wrong = |why: String| Kind::Invalid.because(format!("{name}: {why}"));
    match text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)) {
        Ok(subnet) if subnet == subnet.trunc() => Ok(subnet),
        Ok(subnet) => {
            Err(wrong(format!("{subnet} has host bits set; the subnet is {}", subnet.trunc())))
        }
        Err(_) => Err(wrong(format!("{:?} is not a subnet such as 172.16.1.0/24", cut(text)))),
    }
}

fn check_pop(PopSettings { card, gateways, flow_timeout, .. }: &PopSettings) -> Result<(), Error> {
    let refuse = |why: String| Err(Kind::Invalid.because(why));
    within("the number of addresses", card.addresses.len(), 1..=MAX_ADDRESSES)?;
    within("the number of subnets", card.subnets.len(), 0..=MAX_ADDRESSES)?;
    within("the number of gateways", gateways.len(), 1..=2)?;
    within("flow_timeout", *flow_timeout, 2..=86_400)?;
    let all: Vec<_> = card.addresses.iter().chain(gateways).collect();
    for (place, &&ip) in all.iter().enumerate() {
        let is_edge = |it: &IpNet| {
            ip.is_ipv4() && it.prefix_len() < 31 && [it.network(), it.broadcast()].contains(&ip)
        };
        if ip.is_unspecified()
            || ip.is_multicast()
            || ip.is_loopback()
            || ip.to_canonical() != ip
            || card.subnets.iter().any(is_edge)
        {
            return refuse(format!("{ip} cannot be the address of a PoP or a gateway"));
        }
        if all[..place].contains(&&ip) {
            return refuse(format!("{ip} is given twice among the addresses and gateways"));
        }
    }
    for family in [Family::V4, Family::V6] {
        let has_address = card.addresses_in(family).next().is_some();
        let subnet = card.subnets.iter().find(|it| family.any().contains(*it));
        match (has_address, gateways.iter().filter(|&&ip| Family::of(ip) == family).count(), subnet)
        {
            (true, 1, _) | (false, 0, None) => {}
            (true, ..) => return refuse(format!("an {family} address needs one {family} gateway")),
            (false, 0, Some(subnet)) => {
                return refuse(format!("the subnet {subnet} needs an {family} address"));
            }
            (false, ..) => return refuse(format!("an {family} gateway needs an {family} address")),
        }
    }
    match card.subnets.iter().find(|subnet| subnet.prefix_len() == 0) {
        Some(subnet) => refuse(format!("the subnet {subnet} is no LAN")),
        None => Ok(()),
    }
}

/// How a path is to be measured.
fn terms(request: &PathMeasure) -> Result<Terms, Error> {
    let count = within("count", request.count.unwrap_or(Terms::USUAL.count), 1..=10_000)?;
    let interval_ms = request.interval.unwrap_or(Terms::USUAL.interval_ms);
    within("interval, for that count,", interval_ms, 1..=MAX_TIMING_MS / count as u64)?;
    let ceiling = match (request.throughput, request.max_rate) {
        (true, Some(rate)) => Some(1_000_000 * within("max_rate", rate, 1..=100_000)?),
        (true, None) => Some(Terms::CEILING),
        (false, Some(_)) => {
            return Err(Kind::Invalid.because("max_rate applies only with throughput"));
        }
        (false, None) => None,
    };
    Ok(Terms { count, interval_ms, ceiling })
}

impl Draft<'_> {
    pub(super) fn directory(&self, network: &str) -> Result<Drafted<'_>, Error> {
        let (overlay, pop) =
            (&self.nodes.get(network)?.overlay, &self.config.network(network)?.pop);
        Ok(Drafted {
            own: overlay.id(),
            card: pop.as_ref().map(|pop| &pop.card),
            roster: overlay.roster(),
        })
    }

    pub(super) fn pop(&self, network: &str) -> Result<&PopSettings, Error> {
        let directory = self.directory(network)?;
        let missing = || Kind::NotFound.because(Fault::NoPop(directory.name(directory.own)));
        self.config.network(network)?.pop.as_ref().ok_or_else(missing)
    }

    /// A member may have become a PoP a moment ago, which its fault is noted for.
    pub(super) fn refusal(&self, fault: Fault) -> Error {
        self.may_be_early.set(matches!(fault, Fault::NoPop(_)));
        Kind::Invalid.because(fault)
    }

    pub(super) fn add_pop(&mut self, request: PopAdd) -> Result<(), Error> {
        let PopAdd { network, bridge, uplink, address, gateway, subnet, flow_timeout } = request;
        if self.config.network(&network)?.pop.is_some() {
            let taken = format!(
                "this node is a PoP of {network} already; change that with `vswitch pop set`"
            );
            return Err(Kind::Exists.because(taken));
        }
        let (card, gateways, schedules) = Default::default();
        let blank =
            PopSettings { bridge, uplink, card, gateways, flow_timeout: FLOW_TIMEOUT, schedules };
        self.config.network_mut(&network)?.pop = Some(blank);
        let (address, gateway, subnet) = (Some(address), Some(gateway), Some(subnet));
        self.set_pop(PopSet {
            network,
            address,
            gateway,
            subnet,
            flow_timeout,
            ..PopSet::default()
        })
    }

    pub(super) fn set_pop(&mut self, request: PopSet) -> Result<(), Error> {
        let PopSet { network, bridge, uplink, address, gateway, subnet: texts, flow_timeout } =
            request;
        let old = self.pop(&network)?.clone();
        let subnets =
            texts.map(|all| all.iter().map(|text| subnet("subnet", text)).collect()).transpose()?;
        let new = PopSettings {
            bridge: bridge.unwrap_or(old.bridge),
            uplink: uplink.unwrap_or(old.uplink),
            card: Card {
                addresses: address.unwrap_or(old.card.addresses),
                subnets: subnets.unwrap_or(old.card.subnets),
            },
            gateways: gateway.unwrap_or(old.gateways),
            flow_timeout: flow_timeout.unwrap_or(old.flow_timeout),
            schedules: old.schedules,
        };
        check_pop(&new)?;
        let PopSettings { bridge, uplink, card, .. } = &new;
        if let PortKind::Host { .. } | PortKind::Overlay(_) =
            self.config.bridge(bridge)?.port(uplink)?.kind
        {
            return Err(
                Kind::Invalid.because(format!("the port {uplink} does not lead to a router"))
            );
        }
        let has_uplink = |it: &&Arc<crate::config::Network>| {
            it.name != network && it.pop.as_ref().is_some_and(|it| it.uplink == *uplink)
        };
        if let Some(other) = self.config.networks.values().find(has_uplink) {
            return Err(
                Kind::Exists.because(format!("{uplink} is the uplink of a PoP of {}", other.name))
            );
        }
        let overlay = &self.nodes.get(&network)?.overlay;
        if let Some((ip, other)) = overlay.roster().rival_pop(overlay.id(), card) {
            return Err(Kind::Exists
                .because(format!("{ip} is an address of the PoP {}", other.admission.name)));
        }
        self.config.network_mut(&network)?.pop = Some(new);
        Ok(())
    }

    pub(super) fn delete_pop(&mut self, PopDel { network, force }: &PopDel) -> Result<(), Error> {
        self.pop(network)?;
        let config = self.config.network_mut(network)?;
        if let (count @ 1.., false) = (config.policies.all().len(), force) {
            let why =
                format!("{count} policies start at this PoP; delete them first, or use --force");
            return Err(Kind::Refused.because(why));
        }
        config.pop = None;
        self.delete_all_policies(network)
    }

    /// Refuses a draft that leaves a PoP without its uplink.
    pub(super) fn check_uplinks(&self) -> Result<(), Error> {
        let pops =
            self.config.networks.values().filter_map(|it| Some((&it.name, it.pop.as_ref()?)));
        for (network, PopSettings { bridge, uplink, .. }) in pops {
            if self.config.bridges.get(bridge).is_none_or(|it| !it.ports.contains_key(uplink)) {
                return Err(Kind::Refused.because(format!(
                    "{uplink} of {bridge} is the uplink of a PoP; first use `vswitch pop del {network}`"
                )));
            }
        }
        Ok(())
    }

    /// The members that a path names.
    pub(super) fn members(&self, network: &str, path: &[String]) -> Result<Vec<NodeId>, Error> {
        let node = self.nodes.get(network)?;
        within("the number of PoPs in a path", path.len(), 2..=MAX_PATH)?;
        path.iter().map(|name| Ok(node.member(name)?.id)).collect()
    }

    fn family(&self, network: &str, is_ipv6: bool) -> Result<Family, Error> {
        let has_ipv4 = self.pop(network)?.card.addresses_in(Family::V4).next().is_some();
        Ok(if has_ipv4 && !is_ipv6 { Family::V4 } else { Family::V6 })
    }

    /// The path that is to be measured. It gets a schedule if the request has one.
    pub fn plan_measurement(&mut self, request: &PathMeasure) -> Result<(Way, Terms), Error> {
        let (PathMeasure { network, path, ipv6, every, .. }, terms) = (request, terms(request)?);
        let way = Way { pops: self.members(network, path)?, family: self.family(network, *ipv6)? };
        way.cards(&self.directory(network)?).map_err(|fault| self.refusal(fault))?;
        if let (Some(every), Some(pop)) = (every, &mut self.config.network_mut(network)?.pop) {
            let every_seconds =
                within("every", *every, if request.throughput { 10 } else { 1 }..=604_800)?;
            pop.schedules.retain(|schedule| schedule.way != way);
            check_room("paths with a schedule", pop.schedules.len(), MAX_SCHEDULES)?;
            pop.schedules.push(Schedule { way: way.clone(), terms, every_seconds });
        }
        Ok((way, terms))
    }

    /// A PoP of the path may have left the network, so it is matched by name.
    pub(super) fn delete_schedule(
        &mut self,
        PathDel { network, path, ipv6 }: &PathDel,
    ) -> Result<(), Error> {
        let (node, family, mut pop) =
            (self.nodes.get(network)?, self.family(network, *ipv6)?, self.pop(network)?.clone());
        let is_it = |Schedule { way, .. }: &mut Schedule| {
            let is_named = |(&pop, name): (&NodeId, &String)| {
                node.name_of(pop) == *name || node.resolve(name) == Ok(pop)
            };
            way.family == family
                && way.pops.len() == path.len()
                && way.pops.iter().zip(path).all(is_named)
        };
        if pop.schedules.extract_if(.., is_it).count() == 0 {
            return Err(Kind::NotFound
                .because("that path has no schedule; `vswitch path list` shows those that do"));
        }
        self.config.network_mut(network)?.pop = Some(pop);
        Ok(())
    }
}
