//! What the operator has asked for.
//!
//! A [`Config`] is plain data, and a clone shares all that it does not change. So a change is made
//! on a clone, which is then stored and put in force, or dropped.

mod load;
mod nat;
mod pop;
mod rows;
mod save;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use uuid::Uuid;
use vswitch_api::Error;
use vswitch_api::bridge::FailMode;
use vswitch_api::port::{PortType, Toggle, XdpMode};
use vswitch_flow::{FlowTable, MacTable, PortInfo, PortNo, Ports, VlanMode};
use vswitch_link::NodeId;
use vswitch_link::identity::Credentials;
use vswitch_overlay::membership::Invite;
use vswitch_overlay::{Contact, Plan, Tuning};
use vswitch_packet::Mac;
use vswitch_ports::vhost::Role;
use vswitch_relay::Vni;
use vswitch_workers::Pins;

pub use self::load::{LoadError, Remembered, load};
pub use self::nat::NatSettings;
pub use self::pop::{Policies, PopSettings};
pub use self::save::{record_changes, record_leases, record_members, record_policy};

/// Every bridge and network, by name.
#[derive(Clone, Default)]
pub struct Config {
    pub bridges: BTreeMap<String, Arc<Bridge>>,
    pub networks: BTreeMap<String, Arc<Network>>,
}

#[derive(Clone)]
pub struct Bridge {
    pub id: Uuid,
    /// The workers' index for it, which is not stored.
    pub slot: usize,
    pub settings: BridgeSettings,
    pub ports: Arc<BTreeMap<String, Arc<Port>>>,
    /// Its rules, and the rest of what workers forward with.
    pub flow: vswitch_flow::Bridge,
    pub next_rule: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct BridgeSettings {
    pub datapath_id: u64,
    pub fail_mode: FailMode,
    pub mac_ageing: u32,
    pub mac_table_size: usize,
}

impl BridgeSettings {
    /// Open vSwitch's defaults.
    pub const MAC_AGEING: u32 = 300;
    pub const MAC_TABLE_SIZE: usize = 8192;

    pub fn mac_table(&self) -> Arc<MacTable> {
        Arc::new(MacTable::new(self.mac_table_size, self.mac_ageing))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Port {
    /// Its Port row, and its Interface row.
    pub id: Uuid,
    pub interface: Uuid,
    /// The workers' index for it, which is not stored.
    pub slot: u32,
    pub number: PortNo,
    pub kind: PortKind,
    pub tag: Option<u16>,
    pub trunks: Vec<u16>,
    pub offloads: bool,
    pub mtu: Option<u32>,
    pub pins: Pins,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PortKind {
    System,
    Tap,
    Xdp { queues: Option<usize>, mode: XdpMode, busy_poll: bool },
    Vhost { role: Role, path: PathBuf, queues: usize },
    Host { mac: Mac, address: Option<IpNet> },
    Patch { peer: String },
    Replay { path: PathBuf },
    Null,
    Overlay(Attachment),
}

/// The VNI that an overlay port leads to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attachment {
    pub network: String,
    pub application: u8,
    pub vni: Vni,
    pub flood_to: Option<NodeId>,
}

/// This node's part in a network. Its serialized form is a row of the table Network.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Network {
    #[serde(skip)]
    pub id: Uuid,
    pub name: String,
    pub credentials: Credentials,
    pub listen: SocketAddr,
    pub advertise: Vec<Contact>,
    pub tuning: Tuning,
    #[serde(default)]
    pub nat: NatSettings,
    pub plans: BTreeMap<u8, Plan>,
    /// The way in that worked when it joined.
    pub hints: BTreeMap<NodeId, Contact>,
    /// The tokens that it has made and that have not long expired.
    #[serde(skip)]
    pub invites: Arc<BTreeMap<u64, Invite>>,
    #[serde(default)]
    pub pop: Option<PopSettings>,
    /// The policies that start here, and the number of the last that was added.
    #[serde(skip)]
    pub policies: Arc<Policies>,
    #[serde(default)]
    pub last_policy: u64,
}

impl Config {
    pub fn bridge(&self, name: &str) -> Result<&Arc<Bridge>, Error> {
        let missing = || Error::missing("bridge", name, self.bridges.keys().map(String::as_str));
        self.bridges.get(name).ok_or_else(missing)
    }

    pub fn bridge_mut(&mut self, name: &str) -> Result<&mut Bridge, Error> {
        self.bridge(name)?;
        Ok(Arc::make_mut(self.bridges.get_mut(name).expect("it was just found")))
    }

    pub fn network(&self, name: &str) -> Result<&Arc<Network>, Error> {
        let missing = || Error::missing("network", name, self.networks.keys().map(String::as_str));
        self.networks.get(name).ok_or_else(missing)
    }

    pub fn network_mut(&mut self, name: &str) -> Result<&mut Network, Error> {
        self.network(name)?;
        Ok(Arc::make_mut(self.networks.get_mut(name).expect("it was just found")))
    }

    /// Every port, after the name of its bridge and its own.
    pub fn ports(&self) -> impl Iterator<Item = (&str, &str, &Arc<Port>)> {
        self.bridges.iter().flat_map(|(owner, bridge)| {
            bridge.ports.iter().map(move |(name, port)| (&**owner, &**name, port))
        })
    }

    /// The port with this name, which no two have, after the name of its bridge.
    pub fn port_named(&self, name: &str) -> Option<(&str, &Arc<Port>)> {
        self.bridges.iter().find_map(|(owner, bridge)| Some((&**owner, bridge.ports.get(name)?)))
    }

