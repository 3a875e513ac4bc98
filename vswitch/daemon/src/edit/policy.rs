//! Changing the policies that start at this PoP.

use std::sync::Arc;

use ipnet::IpNet;
use vswitch_api::policy::{self as api, PolicyAdd, PolicyAdded, PolicyDel, PolicySet, Protocol};
use vswitch_api::{Error, Kind};
use vswitch_link::NodeId;
use vswitch_packet::layout::protocol;
use vswitch_tunnelless::{Directory, Family, MAX_POLICIES, Metric, Policy, Route, Selector};

use super::overlay::cut;
use super::pop::subnet;
use super::{Draft, check_room};
use crate::config::record_policy;

const AUTO: &str = "auto";

/// A source or a destination, unless it is the wildcard of no family.
fn end(name: &str, text: &str) -> Result<Option<IpNet>, Error> {
    if matches!(text, "any" | "*") { Ok(None) } else { subnet(name, text).map(Some) }
}

fn metric(metric: api::Metric) -> Metric {
    match metric {
        api::Metric::Delay => Metric::Delay,
        api::Metric::Jitter => Metric::Jitter,
        api::Metric::Loss => Metric::Loss,
        api::Metric::Throughput => Metric::Throughput,
    }
}

/// `old`, with the fields that are given. A wildcard takes the other end's family.
fn selector(old: Selector, request: &PolicySet) -> Result<Selector, Error> {
    let given = |name, text: &Option<String>, old: IpNet| match text {
        Some(text) => end(name, text),
        None => Ok(Some(old).filter(|old| old.prefix_len() > 0)),
    };
    let ends =
        [given("src", &request.src, old.subnets[0])?, given("dst", &request.dst, old.subnets[1])?];
    let family = Family::of(ends[0].or(ends[1]).unwrap_or(old.subnets[0]).addr());
    let subnets @ [source, destination] = ends.map(|end| end.unwrap_or(family.any()));
    if !family.any().contains(&destination) {
        return Err(Kind::Invalid
            .because(format!("src {source} and dst {destination} are not of one version of IP")));
    }
    let port = |given: Option<u16>, old| given.map_or(old, |port| (port != 0).then_some(port));
    let protocol = request.proto.map_or(old.protocol, |proto| match proto {
        Protocol::Any => None,
        Protocol::Tcp => Some(protocol::TCP),
        Protocol::Udp => Some(protocol::UDP),
    });
    Ok(Selector {
        subnets,
        protocol,
        ports: [port(request.sport, old.ports[0]), port(request.dport, old.ports[1])],
    })
}

