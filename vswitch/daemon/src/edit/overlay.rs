//! ovstack's operations that change an application's ID, locators, LIB and RIB.

use std::net::{IpAddr, SocketAddr};

use vswitch_api::overlay::{IdSet, LocatorAdd, LocatorDel, NodeAdd, NodeDel, RouteAdd, RouteDel};
use vswitch_api::{Error, Kind};
use vswitch_link::NodeId;
use vswitch_overlay::{MAX_LOCATORS, Plan, Weighted};
use vswitch_relay::BUILT_IN;

use super::{Draft, check_room, within};

const MAX_NODES: usize = 1024;
const MAX_ROUTES: usize = 65_536;

fn parse_ip(text: &str) -> Result<IpAddr, Error> {
    let ip = text.parse().ok().filter(|ip: &IpAddr| !ip.is_unspecified() && !ip.is_multicast());
    let wrong = || Kind::Invalid.because(format!("{:?} is not a host's IP address", cut(text)));
    ip.map(|ip| ip.to_canonical()).ok_or_else(wrong)
}

pub(super) fn cut(text: &str) -> String {
    text.chars().take(64).collect()
}

pub(super) fn check_application(number: u8) -> Result<(), Error> {
    match BUILT_IN.contains(&number) {
        true => Err(Kind::Refused.because(format!(
            "application {number} is among those of the built-in routings, {} to 255, which are \
             chosen with `vswitch net set --routing` and `--vni-routing`",
            BUILT_IN.start
        ))),
        false => Ok(()),
    }
}

fn put<A: PartialEq>(
    all: &mut Vec<Weighted<A>>,
    address: A,
    weight: Option<u8>,
) -> Result<(), Error> {
    let weight = within("weight", weight.unwrap_or(1), 1..=u8::MAX)?;
    all.retain(|other| other.address != address);
    check_room("locators for a node", all.len(), MAX_LOCATORS)?;
    all.push(Weighted { address, weight });
    Ok(())
}

fn take<A: PartialEq>(all: &mut Vec<Weighted<A>>, address: Option<A>) -> Result<(), Error> {
    let before = all.len();
    all.retain(|other| address.as_ref().is_some_and(|address| other.address != *address));
    if all.len() < before {
        Ok(())
    } else {
        Err(Kind::NotFound.because("there is no such locator"))
    }
}

impl Draft<'_> {
    pub(super) fn node_id(&self, network: &str, text: &str) -> Result<NodeId, Error> {
        self.nodes.get(network)?.resolve(text)
    }

    /// Changes the plan of any application, and leaves no empty one behind.
    fn change_any_plan(
        &mut self,
        (network, application): (&str, u8),
        change: impl FnOnce(&mut Plan) -> Result<(), Error>,
    ) -> Result<(), Error> {
        check_application(application)?;
        let plans = &mut self.config.network_mut(network)?.plans;
        let plan = plans.entry(application).or_default();
        change(plan)?;
        plan.nodes.retain(|_, locators| !locators.is_empty());
        plans.retain(|_, plan| *plan != Plan::default());
        Ok(())
    }

    fn change_plan(
        &mut self,
        (network, application): (&str, u8),
        change: impl FnOnce(&mut Plan) -> Result<(), Error>,
    ) -> Result<(), Error> {
        if application == 0 {
            return Err(Kind::Refused.because(
                "application 0 is the ring, which keeps its own ID, nodes and routes; use 1 to 239",
            ));
        }
        self.change_any_plan((network, application), change)
    }

    fn locator_address(&self, network: &str, text: &str) -> Result<SocketAddr, Error> {
        let (ip, port) = match text.parse::<SocketAddr>() {
            Ok(address) => (parse_ip(&address.ip().to_string())?, address.port()),
            Err(_) => (parse_ip(text)?, self.config.network(network)?.listen.port()),
        };
        Ok(SocketAddr::new(ip, within("the port", port, 1..=u16::MAX)?))
    }

    pub(super) fn set_id(&mut self, request: IdSet) -> Result<(), Error> {
        let id = self.node_id(&request.network, &request.id)?;
        self.change_plan((&request.network, request.application), |plan| {
            plan.id = Some(id);
            Ok(())
        })
    }

    pub(super) fn add_locator(&mut self, request: LocatorAdd) -> Result<(), Error> {
        let (address, listen) =
            (parse_ip(&request.address)?, self.config.network(&request.network)?.listen);
        let is_served = match listen.ip() {
            IpAddr::V6(all) if all.is_unspecified() => true,
            own => own == address || own.is_unspecified() && address.is_ipv4(),
        };
        if !is_served {
            return Err(Kind::Invalid.because(format!(
                "the network listens only on {listen}; widen that with `vswitch net set --listen`"
            )));
        }
        self.change_any_plan((&request.network, request.application), |plan| {
            put(&mut plan.locators, address, request.weight)
        })
    }

    pub(super) fn delete_locator(&mut self, request: LocatorDel) -> Result<(), Error> {
        let address = parse_ip(&request.address)?;
        self.change_any_plan((&request.network, request.application), |plan| {
            take(&mut plan.locators, Some(address))
        })
    }

    pub(super) fn add_node(&mut self, request: NodeAdd) -> Result<(), Error> {
        let id = self.node_id(&request.network, &request.id)?;
        let address = self.locator_address(&request.network, &request.address)?;
        self.change_plan((&request.network, request.application), |plan| {
            put(plan.nodes.entry(id).or_default(), address, request.weight)?;
            check_room("adjacent nodes in an application", plan.nodes.len() - 1, MAX_NODES)
        })
    }

    pub(super) fn delete_node(&mut self, request: NodeDel) -> Result<(), Error> {
        let id = self.node_id(&request.network, &request.id)?;
        let address = request.address.map(|text| self.locator_address(&request.network, &text));
        self.change_plan((&request.network, request.application), |plan| {
            take(plan.nodes.entry(id).or_default(), address.transpose()?)
        })
    }

    pub(super) fn add_route(&mut self, request: RouteAdd) -> Result<(), Error> {
        let destination = self.node_id(&request.network, &request.destination)?;
        let next_hop = self.node_id(&request.network, &request.next_hop)?;
        self.change_plan((&request.network, request.application), |plan| {
            if request.range {
                plan.ranges.insert(destination, next_hop);
            } else {
                plan.routes.insert((destination, next_hop));
            }
            let count = plan.routes.len() + plan.ranges.len();
            check_room("routes in an application", count - 1, MAX_ROUTES)
        })
    }

    pub(super) fn delete_route(&mut self, request: RouteDel) -> Result<(), Error> {
        let destination = self.node_id(&request.network, &request.destination)?;
        let hops = match &request.next_hop {
            Some(text) => [self.node_id(&request.network, text)?; 2],
            None => [NodeId(0), NodeId(u64::MAX)],
        };
        self.change_plan((&request.network, request.application), |plan| {
            let routes = (destination, hops[0])..=(destination, hops[1]);
            let is_named = |_: &NodeId, hop: &mut NodeId| (hops[0]..=hops[1]).contains(hop);
            let removed = match request.range {
                true => plan.ranges.extract_if(destination..=destination, is_named).count(),
                false => plan.routes.extract_if(routes, |_| true).count(),
            };
            match removed {
                0 => Err(Kind::NotFound.because("there is no such route")),
                _ => Ok(()),
            }
        })
    }
}
