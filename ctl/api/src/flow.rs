//! Rules, and tracing a frame through them.

parameters! {
    /// Adds a rule, in place of any with the same table, priority and match.
    pub struct FlowAdd {
        /// The bridge.
        pub bridge: String,
        /// The rule, in the syntax of ovs-ofctl.
        #[arg(value_name = "FLOW")]
        pub rule: String,
    }

    /// Deletes the rules with a given match or a narrower one.
    pub struct FlowDel {
        /// The bridge.
        pub bridge: String,
        /// The match, or a whole rule. Empty text selects every rule.
        #[arg(value_name = "FLOW")]
        pub selector: String,
        /// Only the rules with exactly this match and priority.
        #[arg(long)]
        #[serde(default)]
        pub strict: bool,
    }

    /// Replaces all of a bridge's rules at once. Those that stay keep their counters.
    pub struct FlowReplace {
        /// The bridge.
        pub bridge: String,
        /// The rules, one a line.
        pub rules: String,
    }

    /// Lists rules, by table and then by falling priority.
    pub struct FlowList {
        /// The bridge.
        pub bridge: String,
        /// Only the rules with this match or a narrower one.
        #[arg(value_name = "FLOW")]
        pub selector: Option<String>,
    }

    /// Shows what would happen to a frame, and changes nothing.
    pub struct Trace {
        /// The bridge.
        pub bridge: String,
        /// The frame's fields, in the syntax of a match.
        pub flow: String,
    }
}

reports! {
    /// What a change did to a bridge's rules. A replaced rule counts as removed and added.
    pub struct FlowChanges {
        /// Rules that are new.
        pub added: usize,
        /// Rules that are gone.
        pub removed: usize,
    }

    /// A rule.
    pub struct RuleReport {
        /// Its text, which `flow.add` reads back.
        pub rule: String,
        /// Its table.
        pub table: u8,
        /// Its priority.
        pub priority: u16,
        /// Its cookie.
        pub cookie: u64,
        /// The frames that it has matched.
        pub packets: u64,
        /// Their bytes.
        pub bytes: u64,
        /// The time since it was added, or since the daemon started.
        pub age_seconds: u64,
    }

    /// A frame's way through one bridge. Each patch port that it crosses begins another.
    pub struct Passage {
        /// The bridge.
        pub bridge: String,
        /// The frame's fields as it arrives.
        pub flow: String,
        /// What a PoP does with it first, if it has come to one's address by the uplink.
        pub steering: Option<String>,
        /// Each look-up, in order.
        pub steps: Vec<LookUp>,
        /// The frames that leave.
        pub outputs: Vec<Exit>,
        /// The reason, if none leaves.
        pub dropped: Option<String>,
        /// What that reason means.
        pub meaning: Option<String>,
    }

    /// One look-up in a table.
    pub struct LookUp {
        /// How many resubmits it is inside.
        pub depth: usize,
        /// The table.
        pub table: u8,
        /// The rule that matched.
        pub rule: Option<String>,
        /// The actions that ran, with what each changed or decided.
        pub actions: Vec<String>,
    }

    /// A frame that is sent to a port.
    pub struct Exit {
        /// The port.
        pub port: String,
        /// The frame's fields.
        pub flow: String,
        /// What a PoP has done with it, if the port is an uplink and some policy is for it.
        pub steering: Option<String>,
        /// The reason, if the port cannot take it.
        pub dropped: Option<String>,
    }
}
