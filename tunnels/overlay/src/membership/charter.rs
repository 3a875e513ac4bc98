//! The settings that an admin gives once, and that every member applies.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::ops::RangeInclusive;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use vswitch_relay::Vni;

const MAX_VNIS: usize = 256;
/// A pool has at most this many bits of host address.
const MAX_POOL_BITS: u8 = 16;
/// The most members that link each to each. A larger network is left to the ring.
pub const MAX_FULL_MESH: usize = 256;

/// How a network routes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[repr(u8)]
pub enum Routing {
    /// Greedily, on a Symphony ring.
    #[default]
    Ring = 0,
    /// Directly, as e2LAN does.
    Mesh = 240,
    /// By the least delay, as vRON does.
    Delay = 241,
    /// By the path that wins races, as SRON does.
    Race = 242,
    /// By fingers and keys, as P2P-XBone does.
    Chord = 243,
}

impl Routing {
    /// Each, in the order of their applications.
    pub const ALL: [Routing; 5] =
        [Routing::Ring, Routing::Mesh, Routing::Delay, Routing::Race, Routing::Chord];

    /// The number in its frames' headers.
    pub fn application(self) -> u8 {
        self as u8
    }

    /// The one with this number.
    pub fn of_application(number: u8) -> Option<Routing> {
        Routing::ALL.into_iter().find(|routing| routing.application() == number)
    }

    /// The most members that it is meant for.
    pub fn size(self) -> usize {
        match self {
            Routing::Ring => super::MAX_MEMBERS,
            Routing::Mesh => 128,
            Routing::Delay | Routing::Race => 64,
            Routing::Chord => 10_000,
        }
    }

    /// Whether every member links to every other.
    pub fn is_full_mesh(self) -> bool {
        matches!(self, Routing::Mesh | Routing::Delay | Routing::Race)
    }
}

impl Display for Routing {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// A network's own settings.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Charter {
    /// How it routes.
    pub routing: Routing,
    /// The VNIs that are routed otherwise.
    pub vni_routing: BTreeMap<u32, Routing>,
    /// SRON's α, in thousandths: the weight of a path's newest rank.
    pub race_alpha: u32,
    /// SRON's β, in thousandths: how many times better a path must rank to be taken.
    pub race_beta: u32,
    /// The time between races to one node. Without it, as short as a fixed budget allows.
    pub race_period_ms: Option<u64>,
    /// How many relays are raced at once. Without it, all of a small network's, or else four.
    pub race_relays: Option<usize>,
    /// How often Chord looks for the fingers that it lacks.
    pub stabilize_ms: u64,
    /// Whether Chord prefers near neighbours and near next hops.
    pub proximity: bool,
    /// The addresses that are leased.
    pub pool: Option<IpNet>,
    /// How long a lease outlasts the last word from its holder.
    pub lease_seconds: u64,
    /// The most bytes a second that a node sends to one neighbour.
    pub link_rate: Option<u64>,
    /// Added to every link, each way.
    pub link_delay_ms: u64,
    /// The most links that a node has, not counting those that it needs to be reached at all.
    pub max_links: Option<usize>,
    /// The most networks that a member is in.
    pub max_networks: Option<usize>,
}

impl Default for Charter {
    fn default() -> Charter {
        Charter::USUAL.clone()
    }
}

fn within<T: PartialOrd + Display>(
    name: &str,
    value: Option<T>,
    range: RangeInclusive<T>,
) -> Result<(), String> {
    value.filter(|value| !range.contains(value)).map_or(Ok(()), |value| {
        Err(format!("{name} must be from {} to {}, not {value}", range.start(), range.end()))
    })
}

impl Charter {
    /// That of a network whose admins have set nothing.
    pub const USUAL: &Charter = &Charter {
        routing: Routing::Ring,
        vni_routing: BTreeMap::new(),
        race_alpha: 100,
        race_beta: 1300,
        race_period_ms: None,
        race_relays: None,
        stabilize_ms: 5000,
        proximity: true,
        pool: None,
        lease_seconds: 600,
        link_rate: None,
        link_delay_ms: 0,
        max_links: None,
        max_networks: None,
    };

    /// The usual one, with this routing.
    pub fn with_routing(routing: Routing) -> Charter {
        Charter { routing, ..Charter::default() }
    }

    /// SRON's α and β.
    pub fn race_weights(&self) -> (f64, f64) {
        (f64::from(self.race_alpha) / 1000.0, f64::from(self.race_beta) / 1000.0)
    }

    /// Whether the network, or one of its VNIs, is to be routed so.
    pub fn uses(&self, routing: Routing) -> bool {
        self.routing == routing || self.vni_routing.values().any(|&other| other == routing)
    }

    /// Why `routing` cannot run among so many members, if it cannot.
    pub fn obstacle(&self, routing: Routing, members: usize) -> Option<String> {
        let why = match self.max_links {
            _ if !routing.is_full_mesh() => return None,
            _ if members > MAX_FULL_MESH => format!("runs among at most {MAX_FULL_MESH}"),
            Some(cap) if members > cap + 1 => format!("max_links is {cap}"),
            _ => return None,
        };
        Some(format!("routing {routing} links each of the {members} members to each, and {why}"))
    }

    /// Names the first setting that is out of range, or that contradicts another.
    pub fn check(&self) -> Result<(), String> {
        let (alpha, beta) = self.race_weights();
        within("race_alpha", Some(alpha), 0.01..=1.0)?;
        within("race_beta", Some(beta), 1.0..=10.0)?;
        within("race_period", self.race_period_ms, 20..=600_000)?;
        within("race_relays", self.race_relays, 1..=MAX_FULL_MESH)?;
        within("stabilize", Some(self.stabilize_ms), 100..=600_000)?;
        within("lease_time", Some(self.lease_seconds), 10..=31_536_000)?;
        within("link_rate", self.link_rate, 10_000..=1 << 40)?;
        within("link_delay", Some(self.link_delay_ms), 0..=1000)?;
        within("max_links", self.max_links, 4..=super::MAX_MEMBERS)?;
        within("max_networks", self.max_networks, 1..=256)?;
        within("a VNI of vni_routing", self.vni_routing.keys().last().copied(), 0..=Vni::MAX)?;
        within("the number of VNIs in vni_routing", Some(self.vni_routing.len()), 0..=MAX_VNIS)?;
        let Some(pool) = self.pool else { return Ok(()) };
        let bits = pool.max_prefix_len();
        within(
            "the prefix length of pool",
            Some(pool.prefix_len()),
            bits - MAX_POOL_BITS..=bits - 2,
        )?;
        if pool != pool.trunc() {
            return Err(format!("pool {pool} has host bits set; the subnet is {}", pool.trunc()));
        }
        match self.uses(Routing::Chord) {
            true => Ok(()),
            false => Err("pool needs routing chord, for the network or for one VNI".to_owned()),
        }
    }
}
