//! Points of presence, through which chosen flows are steered.

use std::net::IpAddr;

parameters! {
    /// Makes this node a PoP: a bridge between its LAN and its ISP's router, which steers flows.
    pub struct PopAdd {
        /// The network.
        #[arg(value_name = "NET")]
        pub network: String,
        /// The bridge.
        #[arg(long, value_name = "BR")]
        pub bridge: String,
        /// Its port that leads to the router.
        #[arg(long, value_name = "PORT")]
        pub uplink: String,
        /// An address for steered traffic, which no host has. Up to 16.
        #[arg(long, value_name = "IP", required = true, value_delimiter = ',')]
        pub address: Vec<IpAddr>,
        /// The router, once for each version of IP.
        #[arg(long, value_name = "IP", required = true, value_delimiter = ',')]
        pub gateway: Vec<IpAddr>,
        /// A subnet of the LAN. Up to 16. Without any, the PoP only bounces others' flows.
        #[arg(long, value_name = "CIDR", value_delimiter = ',')]
        #[serde(default)]
        pub subnet: Vec<String>,
        /// The longest that the ONAT entry of an idle flow lasts. 120 by default.
        #[arg(long, value_name = "SECONDS")]
        pub flow_timeout: Option<u64>,
    }

    /// Changes this node's PoP. A list that is given replaces the old one.
    pub struct PopSet {
        /// The network.
        #[arg(value_name = "NET")]
        pub network: String,
        /// The bridge.
        #[arg(long, value_name = "BR")]
        pub bridge: Option<String>,
        /// Its port that leads to the router.
        #[arg(long, value_name = "PORT")]
        pub uplink: Option<String>,
        /// The addresses for steered traffic.
        #[arg(long, value_name = "IP", value_delimiter = ',')]
        pub address: Option<Vec<IpAddr>>,
        /// The router, once for each version of IP.
        #[arg(long, value_name = "IP", value_delimiter = ',')]
        pub gateway: Option<Vec<IpAddr>>,
        /// The subnets of the LAN.
        #[arg(long, value_name = "CIDR", value_delimiter = ',')]
        pub subnet: Option<Vec<String>>,
        /// The longest that the ONAT entry of an idle flow lasts.
        #[arg(long, value_name = "SECONDS")]
        pub flow_timeout: Option<u64>,
    }

    /// Ends this node's part as a PoP. Flows through it go by the ordinary route.
    pub struct PopDel {
        /// The network.
        #[arg(value_name = "NET")]
        pub network: String,
        /// Deletes the policies that start here too.
        #[arg(long)]
        #[serde(default)]
        pub force: bool,
    }

    /// Lists a network's PoPs.
    pub struct PopList {
        /// The network.
        #[arg(value_name = "NET")]
        pub network: String,
    }
}

reports! {
    /// A PoP.
    pub struct PopReport {
        /// Its name as a member.
        pub name: String,
        /// Its node ID.
        pub id: String,
        /// Its addresses for steered traffic.
        pub addresses: Vec<String>,
        /// Its LAN's subnets.
        pub subnets: Vec<String>,
        /// The rest, if it is this node.
        pub own: Option<OwnPop>,
    }

    /// What only a PoP itself knows.
    pub struct OwnPop {
        /// Its bridge.
        pub bridge: String,
        /// The port that leads to the router.
        pub uplink: String,
        /// The MAC of its addresses.
        pub mac: String,
        /// The router's addresses.
        pub gateways: Vec<Gateway>,
        /// The seconds for which the ONAT entry of an idle flow lasts at most.
        pub flow_timeout: u64,
    }

    /// An address of an ISP's router.
    pub struct Gateway {
        /// The address.
        pub address: String,
        /// Its MAC, once it has answered.
        pub mac: Option<String>,
    }
}