    /// The other end of the patch port `name`, if each names the other.
    pub fn patch_peer(&self, name: &str, peer: &str) -> Option<(&str, &Arc<Port>)> {
        self.port_named(peer)
            .filter(|(_, other)| matches!(&other.kind, PortKind::Patch { peer } if peer == name))
    }

    /// Whether the two have the very same ports.
    pub fn has_ports_of(&self, other: &Config) -> bool {
        let mut pairs = self.bridges.values().zip(other.bridges.values());
        self.bridges.len() == other.bridges.len()
            && pairs.all(|(ours, theirs)| Arc::ptr_eq(&ours.ports, &theirs.ports))
    }
}

impl Bridge {
    /// A bridge with no ports and no rules.
    pub fn new(id: Uuid, slot: usize, settings: BridgeSettings) -> Bridge {
        let (table, macs) = (FlowTable::default(), settings.mac_table());
        let flow = vswitch_flow::Bridge { table, ports: Arc::default(), macs, version: 0 };
        Bridge { id, slot, settings, ports: Arc::default(), flow, next_rule: 0 }
    }

    pub fn port(&self, name: &str) -> Result<&Arc<Port>, Error> {
        let missing = || Error::missing("port", name, self.ports.keys().map(String::as_str));
        self.ports.get(name).ok_or_else(missing)
    }

    pub fn change_ports(&mut self, change: impl FnOnce(&mut BTreeMap<String, Arc<Port>>)) {
        change(Arc::make_mut(&mut self.ports));
        let info = |(name, port): (&String, &Arc<Port>)| PortInfo {
            number: port.number,
            name: name.clone(),
            vlan: port.tag.map_or_else(|| VlanMode::trunk(&port.trunks), VlanMode::access),
            index: port.slot,
        };
        self.flow.ports = Arc::new(Ports::new(self.ports.iter().map(info).collect()));
        self.renew_version();
    }

    /// The rules, to be changed.
    pub fn table_mut(&mut self) -> &mut FlowTable {
        self.renew_version();
        &mut self.flow.table
    }

    /// No version is used twice, even by another bridge, which may come to have the same slot.
    fn renew_version(&mut self) {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        self.flow.version = NEXT.fetch_add(1, Ordering::Relaxed);
    }
}

impl Port {
    /// A trunk of every VLAN, with offloads.
    pub fn new(slot: u32, number: PortNo, kind: PortKind) -> Port {
        let (id, interface) = (Uuid::new_v4(), Uuid::new_v4());
        let (tag, trunks, mtu, pins) = Default::default();
        Port { id, interface, slot, number, kind, tag, trunks, offloads: true, mtu, pins }
    }

    /// Its number as Open vSwitch's database has it, in 16 bits.
    pub fn short_number(&self) -> u32 {
        self.number.0 & 0xffff
    }
}

impl PortKind {
    pub fn port_type(&self) -> PortType {
        match self {
            PortKind::System => PortType::System,
            PortKind::Tap => PortType::Tap,
            PortKind::Xdp { .. } => PortType::Afxdp,
            PortKind::Vhost { role: Role::Server, .. } => PortType::VhostUser,
            PortKind::Vhost { role: Role::Client, .. } => PortType::VhostUserClient,
            PortKind::Host { .. } => PortType::Internal,
            PortKind::Patch { .. } => PortType::Patch,
            PortKind::Replay { .. } => PortType::Replay,
            PortKind::Null => PortType::Null,
            PortKind::Overlay(_) => PortType::Overlay,
        }
    }

    /// Whether the kernel has an interface for it.
    pub fn has_interface(&self) -> bool {
        self.is_wire() || matches!(self, PortKind::Tap | PortKind::Host { .. })
    }

    /// Whether it takes over an interface that is not the switch's own.
    pub fn is_wire(&self) -> bool {
        matches!(self, PortKind::System | PortKind::Xdp { .. })
    }

    /// Whether it can pass super-frames and pending checksums, and be told not to.
    pub fn has_offloads(&self) -> bool {
        matches!(
            self,
            PortKind::System | PortKind::Tap | PortKind::Host { .. } | PortKind::Vhost { .. }
        )
    }

    /// The settings that belong to its type.
    pub fn options(&self) -> BTreeMap<String, String> {
        let options = match self {
            PortKind::System | PortKind::Tap | PortKind::Null => Vec::new(),
            PortKind::Host { address, .. } => vec![("address", address.map(|it| it.to_string()))],
            PortKind::Xdp { queues, mode, busy_poll } => vec![
                ("queues", queues.map(|queues| queues.to_string())),
                ("xdp_mode", Some(word(mode))),
                ("busy_poll", Some(word(if *busy_poll { Toggle::On } else { Toggle::Off }))),
            ],
            PortKind::Vhost { path, queues, .. } => vec![
                ("path", Some(path.display().to_string())),
                ("queues", Some(queues.to_string())),
            ],
            PortKind::Patch { peer } => vec![("peer", Some(peer.clone()))],
            PortKind::Replay { path } => vec![("path", Some(path.display().to_string()))],
            PortKind::Overlay(Attachment { network, application, vni, flood_to }) => vec![
                ("network", Some(network.clone())),
                ("application", Some(application.to_string())),
                ("vni", Some(vni.to_string())),
                ("flood_to", flood_to.map(|group| group.to_string())),
            ],
        };
        options.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?))).collect()
    }
}

/// The word for one of a setting's choices.
fn word(choice: impl Serialize) -> String {
    let value = serde_json::to_value(choice).unwrap_or_default();
    value.as_str().unwrap_or_default().to_owned()
}
