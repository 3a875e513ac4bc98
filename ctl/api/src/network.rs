//! Networks, and their members.

use std::net::SocketAddr;

use ipnet::IpNet;

use crate::nat::{NatOptions, NatSettings};
use crate::port::Toggle;
use crate::routing::{Routing, SharedOptions, SharedSettings};

choices! {
    /// A node's place in its network.
    #[derive(Default)]
    pub enum Standing {
        /// It takes part.
        #[default]
        Member,
        /// It has left.
        Left,
        /// It has been revoked.
        Revoked,
        /// Another machine runs as the same node, and started first.
        StoodDown,
    }
}

parameters! {
    /// Founds a network, with a bridge of the same name and this node as its admin.
    pub struct NetCreate {
        /// Its name.
        #[arg(value_name = "NET")]
        pub network: String,
        /// The UDP address of its links. By default, every address, and the first free port from 7447.
        #[arg(long, value_name = "IP:PORT")]
        pub listen: Option<SocketAddr>,
        /// Further addresses or DNS names at which others can reach this node.
        #[arg(long, value_name = "HOST:PORT", value_delimiter = ',')]
        #[serde(default)]
        pub advertise: Vec<String>,
        /// This node's name. By default, the host's.
        #[arg(long, value_name = "NODE")]
        pub name: Option<String>,
        /// Where members' addresses come from. By default, that of the address, or a free /16 of 10/8.
        #[arg(long, value_name = "CIDR")]
        #[schemars(with = "Option<String>")]
        pub subnet: Option<IpNet>,
        /// The address of the bridge's host interface. By default, the first of the subnet.
        #[arg(long, value_name = "CIDR")]
        #[schemars(with = "Option<String>")]
        pub address: Option<IpNet>,
        /// How the network routes.
        #[arg(long, value_enum, default_value_t)]
        #[serde(default)]
        pub routing: Routing,
        /// Attaches it to the bridge of that name that already exists.
        #[arg(long)]
        #[serde(default)]
        pub use_bridge: bool,
        /// How it gets through NATs.
        #[command(flatten)]
        #[serde(default)]
        pub nat: NatOptions,
        /// What every member applies.
        #[command(flatten)]
        #[serde(default)]
        pub shared: SharedOptions,
    }

    /// Makes a token with which another node can join. Only an admin can.
    pub struct NetInvite {
        /// The network.
        #[arg(value_name = "NET")]
        pub network: String,
        /// How many nodes it admits. One by default.
        #[arg(long, value_name = "N")]
        pub uses: Option<u32>,
        /// How long it lasts. A day by default.
        #[arg(long, value_name = "SECONDS")]
        pub expires: Option<u64>,
    }

    /// Joins a network, with a bridge of its name, and waits for the first links.
    pub struct NetJoin {
        /// The token from an admin.
        pub token: String,
        /// The UDP address of its links. By default, every address, and the first free port from 7447.
        #[arg(long, value_name = "IP:PORT")]
        pub listen: Option<SocketAddr>,
        /// Further addresses or DNS names at which others can reach this node.
        #[arg(long, value_name = "HOST:PORT", value_delimiter = ',')]
        #[serde(default)]
        pub advertise: Vec<String>,
        /// This node's name. By default, the host's, with a suffix if that is taken.
        #[arg(long, value_name = "NODE")]
        pub name: Option<String>,
        /// The address of the bridge's host interface. By default, a free one of the subnet.
        #[arg(long, value_name = "CIDR")]
        #[schemars(with = "Option<String>")]
        pub address: Option<IpNet>,
        /// What this node calls the network and its bridge. By default, the name in the token.
        #[arg(long = "as", value_name = "NET")]
        pub network: Option<String>,
        /// Attaches it to the bridge of that name that already exists.
        #[arg(long)]
        #[serde(default)]
        pub use_bridge: bool,
        /// How it gets through NATs.
        #[command(flatten)]
        #[serde(default)]
        pub nat: NatOptions,
    }

    /// Leaves a network for good. Its bridge stays if it has other ports or rules.
    pub struct NetLeave {
        /// The network.
        #[arg(value_name = "NET")]
        pub network: String,
        /// Leaves even if that leaves the other members with no admin.
        #[arg(long)]
        #[serde(default)]
        pub force: bool,
    }

    /// Ends another node's membership. Only an admin can.
    pub struct NetRevoke {
        /// The network.
        #[arg(value_name = "NET")]
        pub network: String,
        /// The node's name or ID.
        pub node: String,
    }

    /// Makes another member an admin. Only an admin can.
    pub struct NetPromote {
        /// The network.
        #[arg(value_name = "NET")]
        pub network: String,
        /// The member's name or ID.
        pub node: String,
    }

    /// Changes this node's own settings in a network. An admin can also change every member's.
    pub struct NetSet {
        /// The network.
        #[arg(value_name = "NET")]
        pub network: String,
        /// Moves its links to this UDP address.
        #[arg(long, value_name = "IP:PORT")]
        pub listen: Option<SocketAddr>,
        /// Replaces the further addresses or DNS names at which others can reach it.
        #[arg(long, value_name = "HOST:PORT", value_delimiter = ',', num_args = 0..=1)]
        pub advertise: Option<Vec<String>>,
        /// How many of the next nodes on the ring it links to: Symphony's s.
        #[arg(long, value_name = "N")]
        pub successors: Option<usize>,
        /// How many long links it makes and accepts: Symphony's k.
        #[arg(long, value_name = "N", conflicts_with = "auto_long_links")]
        pub long_links: Option<usize>,
        /// Lets k follow log2 of the number of members, as it does at first.
        #[arg(long)]
        #[serde(default)]
        pub auto_long_links: bool,
        /// The bytes a second to one node that bring an on-demand link. 0 turns those off.
        #[arg(long, value_name = "BYTES")]
        pub demand_up: Option<u64>,
        /// The bytes a second that keep one.
        #[arg(long, value_name = "BYTES")]
        pub demand_down: Option<u64>,
        /// How long one stays below that rate before it goes.
        #[arg(long, value_name = "SECONDS")]
        pub demand_idle: Option<u64>,
        /// How many floods of each kind may start here in a second.
        #[arg(long, value_name = "N")]
        pub flood_rate: Option<u32>,
        /// Whether the flows to a busy neighbour are spread over several workers. On at first.
        #[arg(long)]
        pub lanes: Option<Toggle>,
        /// How the whole network routes. Traffic goes on while that changes.
        #[arg(long, value_enum)]
        pub routing: Option<Routing>,
        /// How it gets through NATs.
        #[command(flatten)]
        #[serde(default)]
        pub nat: NatOptions,
        /// What every member applies.
        #[command(flatten)]
        #[serde(default)]
        pub shared: SharedOptions,
    }

    /// Lists the networks that this node is in.
    pub struct NetList {}

    /// Lists the hosts that are known to be behind other nodes.
    pub struct NetHosts {
        /// The network.
        #[arg(value_name = "NET")]
        pub network: String,
    }

    /// Sends a probe to a node, along the path that frames take.
    pub struct NetPing {
        /// The network.
        #[arg(value_name = "NET")]
        pub network: String,
        /// The node's name or ID.
        pub node: String,
        /// The application whose routes it follows. By default, that of the network's routing.
        #[arg(long, value_name = "N")]
        pub application: Option<u8>,
    }

    /// Lists the nodes on the path that frames take to a node.
    pub struct NetTraceroute {
        /// The network.
        #[arg(value_name = "NET")]
        pub network: String,
        /// The node's name or ID.
        pub node: String,
        /// The application whose routes it follows. By default, that of the network's routing.
        #[arg(long, value_name = "N")]
        pub application: Option<u8>,
    }

    /// Asks every member for its links.
    pub struct NetGraph {
        /// The network.
        #[arg(value_name = "NET")]
        pub network: String,
    }

    /// Lists the other members, with the link to each.
    pub struct PeerList {
        /// The network.
        #[arg(value_name = "NET")]
        pub network: String,
        /// Also those that have left or been revoked.
        #[arg(long)]
        #[serde(default)]
        pub all: bool,
    }
}

