//! Finds a flow's policy, with one look-up for each shape of policy that there is.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use foldhash::HashMap;
use ipnet::IpNet;

use crate::{Family, Flow, Policy, Selector};

/// The bits of a flow that count.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Shape {
    family: Family,
    mask: Key,
}

/// The source, the destination, and the protocol above the two ports.
type Key = (u128, u128, u64);

/// The older of two policies wins if all else is equal.
type Rank = ((u16, u16, u8, bool), Reverse<u64>);

#[derive(Default)]
pub struct Classifier {
    shapes: BTreeMap<Shape, HashMap<Key, Rank>>,
    /// The length of each destination's prefix, and those destinations.
    prefixes: BTreeSet<u8>,
    destinations: foldhash::HashSet<IpNet>,
}

fn key([source, destination]: [IpAddr; 2], protocol: u8, ports: [u16; 2]) -> Key {
    let bits = |ip| match ip {
        IpAddr::V4(ip) => ip.to_bits().into(),
        IpAddr::V6(ip) => ip.to_bits(),
    };
    let rest = u64::from(protocol) << 32 | u64::from(ports[0]) << 16 | u64::from(ports[1]);
    (bits(source), bits(destination), rest)
}

impl Classifier {
    /// Adds a policy, whose source and destination stand for these subnets.
    pub fn add(&mut self, number: u64, policy: &Policy, [sources, destinations]: &[Vec<IpNet>; 2]) {
        let Selector { protocol, ports, .. } = policy.selector;
        let rank = (policy.precedence(), Reverse(number));
        let masks = (protocol.map_or(0, |_| !0), ports.map(|port| port.map_or(0, |_| !0)));
        let values = (protocol.unwrap_or(0), ports.map(Option::unwrap_or_default));
        for (from, to) in
            sources.iter().flat_map(|from| destinations.iter().map(move |to| (from, to)))
        {
            let mask = key([from.netmask(), to.netmask()], masks.0, masks.1);
            let entries = self.shapes.entry(Shape { family: policy.family(), mask }).or_default();
            let held = entries.entry(key([from.network(), to.network()], values.0, values.1));
            held.and_modify(|held| *held = rank.max(*held)).or_insert(rank);
            self.prefixes.insert(to.prefix_len());
            self.destinations.insert(to.trunc());
        }
    }

    /// The number of the policy that wins.
    pub fn find(&self, flow: &Flow) -> Option<u64> {
        let whole = key(flow.addresses, flow.protocol, flow.ports);
        let shapes = self.shapes.iter().filter(|(shape, _)| shape.family == flow.family());
        let matches = shapes.filter_map(|(Shape { mask, .. }, entries)| {
            entries.get(&(whole.0 & mask.0, whole.1 & mask.1, whole.2 & mask.2))
        });
        matches.max().map(|(_, Reverse(number))| *number)
    }

    /// Whether any policy is for packets to this address.
    pub fn leads_to(&self, destination: IpAddr) -> bool {
        let subnets = self.prefixes.iter().filter_map(|&len| IpNet::new(destination, len).ok());
        subnets.into_iter().any(|subnet| self.destinations.contains(&subnet.trunc()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Route;

    #[test]
    fn it_agrees_with_trying_every_policy() {
        let mut rng = fastrand::Rng::with_seed(1);
        let ip = |rng: &mut fastrand::Rng| IpAddr::from([10, 0, 0, rng.u8(..8)]);
        for _ in 0..200 {
            let policy = |_| {
                let subnets =
                    [(); 2].map(|()| IpNet::new_assert(ip(&mut rng), rng.u8(29..=32)).trunc());
                let ports = [(); 2].map(|()| rng.bool().then(|| rng.u16(..2)));
                let selector = Selector { subnets, protocol: rng.bool().then_some(6), ports };
                Policy { selector, priority: rng.u16(..2), route: Route::Fixed(Vec::new()) }
            };
            let (policies, mut classifier): (Vec<_>, _) =
                ((0..30).map(policy).collect(), Classifier::default());
            for (number, policy) in (0..).zip(&policies) {
                classifier.add(number, policy, &policy.selector.subnets.map(|it| vec![it]));
            }
            for _ in 0..100 {
                let (addresses, ports) =
                    ([ip(&mut rng), ip(&mut rng)], [rng.u16(..2), rng.u16(..2)]);
                let flow = Flow { protocol: if rng.bool() { 6 } else { 17 }, addresses, ports };
                let matches = |Selector { subnets, protocol, ports }: Selector| {
                    protocol.is_none_or(|it| it == flow.protocol)
                        && (0..2).all(|end| subnets[end].contains(&addresses[end]))
                        && (0..2).all(|end| ports[end].is_none_or(|it| it == flow.ports[end]))
                };
                let matching = (0..).zip(&policies).filter(|(_, policy)| matches(policy.selector));
                let best = matching.max_by_key(|(number, it)| (it.precedence(), Reverse(*number)));
                assert_eq!(classifier.find(&flow), best.map(|(number, _)| number));
            }
        }
    }
}
