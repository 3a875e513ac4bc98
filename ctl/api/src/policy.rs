//! Policies, which steer flows through PoPs, and the measuring of their paths.
//!
//! A path's first PoP keeps and carries out all of these. Another node passes a request on to it. Any
//! member may do that to read, and an admin to change or measure.

choices! {
    /// The protocols that a policy is for.
    #[derive(Default)]
    pub enum Protocol {
        /// TCP and UDP.
        #[default]
        Any,
        /// TCP.
        Tcp,
        /// UDP.
        Udp,
    }

    /// What `auto` chooses a path by.
    pub enum Metric {
        /// The least delay.
        Delay,
        /// The least jitter.
        Jitter,
        /// The least loss.
        Loss,
        /// The most throughput, which is measured every ten minutes.
        Throughput,
    }

    /// Where a policy's flows go.
    #[derive(Default)]
    pub enum PolicyState {
        /// By its path.
        InForce,
        /// By the path that it had, until the new one works.
        Changing,
        /// By the ordinary route.
        #[default]
        Waiting,
    }
}

fn port(text: &str) -> Result<u16, &'static str> {
    match text {
        "any" | "*" => Ok(0),
        _ => text.parse().map_err(|_| "it is not a port from 1 to 65535, or any"),
    }
}

parameters! {
    /// Steers flows through a path of PoPs. It returns once that is in force on all of them.
    pub struct PolicyAdd {
        /// The network.
        #[arg(value_name = "NET")]
        pub network: String,
        /// The source: a part of the first PoP's LAN. By default, or as any, all of it.
        #[arg(long, value_name = "CIDR")]
        pub src: Option<String>,
        /// The destination: a part of the last PoP's LAN. By default, or as any, all of it.
        #[arg(long, value_name = "CIDR")]
        pub dst: Option<String>,
        /// The protocol. Both by default.
        #[arg(long)]
        pub proto: Option<Protocol>,
        /// The source port. By default, or as 0, any.
        #[arg(long, value_name = "N", value_parser = port)]
        pub sport: Option<u16>,
        /// The destination port. By default, or as 0, any.
        #[arg(long, value_name = "N", value_parser = port)]
        pub dport: Option<u16>,
        /// The highest wins, and among equals the more specific. 0 by default.
        #[arg(long, value_name = "N")]
        pub priority: Option<u16>,
        /// The PoPs from the first to the last; or auto, or FIRST,auto,LAST, for the best path.
        #[arg(long, value_name = "NODE,NODE,...", required = true, value_delimiter = ',')]
        pub path: Vec<String>,
        /// What auto chooses by. Delay by default.
        #[arg(long)]
        pub metric: Option<Metric>,
    }

    /// Changes a policy. What is left out stays as it is, and flows go on.
    pub struct PolicySet {
        /// The network.
        #[arg(value_name = "NET")]
        pub network: String,
        /// The policy's ID, such as lisbon:3. At its first PoP, the number will do.
        pub policy: String,
        /// The source, or any.
        #[arg(long, value_name = "CIDR")]
        pub src: Option<String>,
        /// The destination, or any.
        #[arg(long, value_name = "CIDR")]
        pub dst: Option<String>,
        /// The protocol.
        #[arg(long)]
        pub proto: Option<Protocol>,
        /// The source port, or 0 for any.
        #[arg(long, value_name = "N", value_parser = port)]
        pub sport: Option<u16>,
        /// The destination port, or 0 for any.
        #[arg(long, value_name = "N", value_parser = port)]
        pub dport: Option<u16>,
        /// The priority.
        #[arg(long, value_name = "N")]
        pub priority: Option<u16>,
        /// The path, from the same first PoP.
        #[arg(long, value_name = "NODE,NODE,...", value_delimiter = ',')]
        pub path: Option<Vec<String>>,
        /// What auto chooses by.
        #[arg(long)]
        pub metric: Option<Metric>,
    }

    /// Deletes a policy.
    pub struct PolicyDel {
        /// The network.
        #[arg(value_name = "NET")]
        pub network: String,
        /// The policy's ID, such as lisbon:3. At its first PoP, the number will do.
        pub policy: String,
    }

    /// Lists the policies of every PoP that answers.
    pub struct PolicyList {
        /// The network.
        #[arg(value_name = "NET")]
        pub network: String,
        /// Only those that start at this PoP.
        #[arg(long, value_name = "NODE")]
        pub pop: Option<String>,
    }

    /// Measures a path from its first PoP to its last, with probes that are steered along it.
    pub struct PathMeasure {
        /// The network.
        #[arg(value_name = "NET")]
        pub network: String,
        /// The PoPs from the first to the last.
        #[arg(long, value_name = "NODE,NODE,...", required = true, value_delimiter = ',')]
        pub path: Vec<String>,
        /// Uses IPv6, even if the first PoP has an IPv4 address.
        #[arg(long)]
        #[serde(default)]
        pub ipv6: bool,
        /// How many probes are timed. 50 by default.
        #[arg(long, short, value_name = "N")]
        pub count: Option<usize>,
        /// The time between them. 10 by default.
        #[arg(long, value_name = "MILLISECONDS")]
        pub interval: Option<u64>,
        /// Finds the throughput too, which fills the path for a moment.
        #[arg(long)]
        #[serde(default)]
        pub throughput: bool,
        /// The most that is sent to find it. 10000 by default.
        #[arg(long, value_name = "MBIT/S")]
        pub max_rate: Option<u64>,
        /// Measures it again this often, until `path del`.
        #[arg(long, value_name = "SECONDS")]
        pub every: Option<u64>,
    }

    /// Lists the last figures of the paths that a PoP uses or has measured.
    pub struct PathList {
        /// The network.
        #[arg(value_name = "NET")]
        pub network: String,
        /// The PoP at which they start. This node by default.
        #[arg(long, value_name = "NODE")]
        pub pop: Option<String>,
    }

    /// Stops measuring a path on a schedule.
    pub struct PathDel {
        /// The network.
        #[arg(value_name = "NET")]
        pub network: String,
        /// The PoPs from the first to the last.
        #[arg(long, value_name = "NODE,NODE,...", required = true, value_delimiter = ',')]
        pub path: Vec<String>,
        /// It was measured with --ipv6.
        #[arg(long)]
        #[serde(default)]
        pub ipv6: bool,
    }
}

