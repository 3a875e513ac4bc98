//! Attaching a network to its bridge, detaching it, and changing this node's settings in it.

use std::sync::Arc;

use ipnet::IpNet;
use vswitch_api::bridge::BridgeAdd;
use vswitch_api::network::NetSet;
use vswitch_api::port::Toggle;
use vswitch_api::{Error, Kind};
use vswitch_flow::PortNo;
use vswitch_overlay::Contact;
use vswitch_overlay::membership::Roster;

use super::bridge::NORMAL;
use super::port::check_name;
use super::{Draft, check_networks, check_room, lowest_free, within};
use crate::config::{Attachment, Network, Port, PortKind, record_leases, record_members};

const MAX_NETWORKS: usize = 256;
const MAX_ADVERTISED: usize = 8;
/// A network's own port is numbered from here, out of the way of those that operators number.
const OVERLAY_PORT: u32 = 32_768;

/// Reads the addresses and names that a node is to advertise.
pub fn contacts(texts: &[String]) -> Result<Vec<Contact>, Error> {
    check_room("advertised addresses", texts.len().saturating_sub(1), MAX_ADVERTISED)?;
    texts.iter().map(|text| text.parse().map_err(|fault| Kind::Invalid.because(fault))).collect()
}

impl Draft<'_> {
    /// Makes the bridge of the network `name`, with its overlay port.
    pub fn prepare_bridge(&mut self, name: &str, use_bridge: bool) -> Result<(), Error> {
        check_name("network", name, true)?;
        if self.config.networks.contains_key(name) {
            let taken = format!("this node is in a network called {name} already");
            return Err(Kind::Exists.because(taken));
        }
        check_room("networks", self.config.networks.len(), MAX_NETWORKS)?;
        for node in self.nodes.current() {
            let charter = node.overlay.roster().charter();
            check_networks(node.name(), charter, self.config.networks.len() + 1)?;
        }
        // A token names its network, and must not be able to pick a bridge for strangers to enter.
        if !use_bridge && self.config.bridges.contains_key(name) {
            return Err(Kind::Exists.because(format!(
                "there is a bridge called {name}; attach the network to it with --use-bridge, or \
                 give the network another name"
            )));
        }
        if !use_bridge {
            self.add_bridge(BridgeAdd { bridge: name.to_owned(), ..BridgeAdd::default() })?;
        }
        let numbers = self.config.bridge(name)?.ports.values().map(|port| port.number.0);
        let (network, vni) = (name.to_owned(), Default::default());
        let kind = PortKind::Overlay(Attachment { network, application: 0, vni, flood_to: None });
        let port_name = format!("{name}-overlay");
        let port = self.new_port(&port_name, PortNo(lowest_free(OVERLAY_PORT, numbers)), kind)?;
        self.put_port(name, &port_name, port)
    }

    /// Adds a network whose bridge has been prepared.
    pub fn add_network(&mut self, network: Network, roster: &Roster) -> Result<(), Error> {
        check_networks(&network.name, roster.charter(), self.config.networks.len() + 1)?;
        let own = roster.get(network.credentials.id());
        self.set_host_address(&network.name, own.and_then(|own| own.admission.address))?;
        let members = roster.all().map(|member| member.id);
        record_members(network.id, Some(roster), members, &mut self.change);
        self.config.networks.insert(network.name.clone(), Arc::new(network));
        Ok(())
    }

    fn set_host_address(&mut self, bridge: &str, new: Option<IpNet>) -> Result<(), Error> {
        let mut port = Port::clone(self.config.bridge(bridge)?.port(bridge)?);
        if let PortKind::Host { address, .. } = &mut port.kind {
            *address = new;
        }
        self.put_port(bridge, bridge, port)
    }

    /// Removes a network with its ports, and says whether its bridge stays.
    pub fn remove_network(&mut self, name: &str) -> Result<bool, Error> {
        let node = self.nodes.get(name)?;
        record_members(node.config.id, None, node.stored_members(), &mut self.change);
        let leases = node.overlay.lease_clients().map(|client| (client, None));
        record_leases(node.config.id, leases, &mut self.change);
        self.delete_all_policies(name)?;
        self.config.networks.remove(name);
        let leads_there =
            |port: &Port| matches!(&port.kind, PortKind::Overlay(to) if to.network == name);
        for bridge in self.config.bridges.values_mut() {
            if bridge.ports.values().any(|port| leads_there(port)) {
                Arc::make_mut(bridge).change_ports(|all| all.retain(|_, port| !leads_there(port)));
            }
        }
        let bridge = self.config.bridge(name)?;
        let is_bare = bridge.ports.len() == 1
            && bridge.flow.table.iter().all(|rule| rule.to_string() == NORMAL);
        if is_bare { self.delete_bridge(name) } else { self.set_host_address(name, None) }?;
        Ok(!is_bare)
    }

    pub(super) fn set_network(&mut self, request: NetSet) -> Result<(), Error> {
        self.amend(&request.network, request.routing, &request.shared)?;
        let Network { listen, advertise, tuning, nat, .. } =
            self.config.network_mut(&request.network)?;
        if let Some(address) = request.listen {
            within("the port of listen", address.port(), 1..=u16::MAX)?;
            *listen = address;
        }
        if let Some(texts) = &request.advertise {
            *advertise = contacts(texts)?;
        }
        *nat = nat.clone().with(&request.nat)?;
        let successors = request.successors.unwrap_or(tuning.successors);
        tuning.successors = within("successors", successors, 1..=32)?;
        match (request.long_links, request.auto_long_links) {
            (Some(_), true) => {
                return Err(Kind::Invalid.because("long_links contradicts auto_long_links"));
            }
            (Some(count), false) => tuning.long_links = Some(within("long_links", count, 0..=64)?),
            (None, true) => tuning.long_links = None,
            (None, false) => {}
        }
        tuning.demand_up = request.demand_up.unwrap_or(tuning.demand_up);
        let most = if tuning.demand_up == 0 { u64::MAX } else { tuning.demand_up };
        let demand_down = request.demand_down.unwrap_or(tuning.demand_down.min(most));
        tuning.demand_down = within("demand_down", demand_down, 0..=most)?;
        let demand_idle = request.demand_idle.unwrap_or(tuning.demand_idle);
        tuning.demand_idle = within("demand_idle", demand_idle, 1..=86_400)?;
        let flood_rate = request.flood_rate.unwrap_or(tuning.flood_rate);
        tuning.flood_rate = within("flood_rate", flood_rate, 1..=100_000_000)?;
        tuning.lanes = request.lanes.map_or(tuning.lanes, |toggle| toggle == Toggle::On);
        Ok(())
    }
}