impl Draft<'_> {
    /// The PoPs that have all of a subnet on their LANs.
    fn owners(&self, network: &str, subnet: IpNet) -> Result<Vec<NodeId>, Error> {
        let directory = self.directory(network)?;
        let has_it =
            |pop: &NodeId| directory.card(*pop).is_some_and(|card| !card.parts(subnet).is_empty());
        Ok(directory.pops().into_iter().filter(has_it).collect())
    }

    /// The PoP at which a new policy starts. Where that cannot be told, it is this node.
    pub fn first_pop(
        &self,
        PolicyAdd { network, src, path, .. }: &PolicyAdd,
    ) -> Result<NodeId, Error> {
        let node = self.nodes.get(network)?;
        let source = src.as_deref().map(|text| end("src", text)).transpose()?.flatten();
        match (&path[..], source) {
            ([first, _, ..], _) => Ok(node.member(first)?.id),
            (_, Some(source)) => match self.owners(network, source)?[..] {
                [owner] => Ok(owner),
                _ => Ok(node.overlay.id()),
            },
            _ => Ok(node.overlay.id()),
        }
    }

    /// The PoP and the number in a policy's ID.
    pub fn read_policy_id(&self, network: &str, id: &str) -> Result<(NodeId, u64), Error> {
        let (node, (pop, number)) =
            (self.nodes.get(network)?, id.split_once(':').unwrap_or(("", id)));
        let wrong = |_| {
            Kind::Invalid.because(format!("{:?} is not a policy's ID, such as lisbon:3", cut(id)))
        };
        let number = number.parse().map_err(wrong)?;
        Ok((if pop.is_empty() { node.overlay.id() } else { node.member(pop)?.id }, number))
    }

    fn existing(&self, network: &str, id: &str) -> Result<(u64, Arc<Policy>), Error> {
        let (_, number) = self.read_policy_id(network, id)?;
        let policy = self.config.network(network)?.policies.all().get(&number);
        Ok((number, policy.ok_or_else(|| Error::missing("policy", id, []))?.clone()))
    }

    /// The PoP at which an automatic path ends, where that is not named.
    fn last_pop(&self, network: &str, destination: IpNet) -> Result<NodeId, Error> {
        let (own, mut owners) = (self.directory(network)?.own, self.owners(network, destination)?);
        owners.retain(|&pop| pop != own);
        self.may_be_early.set(owners.is_empty());
        match owners[..] {
            [last] => Ok(last),
            [] => Err(Kind::Invalid.because(format!("the destination {destination} belongs to no other PoP"))),
            _ => Err(Kind::Invalid.because(format!(
                "the destination {destination} belongs to several PoPs; name one, as in --path FIRST,auto,LAST"
            ))),
        }
    }

    fn route(&self, request: &PolicySet, old: &Route, destination: IpNet) -> Result<Route, Error> {
        let (network, own) = (&request.network, self.directory(&request.network)?.own);
        let old_metric = if let Route::Auto(_, metric) = old { *metric } else { Metric::Delay };
        let auto = |last| Route::Auto(last, request.metric.map_or(old_metric, metric));
        let (first, route) = match (request.path.as_deref(), old) {
            (None, Route::Fixed(_)) => (own, old.clone()),
            (None, Route::Auto(last, _))
                if request.dst.is_none() || self.owners(network, destination)?.contains(last) =>
            {
                (own, auto(*last))
            }
            (None, Route::Auto(..)) => (own, auto(self.last_pop(network, destination)?)),
            (Some([word]), _) if word == AUTO => (own, auto(self.last_pop(network, destination)?)),
            (Some([first, word, last]), _) if word == AUTO => {
                let ends = self.members(network, &[first.clone(), last.clone()])?;
                (ends[0], auto(ends[1]))
            }
            (Some(names), _) => {
                self.members(network, names).map(|pops| (pops[0], Route::Fixed(pops)))?
            }
        };
        match (route, request.metric) {
            _ if first != own => Err(Kind::Invalid
                .because("a policy keeps its first PoP; add another, and delete this one")),
            (Route::Fixed(_), Some(_)) => {
                Err(Kind::Invalid.because("metric applies only to the path auto"))
            }
            (route, _) => Ok(route),
        }
    }

    /// Gives the policy with this number what `old` has, with the fields that are given.
    fn put_policy(
        &mut self,
        number: u64,
        old: &Policy,
        request: &PolicySet,
    ) -> Result<String, Error> {
        let (network, selector) = (&request.network, selector(old.selector, request)?);
        let route = self.route(request, &old.route, selector.subnets[1])?;
        let policy = Policy { selector, priority: request.priority.unwrap_or(old.priority), route };
        let directory = self.directory(network)?;
        policy.check(directory.own, &directory).map_err(|fault| self.refusal(fault))?;
        let name = directory.name(directory.own);
        if let Some(other) =
            self.config.network(network)?.policies.rival(&policy).filter(|&it| it != number)
        {
            return Err(Kind::Exists.because(format!(
                "the policy {name}:{other} is for the same flows, with the same priority; change it with `vswitch policy set`"
            )));
        }
        let config = self.config.network_mut(network)?;
        record_policy(config.id, number, Some(policy.clone()), &mut self.change);
        Arc::make_mut(&mut config.policies).put(number, policy);
        self.policies.push((network.clone(), number));
        Ok(format!("{name}:{number}"))
    }

    pub(super) fn add_policy(&mut self, request: PolicyAdd) -> Result<PolicyAdded, Error> {
        let PolicyAdd { network, src, dst, proto, sport, dport, priority, path, metric } = request;
        let family = self.pop(&network)?.card.subnets.iter().map(|it| Family::of(it.addr())).min();
        let config = self.config.network_mut(&network)?;
        check_room("policies that start at one PoP", config.policies.all().len(), MAX_POLICIES)?;
        config.last_policy += 1;
        let (number, any) = (config.last_policy, family.unwrap_or(Family::V4).any());
        let selector = Selector { subnets: [any; 2], protocol: None, ports: [None; 2] };
        let blank = Policy { selector, priority: 0, route: Route::Fixed(Vec::new()) };
        let (policy, path) = (String::new(), Some(path));
        let fields =
            PolicySet { network, policy, src, dst, proto, sport, dport, priority, path, metric };
        Ok(PolicyAdded { id: self.put_policy(number, &blank, &fields)? })
    }

    pub(super) fn set_policy(&mut self, request: &PolicySet) -> Result<(), Error> {
        let (number, old) = self.existing(&request.network, &request.policy)?;
        self.put_policy(number, &old, request).map(drop)
    }

    pub(super) fn delete_policy(
        &mut self,
        PolicyDel { network, policy }: &PolicyDel,
    ) -> Result<(), Error> {
        let (number, _) = self.existing(network, policy)?;
        let config = self.config.network_mut(network)?;
        record_policy(config.id, number, None, &mut self.change);
        Arc::make_mut(&mut config.policies).remove(number);
        Ok(())
    }

    pub(super) fn delete_all_policies(&mut self, network: &str) -> Result<(), Error> {
        let config = self.config.network_mut(network)?;
        for &number in std::mem::take(&mut config.policies).all().keys() {
            record_policy(config.id, number, None, &mut self.change);
        }
        Ok(())
    }
}
