//! What workers steer with. It is replaced, not changed.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde::{Deserialize, Serialize};
use vswitch_packet::Mac;

use crate::classifier::Classifier;
use crate::shared_map::SharedMap;
use crate::station::FragmentIds;
use crate::{Family, Flow, Ip, Site};

/// Ports below this are the ones that ISPs filter, so labels and IDs keep clear of them.
pub const FIRST_PORT: u16 = 1024;

/// Names a flow within an ONAT table: a *bank* above a port. The pair of addresses that a packet has
/// on each leg tells its bank, which is how more addresses give more IDs.
pub type FlowId = u32;

/// The addresses of two PoPs that follow each other in a path.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Leg {
    pub from: Vec<Ip>,
    pub to: Vec<Ip>,
}

impl Leg {
    pub fn banks(&self) -> u32 {
        (self.from.len() * self.to.len()) as u32
    }

    /// The ID that a packet on this leg carries.
    #[inline(always)]
    pub fn read(&self, Flow { addresses: [from, to], ports, .. }: &Flow) -> Option<FlowId> {
        let place = |all: &[Ip], ip| all.iter().position(|it| it == ip);
        let bank = place(&self.from, from)? + self.from.len() * place(&self.to, to)?;
        Some((bank as u32) << 16 | u32::from(ports[1]))
    }

    /// The form that a packet has on this leg, if the leg has its bank.
    #[inline(always)]
    pub fn write(&self, protocol: u8, label: u16, id: FlowId) -> Option<Flow> {
        let addresses = match (id >> 16) as usize {
            0 => [*self.from.first()?, *self.to.first()?],
            bank => [
                self.from[bank.checked_rem(self.from.len())?],
                *self.to.get(bank / self.from.len())?,
            ],
        };
        Some(Flow { protocol, addresses, ports: [label, id as u16] })
    }
}

/// A neighbour's MAC, which the control thread keeps up to date.
#[derive(Clone, Debug, Default)]
pub struct Neighbour(Arc<AtomicU64>);

impl Neighbour {
    #[inline(always)]
    pub fn mac(&self) -> Option<Mac> {
        Some(self.0.load(Relaxed)).filter(|&bits| bits != 0).map(Mac::from_bits)
    }

    pub fn set(&self, mac: Mac) {
        self.0.store(mac.to_bits(), Relaxed);
    }

    pub fn is_used(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }
}

/// How a policy's packets leave its first PoP.
#[derive(Clone, Debug)]
pub struct Course {
    pub table: u64,
    pub leg: Arc<Leg>,
    pub label: u16,
    pub counts: Arc<Counts>,
}

/// What has become of one policy's traffic.
#[derive(Debug, Default)]
pub struct Counts {
    pub packets: AtomicU64,
    /// The flows that went by the ordinary route for want of an ID.
    pub unsteered: AtomicU64,
}

/// What becomes of the packets that come by a leg with one label.
#[derive(Clone, Debug)]
pub struct Hop {
    pub leg: Arc<Leg>,
    pub fate: Fate,
}

#[derive(Clone, Debug)]
pub enum Fate {
    /// They go on, by this leg with this label.
    Bounce(Arc<Leg>, u16),
    /// They are restored from this ONAT table.
    Restore(u64),
    /// They are a path's probes, whose bytes are counted.
    Probe(Arc<AtomicU64>),
}

/// By the address that a packet comes from, and its label.
pub type Hops = SharedMap<(Ip, u16), Hop>;
/// By the policy's number. One that is not in force has none.
pub type Courses = SharedMap<u64, Course>;

/// One PoP's forwarding state.
#[derive(Clone)]
pub struct Tables {
    /// Tells this PoP from an earlier one of the same node.
    pub(crate) run: u64,
    /// Rises with every new version.
    pub(crate) edition: u64,
    pub(crate) site: Arc<Site>,
    /// For IPv4, and for IPv6.
    pub(crate) gateways: [Neighbour; 2],
    pub(crate) classifier: Arc<Classifier>,
    pub(crate) courses: Courses,
    pub(crate) hops: Hops,
    pub(crate) fragment_ids: Arc<FragmentIds>,
}

impl Tables {
    #[inline(always)]
    pub(crate) fn gateway(&self, family: Family) -> Option<Mac> {
        self.gateways[family as usize].mac()
    }

    /// The number of a flow's policy.
    pub(crate) fn policy_of(&self, flow: &Flow) -> Option<u64> {
        let is_link = flow.protocol == vswitch_packet::layout::protocol::UDP
            && flow.ports[0] == self.site.link_port;
        self.classifier.find(flow).filter(|_| !is_link)
    }

    /// What becomes of a packet that has come to this PoP, and the ID that it carries.
    #[inline(always)]
    pub(crate) fn arrival(&self, flow: &Flow) -> Option<(&Fate, FlowId)> {
        let Hop { leg, fate } = self.hops.get(&(flow.addresses[0], flow.ports[0]))?;
        Some((fate, leg.read(flow)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_pair_of_addresses_is_a_bank_and_reads_back() {
        let ips = |site, count| {
            (0..count).map(|host| std::net::IpAddr::from([10, 0, site, host]).into()).collect()
        };
        let leg = Leg { from: ips(1, 2), to: ips(2, 3) };
        for id in (0..6).map(|bank| bank << 16 | 53) {
            let flow = leg.write(17, 2, id).unwrap();
            assert_eq!((flow.ports, leg.read(&flow)), ([2, 53], Some(id)));
        }
        assert_eq!((leg.banks(), leg.write(17, 2, 6 << 16)), (6, None));
    }
}
