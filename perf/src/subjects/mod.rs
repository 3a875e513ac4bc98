//! The programs that are measured, each set up to do its best.

mod appctl;
mod fastd;
pub mod forwarder;
mod linux;
mod nebula;
mod ovs;
mod ovs_dpdk;
mod testpmd;
mod tinc;
mod vswitch;
mod wireguard;

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use vswitch_lab::{Host, Process};

use crate::trial::Trial;
use forwarder::{StartReplay, StartVhost};

/// Every subject, in the order of the report.
pub const ALL: &[Subject] = &[
    vswitch::SUBJECT,
    vswitch::BASELINE,
    nebula::SUBJECT,
    wireguard::SUBJECT,
    tinc::SUBJECT,
    fastd::SUBJECT,
    ovs::SUBJECT,
    ovs_dpdk::SUBJECT,
    testpmd::SUBJECT,
    linux::VXLAN,
    linux::BRIDGE,
];

/// A program, and the kinds of work that it can be set to.
pub struct Subject {
    /// Its name on the command line and in reports.
    pub name: &'static str,
    /// How its figures are used.
    pub role: Role,
    /// What must be installed.
    pub programs: &'static [Program],
    /// A script whose first line of output is its version.
    pub version: &'static str,
    /// Joins two nodes, and gives each its overlay address.
    pub tunnel: Option<Tunnel>,
    /// Joins two sites behind NATs.
    pub traverse: Option<Traverse>,
    /// Switches between the devices `p1` and `p2` of a host.
    pub bridge: Option<Bridge>,
    /// Starts on a host, and loads a file of rules in one transaction.
    pub load_rules: Option<LoadRules>,
    /// Forwards frames from memory to ports that discard them.
    pub replay: Option<StartReplay>,
    /// Forwards between two vhost-user ports.
    pub vhost: Option<StartVhost>,
}

/// See [`Subject::tunnel`].
pub type Tunnel = fn(&Trial, &[Node; 2]) -> Result<()>;
/// See [`Subject::traverse`]. It readies all but the second site's entry, and returns what starts that.
pub type Traverse = fn(&Trial, &Rendezvous) -> Result<Entry>;
/// Has a site enter its network, with the one command that a user would give.
pub type Entry = Box<dyn FnOnce() -> Result<()>>;
/// See [`Subject::bridge`].
pub type Bridge = fn(&Trial, &Host) -> Result<()>;
/// See [`Subject::load_rules`].
pub type LoadRules = fn(&Trial, &Host, &Path) -> Result<Loaded>;

impl Subject {
    /// A peer that does no work yet, to fill in from.
    pub const fn peer(name: &'static str, version: &'static str) -> Self {
        Self {
            name,
            role: Role::Peer,
            programs: &[],
            version,
            tunnel: None,
            traverse: None,
            bridge: None,
            load_rules: None,
            replay: None,
            vhost: None,
        }
    }
}

/// A subject's part in the comparison.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// Held to the targets.
    Product,
    /// Another build of the product, which it must not fall behind.
    Baseline,
    /// What a user would pick instead; the best of them sets the targets.
    Peer,
    /// A path that does less work, such as the kernel's own, shown for scale and not ranked.
    Reference,
}

impl Role {
    /// Whether a build of vswitch plays it.
    pub fn is_vswitch(self) -> bool {
        matches!(self, Self::Product | Self::Baseline)
    }
}

/// An executable, and where to get it.
#[derive(Clone, Copy)]
pub struct Program {
    /// Its name on the `PATH`, or its full path.
    pub name: &'static str,
    /// Its Debian package.
    pub package: &'static str,
}

/// One end of a tunnel. Both of its addresses are in networks of 24 bits.
pub struct Node {
    /// Its host, which reaches the other by `eth0`.
    pub host: Host,
    /// The address of `eth0`.
    pub underlay: &'static str,
    /// The address to have inside the tunnel.
    pub overlay: &'static str,
}

impl Node {
    /// Each node with the other.
    fn pairs([a, b]: &[Self; 2]) -> [(&Self, &Self); 2] {
        [(a, b), (b, a)]
    }

    /// Waits for the tunnel's device, `t0`, and gives it the overlay address.
    fn raise_device(&self) -> Result<()> {
        vswitch_lab::until("the device t0", || {
            self.host.processes().iter().try_for_each(Process::check_running)?;
            Ok(self.host.attempt("ip link show t0")?.status.success().then_some(()))
        })?;
        Ok(self.host.address("t0", &format!("{}/24", self.overlay))?)
    }
}

/// Two sites, and what is there to bring them together.
pub struct Rendezvous {
    /// A host that anyone can reach, with its address.
    pub member: Option<(Host, String)>,
    /// A TURN server's URL.
    pub turn: Option<String>,
    /// Each site's host.
    pub hosts: [Host; 2],
}

impl Rendezvous {
    /// The hosts' addresses in the network, whose prefix has 24 bits.
    pub const ADDRESSES: [&str; 2] = ["10.99.0.2", "10.99.0.3"];
    /// That of the member.
    const MEMBER: &str = "10.99.0.1";
}

/// What loading a file of rules took.
pub struct Loaded {
    /// From the start of the command to its end.
    pub time: Duration,
    /// The switching daemon's memory just afterwards.
    pub resident_mib: f64,
    /// The most memory that the daemon had on the way.
    pub peak_mib: f64,
    /// How many rules the switch then says that it has.
    pub rules: usize,
}
