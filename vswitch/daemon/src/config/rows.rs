//! The configuration as rows. Bridge, Port and Interface have the column names of Open vSwitch's
//! database; Network, Member, Invite, Lease and Policy are our own.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::str::FromStr;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use uuid::Uuid;
use vswitch_api::bridge::FailMode;
use vswitch_api::port::{PortType, Toggle};
use vswitch_flow::PortNo;
use vswitch_overlay::membership::{Invite, Statement};
use vswitch_ports::vhost::Role;
use vswitch_relay::Vni;
use vswitch_tunnelless::Policy;

use super::{Attachment, Bridge, BridgeSettings, Port, PortKind};

pub const BRIDGE: &str = "Bridge";
pub const PORT: &str = "Port";
pub const INTERFACE: &str = "Interface";
pub const NETWORK: &str = "Network";
pub const MEMBER: &str = "Member";
pub const INVITE: &str = "Invite";
pub const LEASE: &str = "Lease";
pub const POLICY: &str = "Policy";

const PINS: &str = "pmd-rxq-affinity";

type Map = BTreeMap<String, String>;

#[derive(Serialize, Deserialize)]
pub struct BridgeRow {
    pub name: String,
    pub ports: Vec<Uuid>,
    fail_mode: FailMode,
    datapath_id: String,
    other_config: Map,
}

#[derive(Serialize, Deserialize)]
pub struct PortRow {
    pub name: String,
    pub interfaces: [Uuid; 1],
    tag: Option<u16>,
    trunks: Vec<u16>,
}

#[derive(Serialize, Deserialize)]
pub struct InterfaceRow {
    name: String,
    #[serde(rename = "type")]
    kind: PortType,
    ofport: u32,
    mac: Option<String>,
    mtu_request: Option<u32>,
    options: Map,
    other_config: Map,
}

/// All that a network's roster holds about one node.
#[derive(Serialize, Deserialize)]
pub struct MemberRow {
    pub network: Uuid,
    pub statements: Vec<Statement>,
}

#[derive(Serialize, Deserialize)]
pub struct LeaseRow {
    pub network: Uuid,
    pub client: String,
    pub address: Option<IpAddr>,
}

#[derive(Serialize, Deserialize)]
pub struct PolicyRow {
    pub network: Uuid,
    pub number: u64,
    #[serde(flatten)]
    pub policy: Policy,
}

#[derive(Serialize, Deserialize)]
pub struct InviteRow {
    pub network: Uuid,
    #[serde(flatten)]
    pub invite: Invite,
}

/// The row of a network's member, invite or policy with this number.
pub fn row_within(network: Uuid, number: u64) -> Uuid {
    Uuid::from_u64_pair(network.as_u64_pair().0, number)
}

fn optional<T: FromStr>(map: &Map, key: &str) -> Result<Option<T>, String> {
    map.get(key).map(|text| text.parse().map_err(|_| format!("{key} is {text:?}"))).transpose()
}

fn required<T: FromStr>(map: &Map, key: &str) -> Result<T, String> {
    optional(map, key)?.ok_or_else(|| format!("{key} is missing"))
}

fn choice<T: DeserializeOwned>(map: &Map, key: &str) -> Result<T, String> {
    let word: String = required(map, key)?;
    serde_json::from_value(word.as_str().into()).map_err(|_| format!("{key} is {word:?}"))
}

impl BridgeRow {
    pub fn new(name: &str, bridge: &Bridge) -> BridgeRow {
        let BridgeSettings { datapath_id, fail_mode, mac_ageing, mac_table_size } = bridge.settings;
        BridgeRow {
            name: name.to_owned(),
            ports: bridge.ports.values().map(|port| port.id).collect(),
            fail_mode,
            datapath_id: format!("{datapath_id:016x}"),
            other_config: Map::from([
                ("mac-aging-time".to_owned(), mac_ageing.to_string()),
                ("mac-table-size".to_owned(), mac_table_size.to_string()),
            ]),
        }
    }

    pub fn settings(&self) -> Result<BridgeSettings, String> {
        Ok(BridgeSettings {
            datapath_id: u64::from_str_radix(&self.datapath_id, 16)
                .map_err(|error| format!("datapath_id: {error}"))?,
            fail_mode: self.fail_mode,
            mac_ageing: required(&self.other_config, "mac-aging-time")?,
            mac_table_size: required(&self.other_config, "mac-table-size")?,
        })
    }
}

pub fn port_rows(name: &str, port: &Port) -> (PortRow, InterfaceRow) {
    let (interfaces, trunks) = ([port.interface], port.trunks.clone());
    let mut interface = InterfaceRow {
        name: name.to_owned(),
        kind: port.kind.port_type(),
        ofport: port.short_number(),
        mac: if let PortKind::Host { mac, .. } = port.kind { Some(mac.to_string()) } else { None },
        mtu_request: port.mtu,
        options: port.kind.options(),
        other_config: Map::from([("offloads".to_owned(), port.offloads.to_string())]),
    };
    if !port.pins.0.is_empty() {
        interface.other_config.insert(PINS.to_owned(), port.pins.pairs().join(","));
    }
    (PortRow { name: name.to_owned(), interfaces, tag: port.tag, trunks }, interface)
}

pub fn port_from_rows(
    (id, slot): (Uuid, u32),
    PortRow { interfaces: [interface], tag, trunks, .. }: PortRow,
    InterfaceRow { kind, ofport, mac, mtu_request, options, other_config, .. }: InterfaceRow,
) -> Result<Port, String> {
    let number = if kind == PortType::Internal { PortNo::LOCAL } else { PortNo(ofport) };
    let kind = match kind {
        PortType::System => PortKind::System,
        PortType::Tap => PortKind::Tap,
        PortType::Afxdp => PortKind::Xdp {
            queues: optional(&options, "queues")?,
            mode: choice(&options, "xdp_mode")?,
            busy_poll: choice::<Toggle>(&options, "busy_poll")? == Toggle::On,
        },
        PortType::VhostUser | PortType::VhostUserClient => PortKind::Vhost {
            role: if kind == PortType::VhostUser { Role::Server } else { Role::Client },
            path: required(&options, "path")?,
            queues: required(&options, "queues")?,
        },
        PortType::Null => PortKind::Null,
        PortType::Patch => PortKind::Patch { peer: required(&options, "peer")? },
        PortType::Replay => PortKind::Replay { path: required(&options, "path")? },
        PortType::Internal => PortKind::Host {
            mac: mac.and_then(|mac| mac.parse().ok()).ok_or("mac is missing")?,
            address: optional(&options, "address")?,
        },
        PortType::Overlay => PortKind::Overlay(Attachment {
            network: required(&options, "network")?,
            application: required(&options, "application")?,
            vni: Vni::new(required(&options, "vni")?).ok_or("vni is too large")?,
            flood_to: optional(&options, "flood_to")?,
        }),
    };
    let offloads = required(&other_config, "offloads")?;
    let pins = optional(&other_config, PINS)?.unwrap_or_default();
    Ok(Port { id, interface, slot, number, kind, tag, trunks, offloads, mtu: mtu_request, pins })
}
