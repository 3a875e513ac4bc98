//! Bridges, and the stations that they have learned.

choices! {
    /// What a bridge does without a controller.
    #[derive(Default)]
    pub enum FailMode {
        /// It starts with the rule `priority=0,actions=NORMAL`, and so is a learning switch.
        #[default]
        Standalone,
        /// It starts with no rules, and forwards nothing until it has some.
        Secure,
    }
}

parameters! {
    /// Makes a bridge, with a host interface of the same name.
    pub struct BridgeAdd {
        /// Its name.
        pub bridge: String,
        /// Up to 16 hexadecimal digits. By default, the MAC of its host interface.
        #[arg(long, value_name = "HEX")]
        pub datapath_id: Option<String>,
        /// What it does without a controller.
        #[arg(long, value_enum, default_value_t)]
        #[serde(default)]
        pub fail_mode: FailMode,
        /// An OpenFlow controller. This release does not speak OpenFlow, and refuses it.
        #[arg(long, value_name = "TARGET", hide = true)]
        pub controller: Option<String>,
    }

    /// Changes how a bridge learns. It forgets what it has learned.
    pub struct BridgeSet {
        /// Its name.
        pub bridge: String,
        /// How long a silent station is remembered. 300 at first.
        #[arg(long, value_name = "SECONDS")]
        pub mac_ageing: Option<u32>,
        /// How many stations are remembered. 8192 at first.
        #[arg(long, value_name = "N")]
        pub mac_table_size: Option<usize>,
    }

    /// Deletes a bridge, with its ports and rules.
    pub struct BridgeDel {
        /// Its name.
        pub bridge: String,
    }

    /// Lists the bridges.
    pub struct BridgeList {}

    /// Lists the stations that a bridge has learned.
    pub struct MacList {
        /// The bridge.
        pub bridge: String,
    }

    /// Makes a bridge forget the stations that it has learned.
    pub struct MacFlush {
        /// The bridge.
        pub bridge: String,
    }
}

reports! {
    /// A bridge.
    pub struct BridgeReport {
        /// Its name.
        pub name: String,
        /// Its datapath ID, as 16 hexadecimal digits.
        pub datapath_id: String,
        /// What it does without a controller.
        pub fail_mode: FailMode,
        /// Its ports' names, in the order of their numbers.
        pub ports: Vec<String>,
        /// How many rules it has.
        pub rules: usize,
        /// The seconds for which it remembers a silent station.
        pub mac_ageing: u32,
        /// How many stations it can remember.
        pub mac_table_size: usize,
    }

    /// A station that a bridge has learned.
    pub struct Station {
        /// Its address.
        pub mac: String,
        /// Its VLAN, or 0.
        pub vlan: u16,
        /// The port that it is behind.
        pub port: String,
        /// How long ago it was heard.
        pub age_seconds: u32,
    }
}
