//! How a network routes, the settings that all its members share, and the routes that result.

use crate::port::Toggle;

/// JSON would turn any other number into null, which leaves a setting as it is.
fn finite(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|number: &f64| number.is_finite())
        .ok_or("it is not a number such as 0.5")
}

choices! {
    /// How a network routes.
    #[derive(Default)]
    pub enum Routing {
        /// Greedily, on a Symphony ring. For any size.
        #[default]
        Ring,
        /// Directly to every member (e2LAN). For up to 128.
        Mesh,
        /// By the path of least delay and loss (vRON). For up to 64.
        Delay,
        /// By the path that wins races, in each direction alone (SRON). For up to 64.
        Race,
        /// By Chord's fingers, with keys and leases (P2P-XBone). For up to 10,000.
        Chord,
    }
}

parameters! {
    /// What an admin sets for every member. What is left out stays as it is.
    #[command(next_help_heading = "Network-wide options", about = None, long_about = None)]
    pub struct SharedOptions {
        /// Routes a VNI otherwise than the network, as in 7=delay. 7=default ends that.
        #[arg(long, value_name = "VNI=ROUTING", value_delimiter = ',')]
        #[serde(default)]
        pub vni_routing: Vec<String>,
        /// The weight of a path's newest rank in its mean: SRON's α. 0.1 at first.
        #[arg(long, value_name = "WEIGHT", value_parser = finite)]
        pub race_alpha: Option<f64>,
        /// How many times better a path must rank to be taken: SRON's β. 1.3 at first.
        #[arg(long, value_name = "RATIO", value_parser = finite)]
        pub race_beta: Option<f64>,
        /// The time between races to each member. 0, as at first, follows the network's size.
        #[arg(long, value_name = "MILLISECONDS")]
        pub race_period: Option<u64>,
        /// How many relays race at once. 0, as at first, is all of up to 10 members, or else 4.
        #[arg(long, value_name = "N")]
        pub race_relays: Option<usize>,
        /// Chord's stabilization period. 5000 at first.
        #[arg(long, value_name = "MILLISECONDS")]
        pub stabilize: Option<u64>,
        /// Whether Chord prefers near fingers and near next hops. On at first.
        #[arg(long)]
        pub proximity: Option<Toggle>,
        /// The addresses that members lease, at most 65,536, or none. Needs chord.
        #[arg(long, value_name = "CIDR")]
        pub pool: Option<String>,
        /// How long a lease outlasts the last word from the node that holds it. 600 at first.
        #[arg(long, value_name = "SECONDS")]
        pub lease_time: Option<u64>,
        /// The most bytes a second on each link, each way. 0, as at first, is no limit.
        #[arg(long, value_name = "BYTES")]
        pub link_rate: Option<u64>,
        /// A delay that is added to each link, each way. 0 at first.
        #[arg(long, value_name = "MILLISECONDS")]
        pub link_delay: Option<u64>,
        /// The most links that each member has. 0, as at first, is no limit.
        #[arg(long, value_name = "N")]
        pub max_links: Option<usize>,
        /// The most networks that each member is in. 0, as at first, is no limit.
        #[arg(long, value_name = "N")]
        pub max_networks: Option<usize>,
    }

    /// Lists the path to each member, with its cost, the next best, and when it last moved.
    pub struct RouteList {
        /// The network. It can be left out if this node is in only one.
        #[arg(value_name = "NET")]
        pub network: Option<String>,
    }
}

reports! {
    /// What an admin has set for every member.
    pub struct SharedSettings {
        /// The VNIs that are routed otherwise than the network.
        pub vni_routing: Vec<VniRouting>,
        /// SRON's α.
        pub race_alpha: f64,
        /// SRON's β.
        pub race_beta: f64,
        /// The milliseconds between races, unless that follows the network's size.
        pub race_period: Option<u64>,
        /// How many relays race at once, unless that follows the network's size.
        pub race_relays: Option<usize>,
        /// Chord's stabilization period, in milliseconds.
        pub stabilize: u64,
        /// Whether Chord prefers what is near.
        pub proximity: bool,
        /// The addresses that members lease.
        pub pool: Option<String>,
        /// The seconds for which a lease outlasts its holder.
        pub lease_time: u64,
        /// The most bytes a second on each link.
        pub link_rate: Option<u64>,
        /// The milliseconds that are added to each link.
        pub link_delay: u64,
        /// The most links that each member has.
        pub max_links: Option<usize>,
        /// The most networks that each member is in.
        pub max_networks: Option<usize>,
    }

    /// A VNI with a routing of its own.
    pub struct VniRouting {
        /// The VNI.
        pub vni: u32,
        /// Its routing.
        pub routing: Routing,
    }

    /// The way to one member by one routing.
    pub struct RouteReport {
        /// The routing.
        pub routing: Routing,
        /// The member's name.
        pub name: String,
        /// Its node ID.
        pub id: String,
        /// The path that frames take, if there is one.
        pub path: Option<Path>,
        /// The next best, if one is known.
        pub runner_up: Option<Path>,
        /// What costs are in: `links`, `ms` one way, or mean `rank` in races.
        pub unit: String,
        /// How many seconds ago the path was last changed, or first found.
        pub moved_seconds_ago: Option<f64>,
        /// How often it has changed since it was first found.
        pub moves: u64,
    }

    /// A path from this node.
    pub struct Path {
        /// The names of the members in between, the nearest first. A direct path has none.
        pub via: Vec<String>,
        /// Whether that is all of them. If not, each node on the way chooses the next.
        pub whole: bool,
        /// Its cost, once that is known.
        pub cost: Option<f64>,
    }
}
