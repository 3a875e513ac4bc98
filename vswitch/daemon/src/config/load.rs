//! Reads the configuration from the store. Anything that makes no sense stops the daemon, so that
//! no later change can write over it.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use uuid::Uuid;
use vswitch_flow::{Ports, parse_rules};
use vswitch_overlay::membership::Roster;
use vswitch_store::{ReadError, Store};

use super::rows::{
    self, BridgeRow, InterfaceRow, InviteRow, LeaseRow, MemberRow, PolicyRow, PortRow,
};
use super::{Bridge, Config, Network};

/// Why the stored configuration cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    /// The file cannot be read.
    #[error(transparent)]
    Read(#[from] ReadError),
    /// A row makes no sense.
    #[error("the state file is damaged: row {1} of {0}: {2}")]
    Row(&'static str, Uuid, String),
}

fn table<T: DeserializeOwned>(
    store: &Store,
    name: &'static str,
) -> Result<BTreeMap<Uuid, T>, LoadError> {
    let parse = |(id, row): (Uuid, vswitch_store::Row)| match serde_json::from_value(row.into()) {
        Ok(row) => Ok((id, row)),
        Err(error) => Err(LoadError::Row(name, id, error.to_string())),
    };
    store.rows(name)?.into_iter().map(parse).collect()
}

/// What a node knows of a network, beyond its configuration.
pub struct Remembered {
    pub roster: Roster,
    /// Each client, with its address.
    pub leases: Vec<(String, Option<IpAddr>)>,
}

impl From<Roster> for Remembered {
    fn from(roster: Roster) -> Remembered {
        Remembered { roster, leases: Vec::new() }
    }
}

/// The configuration, and what is remembered of each network.
pub fn load(store: &Store) -> Result<(Config, BTreeMap<Uuid, Remembered>), LoadError> {
    let mut config = Config::default();
    load_bridges(store, &mut config)?;
    let mut networks: BTreeMap<_, Network> = table(store, rows::NETWORK)?;
    let mut memories = BTreeMap::<_, Remembered>::new();
    for (&id, Network { credentials, .. }) in &networks {
        let no_root = || LoadError::Row(rows::NETWORK, id, "it has no root certificate".into());
        let founder = credentials.founder().ok_or_else(no_root)?;
        memories.insert(id, Roster::new(credentials.network, founder).into());
    }
    let orphan = |table, id| LoadError::Row(table, id, "its network is missing".into());
    for (id, MemberRow { network, statements }) in table(store, rows::MEMBER)? {
        let memory = memories.get_mut(&network).ok_or_else(|| orphan(rows::MEMBER, id))?;
        memory.roster.restore(statements);
    }
    for (id, LeaseRow { network, client, address }) in table(store, rows::LEASE)? {
        let memory = memories.get_mut(&network).ok_or_else(|| orphan(rows::LEASE, id))?;
        memory.leases.push((client, address));
    }
    for (id, InviteRow { network, invite }) in table(store, rows::INVITE)? {
        let network = networks.get_mut(&network).ok_or_else(|| orphan(rows::INVITE, id))?;
        Arc::make_mut(&mut network.invites).insert(invite.id, invite);
    }
    for (id, PolicyRow { network, number, policy }) in table(store, rows::POLICY)? {
        let network = networks.get_mut(&network).ok_or_else(|| orphan(rows::POLICY, id))?;
        Arc::make_mut(&mut network.policies).put(number, policy);
    }
    for (id, network) in networks {
        config.networks.insert(network.name.clone(), Arc::new(Network { id, ..network }));
    }
    Ok((config, memories))
}

fn load_bridges(store: &Store, config: &mut Config) -> Result<(), LoadError> {
    let mut port_rows: BTreeMap<_, PortRow> = table(store, rows::PORT)?;
    let mut interface_rows: BTreeMap<_, InterfaceRow> = table(store, rows::INTERFACE)?;
    let mut port_slots = 0..;
    for (slot, (id, row)) in table::<BridgeRow>(store, rows::BRIDGE)?.into_iter().enumerate() {
        let settings = row.settings().map_err(|fault| LoadError::Row(rows::BRIDGE, id, fault))?;
        let (mut bridge, mut ports) = (Bridge::new(id, slot, settings), BTreeMap::new());
        for (&id, slot) in row.ports.iter().zip(&mut port_slots) {
            let damaged = |fault: &str| LoadError::Row(rows::PORT, id, fault.to_owned());
            let row = port_rows.remove(&id).ok_or_else(|| damaged("it is missing"))?;
            let interface = interface_rows.remove(&row.interfaces[0]);
            let interface = interface.ok_or_else(|| damaged("its interface is missing"))?;
            let name = row.name.clone();
            let port = rows::port_from_rows((id, slot), row, interface);
            ports.insert(name, Arc::new(port.map_err(|fault| damaged(&fault))?));
        }
        bridge.change_ports(|all| *all = ports);
        load_rules(store, &mut bridge)?;
        config.bridges.insert(row.name, Arc::new(bridge));
    }
    Ok(())
}

/// Rules are read as one text, because neighbours then share their masks and actions in memory.
fn load_rules(store: &Store, bridge: &mut Bridge) -> Result<(), LoadError> {
    let (mut ids, mut text) = (Vec::new(), String::new());
    store.rules(bridge.id, |id, rule| {
        ids.push(id);
        text.extend([rule, "\n"]);
    })?;
    bridge.next_rule = ids.last().map_or(0, |last| last + 1);
    for (id, rule) in ids.into_iter().zip(parse_rules(&text, &Ports::default())) {
        let rule =
            rule.map_err(|error| LoadError::Row(rows::BRIDGE, bridge.id, error.to_string()))?;
        bridge.table_mut().insert(rule, id, 0);
    }
    Ok(())
}
