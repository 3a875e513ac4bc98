//! This node's part as a PoP, and the policies that start at it.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use vswitch_link::NodeId;
use vswitch_packet::Mac;
use vswitch_tunnelless::{Card, Policy, Schedule, Selector, Site};

use super::Network;

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PopSettings {
    pub bridge: String,
    pub uplink: String,
    #[serde(flatten)]
    pub card: Card,
    pub gateways: Vec<IpAddr>,
    /// In seconds.
    pub flow_timeout: u64,
    pub schedules: Vec<Schedule>,
}

/// What no two policies share. A wildcard destination means something else at each last PoP.
type Identity = (Selector, u16, Option<NodeId>);

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Policies {
    by_number: BTreeMap<u64, Arc<Policy>>,
    numbers: BTreeMap<Identity, u64>,
}

fn identity(policy: &Policy) -> Identity {
    let Policy { selector, priority, .. } = *policy;
    (selector, priority, (selector.subnets[1].prefix_len() == 0).then(|| policy.last()))
}

impl Policies {
    pub fn all(&self) -> &BTreeMap<u64, Arc<Policy>> {
        &self.by_number
    }

    /// The number of the policy that is for the same flows, with the same priority.
    pub fn rival(&self, policy: &Policy) -> Option<u64> {
        self.numbers.get(&identity(policy)).copied()
    }

    pub fn put(&mut self, number: u64, policy: Policy) {
        self.remove(number);
        self.numbers.insert(identity(&policy), number);
        self.by_number.insert(number, Arc::new(policy));
    }

    pub fn remove(&mut self, number: u64) {
        if let Some(old) = self.by_number.remove(&number) {
            self.numbers.remove(&identity(&old));
        }
    }
}

impl Network {
    /// What it is as a PoP, if it is one.
    pub fn site(&self) -> Option<Site> {
        let PopSettings { card, gateways, flow_timeout, .. } = self.pop.clone()?;
        let mac = Mac::local(self.credentials.id().0.to_be_bytes().as_chunks().0[0]);
        Some(Site {
            card,
            mac,
            gateways,
            link_port: self.listen.port(),
            lifetime_ms: 1000 * flow_timeout,
        })
    }
}
