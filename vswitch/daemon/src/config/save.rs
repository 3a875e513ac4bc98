//! Turns the difference between two configurations into rows to write and to delete.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;
use serde_json::Value;
use uuid::Uuid;
use vswitch_link::NodeId;
use vswitch_overlay::membership::Roster;
use vswitch_overlay::{Lease, key_of};
use vswitch_store::Change;
use vswitch_tunnelless::Policy;

use super::rows::{self, BridgeRow, InviteRow, LeaseRow, MemberRow, PolicyRow, row_within};
use super::{Bridge, Config, Network};

fn put(change: &mut Change, table: &str, id: Uuid, row: &impl Serialize) {
    let Ok(Value::Object(row)) = serde_json::to_value(row) else {
        unreachable!("every row is a struct, and the keys of its maps are text or numbers");
    };
    change.put(table, id, row);
}

/// Adds to `change` what makes the rows of `old` those of `new`. Rules and policies are recorded as
/// they change.
pub fn record_changes(old: &Config, new: &Config, change: &mut Change) {
    for (name, before) in &old.bridges {
        if new.bridges.get(name).is_none_or(|after| after.id != before.id) {
            change.delete(rows::BRIDGE, before.id);
            change.clear_rules(before.id);
            record_ports(Some(before), None, change);
        }
    }
    for (name, after) in &new.bridges {
        let before = old.bridges.get(name).filter(|before| before.id == after.id);
        let is_same = |before: &Arc<Bridge>| {
            before.settings == after.settings && Arc::ptr_eq(&before.ports, &after.ports)
        };
        if !before.is_some_and(is_same) {
            put(change, rows::BRIDGE, after.id, &BridgeRow::new(name, after));
            record_ports(before.map(Arc::as_ref), Some(after), change);
        }
    }
    for (name, before) in &old.networks {
        if !new.networks.contains_key(name) {
            change.delete(rows::NETWORK, before.id);
            record_invites(before.id, Some(before), None, change);
        }
    }
    for (name, after) in &new.networks {
        let before = old.networks.get(name);
        if before.is_none_or(|before| !Arc::ptr_eq(before, after)) {
            put(change, rows::NETWORK, after.id, &**after);
            record_invites(after.id, before.map(Arc::as_ref), Some(after), change);
        }
    }
}

fn record_ports(before: Option<&Bridge>, after: Option<&Bridge>, change: &mut Change) {
    let none = BTreeMap::new();
    let [before, after] = [before, after].map(|bridge| bridge.map_or(&none, |it| &*it.ports));
    for (name, port) in before {
        if after.get(name).is_none_or(|now| now.id != port.id) {
            change.delete(rows::PORT, port.id);
            change.delete(rows::INTERFACE, port.interface);
        }
    }
    for (name, port) in after.iter().filter(|(name, port)| before.get(*name) != Some(port)) {
        let (port_row, interface_row) = rows::port_rows(name, port);
        put(change, rows::PORT, port.id, &port_row);
        put(change, rows::INTERFACE, port.interface, &interface_row);
    }
}

fn record_invites(
    network: Uuid,
    before: Option<&Network>,
    after: Option<&Network>,
    change: &mut Change,
) {
    let none = BTreeMap::new();
    let [before, after] = [before, after].map(|network| network.map_or(&none, |it| &*it.invites));
    for &id in before.keys().filter(|id| !after.contains_key(id)) {
        change.delete(rows::INVITE, row_within(network, id));
    }
    for (&id, invite) in after.iter().filter(|(id, invite)| before.get(id) != Some(invite)) {
        let row = InviteRow { network, invite: invite.clone() };
        put(change, rows::INVITE, row_within(network, id), &row);
    }
}

/// Writes a policy, or deletes its row.
pub fn record_policy(network: Uuid, number: u64, policy: Option<Policy>, change: &mut Change) {
    let id = row_within(network, number);
    match policy {
        Some(policy) => put(change, rows::POLICY, id, &PolicyRow { network, number, policy }),
        None => change.delete(rows::POLICY, id),
    }
}

/// Writes what `roster` holds about each of `nodes`, and deletes the rows of those that it lacks.
pub fn record_members(
    network: Uuid,
    roster: Option<&Roster>,
    nodes: impl IntoIterator<Item = NodeId>,
    change: &mut Change,
) {
    for node in nodes {
        let id = row_within(network, node.0);
        match roster.and_then(|roster| roster.get(node)) {
            Some(member) => {
                let statements = member.statements().cloned().collect();
                put(change, rows::MEMBER, id, &MemberRow { network, statements });
            }
            None => change.delete(rows::MEMBER, id),
        }
    }
}

/// Writes each client's lease, and deletes the rows of those that have none.
pub fn record_leases<'a>(
    network: Uuid,
    leases: impl IntoIterator<Item = (&'a str, Option<Lease>)>,
    change: &mut Change,
) {
    for (client, lease) in leases {
        let id = row_within(network, key_of(client.as_bytes()).0);
        match lease {
            Some(Lease { address, .. }) => put(
                change,
                rows::LEASE,
                id,
                &LeaseRow { network, client: client.to_owned(), address },
            ),
            None => change.delete(rows::LEASE, id),
        }
    }
}
