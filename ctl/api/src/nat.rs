//! Getting through NATs: the settings, and what a node has found.

use crate::port::Toggle;

choices! {
    /// What stands between a node and the others.
    #[derive(Default)]
    pub enum NatKind {
        /// No member or server has seen it yet.
        #[default]
        Unknown,
        /// Nothing.
        None,
        /// A firewall that translates nothing.
        Firewall,
        /// A NAT that lets anyone use a mapping.
        FullCone,
        /// One that lets in the addresses that have been called.
        AddressRestricted,
        /// One of those two.
        Cone,
        /// One that lets in only the ports that have been called.
        PortRestricted,
        /// One that gives each destination another port.
        PortRandomizing,
        /// Something that lets no UDP through.
        UdpBlocked,
    }
}

parameters! {
    /// How a node gets through NATs. What is left out stays as it is.
    #[command(next_help_heading = "NAT options", about = None, long_about = None)]
    pub struct NatOptions {
        /// STUN servers to ask for this node's address. None is built in, and members serve as well.
        #[arg(long, value_name = "HOST[:PORT]", value_delimiter = ',', num_args = 0..=1)]
        pub stun: Option<Vec<String>>,
        /// TURN servers to relay through, as turn:USER:PASSWORD@HOST[:PORT], or turns: for TLS.
        #[arg(long, value_name = "URL", value_delimiter = ',', num_args = 0..=1)]
        #[arg(env = "VSWITCH_TURN", hide_env_values = true)]
        pub turn: Option<Vec<String>>,
        /// Whether it asks its router to forward its port, by PCP, NAT-PMP or UPnP. On at first.
        #[arg(long)]
        pub port_mapping: Option<Toggle>,
        /// Whether it takes part in searches for a random NAT's ports. On at first.
        #[arg(long)]
        pub birthday: Option<Toggle>,
        /// Whether it carries the packets of other members' links. On at first.
        #[arg(long)]
        pub relay: Option<Toggle>,
        /// The most bytes a second that it carries for them. 0, as at first, is no limit.
        #[arg(long, value_name = "BYTES")]
        pub relay_limit: Option<u64>,
    }

    /// Tests this node's NAT, and says why any peer is relayed and what would help.
    pub struct NetCheck {
        /// The network. It can be left out if this node is in only one.
        #[arg(value_name = "NET")]
        pub network: Option<String>,
    }
}

reports! {
    /// A node's settings for getting through NATs.
    pub struct NatSettings {
        /// Its STUN servers.
        pub stun: Vec<String>,
        /// Its TURN servers, without their passwords.
        pub turn: Vec<String>,
        /// Whether it asks its router for a mapping.
        pub port_mapping: bool,
        /// Whether it takes part in birthday searches.
        pub birthday: bool,
        /// Whether it carries packets for others.
        pub relay: bool,
        /// The most bytes a second that it carries.
        pub relay_limit: Option<u64>,
    }

    /// What a node has found out about its NAT.
    pub struct NatReport {
        /// The network.
        pub network: String,
        /// The kind.
        pub kind: NatKind,
        /// What that means, for a person.
        pub meaning: String,
        /// Whether anyone can call this node.
        pub reachable: bool,
        /// Its addresses.
        pub addresses: Vec<FoundAddress>,
        /// The members through which it can be called.
        pub homes: Vec<String>,
        /// What was tried for an address and gave none, and why.
        pub notes: Vec<String>,
        /// The members that it has no direct link with, and should.
        pub peers: Vec<HinderedPeer>,
    }

    /// One of a node's addresses.
    pub struct FoundAddress {
        /// The address and port.
        pub address: String,
        /// `local`, `advertised`, `member`, `stun`, `mapping` or `turn`.
        pub source: String,
        /// The member or server that gave it, or the protocol of the mapping.
        pub by: Option<String>,
    }

    /// A member whose link is relayed, or cannot be made.
    pub struct HinderedPeer {
        /// Its name.
        pub name: String,
        /// The relay, if there is a link.
        pub relay: Option<String>,
        /// `trying`, `narrow`, `failed`, `udp-blocked`, `both-randomize`, `search-off`, `searching`,
        /// `search-failed`, `no-answer` or `no-link`.
        pub reason: String,
        /// The same, for a person.
        pub why: String,
        /// What would fix it.
        pub remedy: String,
    }
}