reports! {
    /// This node's part in a network.
    pub struct NetworkReport {
        /// What this node calls the network and its bridge.
        pub network: String,
        /// This node's name.
        pub name: String,
        /// Its node ID.
        pub id: String,
        /// The address of its host interface.
        pub address: Option<String>,
        /// The network's subnet.
        pub subnet: Option<String>,
        /// How the network routes.
        pub routing: Routing,
        /// The member through which `mesh` and `race` broadcast.
        pub reflector: Option<String>,
        /// What an admin has set for every member.
        pub shared: SharedSettings,
        /// Where the network has outgrown its routing, or this node one of its caps.
        pub warnings: Vec<String>,
        /// Whether it takes part.
        pub standing: Standing,
        /// Whether it is an admin.
        pub admin: bool,
        /// The UDP address of its links.
        pub listen: String,
        /// Where others are told to find it.
        pub contacts: Vec<String>,
        /// How many members it knows, itself among them.
        pub members: usize,
        /// How many of them it has a link with.
        pub links: usize,
        /// Symphony's s.
        pub successors: usize,
        /// Symphony's k, unless that follows the number of members.
        pub long_links: Option<usize>,
        /// The bytes a second that bring an on-demand link.
        pub demand_up: u64,
        /// The bytes a second that keep one.
        pub demand_down: u64,
        /// The seconds below that rate after which it goes.
        pub demand_idle: u64,
        /// Floods of each kind that may start here in a second.
        pub flood_rate: u32,
        /// Whether the flows to a busy neighbour are spread over several workers.
        pub lanes: bool,
        /// How it gets through NATs.
        pub nat: NatSettings,
        /// How many callers were turned away.
        pub refused: u64,
        /// The last of them, and why.
        pub last_refusal: Option<String>,
        /// How many messages from members made no sense, or lacked authority.
        pub malformed: u64,
    }

    /// A new token.
    pub struct Invitation {
        /// The token. Whoever has it can join.
        pub token: String,
        /// How many nodes it admits.
        pub uses: u32,
        /// When it expires, in Unix seconds.
        pub expires: u64,
        /// The members that its bearer will call.
        pub ways_in: Vec<String>,
    }

    /// How a node left.
    pub struct Departure {
        /// Whether it had a link over which to say so, or no one to tell. If not, an admin should
        /// revoke it.
        pub announced: bool,
        /// Whether its bridge stays, for the sake of other ports or rules.
        pub bridge_kept: bool,
    }

    /// Another member. The figures are those of its links with this node, if there are any.
    pub struct Peer {
        /// Its name.
        pub name: String,
        /// Its node ID.
        pub id: String,
        /// The address of its host interface.
        pub address: Option<String>,
        /// Whether it is an admin.
        pub admin: bool,
        /// Whether it takes part.
        pub standing: Standing,
        /// `direct`, `relayed`, or `none` if frames reach it by other members' links.
        pub link: String,
        /// The member that carries a relayed link, or `TURN`.
        pub relay: Option<String>,
        /// What the link is for: `successor`, `predecessor`, `long`, `on-demand`, `carrier`, `mesh`,
        /// `finger`, `pop` or `pinned`.
        pub kind: Option<String>,
        /// The neighbour that frames for it go to.
        pub next_hop: Option<String>,
        /// The far end's UDP address, if the link is direct.
        pub remote: Option<String>,
        /// How many parallel links carry its frames in place of that one, each on its own worker.
        pub lanes: usize,
        /// The smoothed round trip.
        pub rtt_ms: Option<f64>,
        /// The share of QUIC packets that were lost on the way to it, from 0 to 1.
        pub loss: Option<f64>,
        /// The largest UDP payload that the path is known to take.
        pub path_mtu: Option<u16>,
        /// Frames sent, those relayed for others among them.
        pub tx_packets: u64,
        /// Their bytes.
        pub tx_bytes: u64,
        /// Frames received.
        pub rx_packets: u64,
        /// Their bytes.
        pub rx_bytes: u64,
        /// Why a link that is wanted could not be made.
        pub error: Option<String>,
    }

    /// A host behind another node.
    pub struct RemoteHost {
        /// The overlay port on which it was learned.
        pub port: String,
        /// Its VLAN, or 0.
        pub vlan: u16,
        /// Its address.
        pub mac: String,
        /// The IP addresses that it has sent from. Only `race` learns those.
        pub ips: Vec<String>,
        /// The node's name, or its ID if it has none.
        pub node: String,
    }

    /// The answer to a probe.
    pub struct Echo {
        /// `reached`, `relayed` at a node on the way, `no-route`, or `timeout`.
        pub outcome: String,
        /// The name of the node that answered, or its ID if it has none.
        pub node: Option<String>,
        /// The links that the probe crossed.
        pub hops: Option<u8>,
        /// The round trip.
        pub rtt_ms: Option<f64>,
    }

    /// The overlay's shape.
    pub struct Graph {
        /// The members, in the order of the ring.
        pub nodes: Vec<GraphNode>,
        /// The links.
        pub links: Vec<GraphLink>,
    }

    /// A member in a graph.
    pub struct GraphNode {
        /// Its name.
        pub name: String,
        /// Its node ID.
        pub id: String,
        /// Whether it answered.
        pub answered: bool,
    }

    /// A link in a graph.
    pub struct GraphLink {
        /// The ID of the node that wants it.
        pub from: String,
        /// The ID of the other.
        pub to: String,
        /// `successor`, `predecessor`, `long`, `on-demand`, `carrier`, `mesh`, `finger` or `pop`.
        pub kind: String,
    }
}
