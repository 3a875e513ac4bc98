//! Finds a flow's policy, with one look-up for each shape of policy that there is.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use crate::shared_map::SharedMap;
use crate::{Family, Flow, Ip, Policy, Selector};

/// The source, the destination, and the protocol above the two ports.
type Key = (u128, u128, u64);

/// The older of two policies wins if all else is equal.
type Rank = ((u16, u16, u8, bool), Reverse<u64>);

/// The policies with each key, the winner last.
type Entries = SharedMap<Key, Vec<Rank>>;

#[derive(Clone, Default)]
pub struct Classifier {
    /// By the bits that count.
    shapes: BTreeMap<(Family, Key), Arc<Entries>>,
    /// How many entries there are for each destination, and for each length of its prefix.
    destinations: SharedMap<IpNet, usize>,
    prefixes: BTreeMap<u8, usize>,
}

#[inline(always)]
fn key([Ip(source), Ip(destination)]: [Ip; 2], protocol: u8, ports: [u16; 2]) -> Key {
    (
        source,
        destination,
        u64::from(protocol) << 32 | u64::from(ports[0]) << 16 | u64::from(ports[1]),
    )
}

impl Classifier {
    /// Adds a policy whose source and destination stand for these subnets, or takes out one that was added so.
    pub fn file(
        &mut self,
        number: u64,
        policy: &Policy,
        [sources, destinations]: &[Vec<IpNet>; 2],
        adds: bool,
    ) {
        let Selector { protocol, ports, .. } = policy.selector;
        let rank = (policy.precedence(), Reverse(number));
        let masks = (protocol.map_or(0, |_| !0), ports.map(|port| port.map_or(0, |_| !0)));
        let values = (protocol.unwrap_or(0), ports.map(Option::unwrap_or_default));
        let count = |old: usize| Some(if adds { old + 1 } else { old - 1 }).filter(|&new| new > 0);
        for (from, to) in
            sources.iter().flat_map(|from| destinations.iter().map(move |to| (from, to)))
        {
            let shape =
                (policy.family(), key([from, to].map(|it| it.netmask().into()), masks.0, masks.1));
            let key = key([from, to].map(|it| it.network().into()), values.0, values.1);
            let entries = Arc::make_mut(self.shapes.entry(shape).or_default());
            let mut ranks = entries.set(key, None).unwrap_or_default();
            ranks.retain(|other| *other != rank);
            ranks.extend(adds.then_some(rank));
            ranks.sort();
            entries.set(key, Some(ranks).filter(|ranks| !ranks.is_empty()));
            if !adds && entries.is_empty() {
                self.shapes.remove(&shape);
            }

            let (subnet, len) = (to.trunc(), to.prefix_len());
            self.destinations
                .set(subnet, count(self.destinations.get(&subnet).copied().unwrap_or(0)));
            let of_len = count(self.prefixes.remove(&len).unwrap_or(0));
            self.prefixes.extend(of_len.map(|count| (len, count)));
        }
    }

    /// The number of the policy that wins.
    pub fn find(&self, flow: &Flow) -> Option<u64> {
        let whole = key(flow.addresses, flow.protocol, flow.ports);
        let shapes = self.shapes.iter().filter(|((family, _), _)| *family == flow.family());
        let matches = shapes.filter_map(|((_, mask), entries)| {
            entries.get(&(whole.0 & mask.0, whole.1 & mask.1, whole.2 & mask.2))?.last()
        });
        matches.max().map(|(_, Reverse(number))| *number)
    }

    /// Whether any policy is for packets to this address.
    pub fn leads_to(&self, destination: IpAddr) -> bool {
        let mut subnets = self.prefixes.keys().filter_map(|&len| IpNet::new(destination, len).ok());
        subnets.any(|subnet| self.destinations.get(&subnet.trunc()).is_some())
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
                classifier.file(number, policy, &policy.selector.subnets.map(|it| vec![it]), true);
            }
            for (number, policy) in (0..).zip(&policies).skip(20) {
                classifier.file(number, policy, &policy.selector.subnets.map(|it| vec![it]), false);
            }
            for _ in 0..100 {
                let (addresses, ports) =
                    ([ip(&mut rng), ip(&mut rng)], [rng.u16(..2), rng.u16(..2)]);
                let flow = Flow {
                    protocol: if rng.bool() { 6 } else { 17 },
                    addresses: addresses.map(Ip::from),
                    ports,
                };
                let matches = |Selector { subnets, protocol, ports }: Selector| {
                    protocol.is_none_or(|it| it == flow.protocol)
                        && (0..2).all(|end| subnets[end].contains(&addresses[end]))
                        && (0..2).all(|end| ports[end].is_none_or(|it| it == flow.ports[end]))
                };
                let matching =
                    (0..20).zip(&policies).filter(|(_, policy)| matches(policy.selector));
                let best = matching.max_by_key(|(number, it)| (it.precedence(), Reverse(*number)));
                assert_eq!(classifier.find(&flow), best.map(|(number, _)| number));
            }
        }
    }
}
