//! Changes to the configuration. They touch only a [`Draft`], so one that fails leaves no trace.

mod bridge;
mod charter;
mod flow;
mod network;
mod overlay;
mod policy;
mod pop;
mod port;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::RangeInclusive;

use vswitch_api::daemon::{Batch, MAX_STEPS};
use vswitch_api::rpc::{Outcome, success};
use vswitch_api::{Done, Error, Kind, Request};
use vswitch_overlay::membership::Statement;
use vswitch_store::Change;

pub use self::charter::{amended, check_networks};
pub use self::flow::syntax_error;
pub use self::network::contacts;
use crate::config::Config;
use crate::network::Nodes;

/// A configuration in the making.
pub struct Draft<'a> {
    pub config: Config,
    /// The rows that do not follow from comparing configurations: rules, policies and members.
    pub change: Change,
    /// The networks' new charters, which are announced once they are stored.
    pub charters: BTreeMap<String, Statement>,
    /// The policies that were added or changed, each after its network's name.
    pub policies: Vec<(String, u64)>,
    /// The last failure was for want of a PoP, of which this node may be about to hear.
    pub may_be_early: Cell<bool>,
    nodes: &'a Nodes,
    now_ms: u64,
}

impl<'a> Draft<'a> {
    pub fn new(config: &Config, nodes: &'a Nodes, now_ms: u64) -> Draft<'a> {
        let (change, charters, policies, may_be_early) = Default::default();
        Draft { config: config.clone(), change, charters, policies, may_be_early, nodes, now_ms }
    }

    /// Carries out a request that changes nothing but the configuration.
    pub fn apply(&mut self, request: Request) -> Outcome {
        let result = match request {
            Request::Batch(batch) => self.apply_batch(batch),
            other => self.apply_step(other),
        }?;
        self.check_uplinks().map(|()| result)
    }

    fn apply_batch(&mut self, Batch { steps }: Batch) -> Outcome {
        if steps.len() > MAX_STEPS {
            return Err(Kind::Limit.because(format!("a batch has at most {MAX_STEPS} steps")));
        }
        let results = steps.into_iter().enumerate().map(|(index, step)| {
            Request::parse(&step.method, step.params.as_deref())
                .and_then(|request| self.apply_step(request))
                .map_err(|error| error.in_step(index))
        });
        success(results.collect::<Result<Vec<_>, _>>()?)
    }

    fn apply_step(&mut self, request: Request) -> Outcome {
        match request {
            Request::PortAdd(request) => return success(self.add_port(request)?),
            Request::FlowAdd(request) => return success(self.add_rule(&request)?),
            Request::FlowDel(request) => return success(self.delete_rules(&request)?),
            Request::FlowReplace(request) => return success(self.replace_rules(&request)?),
            Request::PolicyAdd(request) => return success(self.add_policy(request)?),
            Request::BridgeAdd(request) => self.add_bridge(request),
            Request::BridgeSet(request) => self.set_bridge(request),
            Request::BridgeDel(request) => self.delete_bridge(&request.bridge),
            Request::PortSet(request) => self.set_port(request),
            Request::PortDel(request) => self.delete_port(&request),
            Request::NetSet(request) => self.set_network(request),
            Request::IdSet(request) => self.set_id(request),
            Request::LocatorAdd(request) => self.add_locator(request),
            Request::LocatorDel(request) => self.delete_locator(request),
            Request::NodeAdd(request) => self.add_node(request),
            Request::NodeDel(request) => self.delete_node(request),
            Request::RouteAdd(request) => self.add_route(request),
            Request::RouteDel(request) => self.delete_route(request),
            Request::PopAdd(request) => self.add_pop(request),
            Request::PopSet(request) => self.set_pop(request),
            Request::PopDel(request) => self.delete_pop(&request),
            Request::PolicySet(request) => self.set_policy(&request),
            Request::PolicyDel(request) => self.delete_policy(&request),
            Request::PathDel(request) => self.delete_schedule(&request),
            _ => Err(Kind::Invalid.because(
                "a batch holds only changes to bridges, ports, rules, `net.set` settings, overlay \
                 tables, PoPs and policies",
            )),
        }?;
        success(Done {})
    }
}

/// The value of a setting, if it is in range.
pub fn within<T: PartialOrd + Display>(
    name: &str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<T, Error> {
    if range.contains(&value) {
        return Ok(value);
    }
    let (least, most) = range.into_inner();
    Err(Kind::Invalid.because(format!("{name} must be from {least} to {most}, not {value}")))
}

/// Refuses one more of something when there are `count` already.
fn check_room(what: &str, count: usize, limit: usize) -> Result<(), Error> {
    match count < limit {
        true => Ok(()),
        false => Err(Kind::Limit.because(format!("there can be at most {limit} {what}"))),
    }
}

/// The lowest number from `first` on that is not `taken`.
fn lowest_free(first: u32, taken: impl Iterator<Item = u32>) -> u32 {
    let mut taken: Vec<_> = taken.filter(|&number| number >= first).collect();
    taken.sort_unstable();
    first
        + taken.into_iter().zip(first..).take_while(|(taken, wanted)| taken == wanted).count()
            as u32
}