reports! {
    /// A new policy.
    pub struct PolicyAdded {
        /// Its ID, which no other policy of its PoP has had.
        pub id: String,
    }

    /// A network's policies.
    pub struct Policies {
        /// Those of the PoPs that answered.
        pub policies: Vec<PolicyReport>,
        /// The names of the PoPs that did not.
        pub silent: Vec<String>,
    }

    /// A policy.
    pub struct PolicyReport {
        /// The name of its first PoP, a colon and a number.
        pub id: String,
        /// Its source. A prefix of no bits is all the first PoP's LAN.
        pub src: String,
        /// Its destination. A prefix of no bits is all the last PoP's LAN.
        pub dst: String,
        /// Its protocols.
        pub proto: Protocol,
        /// Its source port, unless that is any.
        pub sport: Option<u16>,
        /// Its destination port, unless that is any.
        pub dport: Option<u16>,
        /// Its priority.
        pub priority: u16,
        /// The names of the PoPs that it was given, or that are now chosen.
        pub path: Vec<String>,
        /// What they are chosen by, if its path is `auto`.
        pub metric: Option<Metric>,
        /// Where its flows go.
        pub state: PolicyState,
        /// Why it is not in force.
        pub reason: Option<String>,
        /// The source port of its packets as they leave the first PoP.
        pub local_id: Option<u16>,
        /// Its ONAT IDs that are in use or resting.
        pub flows: usize,
        /// The packets that it has steered since the daemon started. A super-frame is one.
        pub packets: u64,
        /// The flows that went by the ordinary route for want of an ID.
        pub unsteered_flows: u64,
    }

    /// A path's figures, from its first PoP to its last.
    pub struct PathReport {
        /// The names of its PoPs.
        pub path: Vec<String>,
        /// Whether they are of IPv6.
        pub ipv6: bool,
        /// The median delay, one way.
        pub delay_ms: Option<f64>,
        /// The mean difference between the delays of two probes in a row.
        pub jitter_ms: Option<f64>,
        /// The share of probes that were lost, from 0 to 1.
        pub loss: Option<f64>,
        /// The most Mbit/s that it carried, if that was asked for.
        pub throughput_mbps: Option<f64>,
        /// How long ago they were taken.
        pub age_seconds: Option<u64>,
        /// The seconds between measurements, if it has a schedule.
        pub every: Option<u64>,
    }
}
