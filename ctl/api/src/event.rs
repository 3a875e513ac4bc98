//! Subscriptions, and the events that they bring.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::flow::RuleReport;
use crate::policy::{PathReport, PolicyState};
use crate::routing::{Path, Routing};

choices! {
    /// A kind of event.
    pub enum Topic {
        /// Ports that come, go, or change state.
        Port,
        /// Links to other members that come, go, or move to or from a relay.
        Peer,
        /// Rules that expire.
        Rule,
        /// Paths to other members that are found, change, or are lost.
        Route,
        /// Messages for the keys that this node owns.
        Key,
        /// This node's leases that are granted, lost or released.
        Lease,
        /// The policies that start here, as they come into force, change paths or fall back.
        Policy,
        /// Measurements of the paths that start here.
        Path,
    }
}

impl Topic {
    /// Every kind.
    pub fn all() -> &'static [Topic] {
        clap::ValueEnum::value_variants()
    }
}

parameters! {
    /// Follows events. They come on this connection, as notifications of the method `event`.
    pub struct Subscribe {
        /// The kinds to follow, in place of any earlier choice. All, if none is named.
        #[serde(default)]
        pub events: Vec<Topic>,
    }
}

/// Something that has happened.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Event {
    /// A port has changed.
    Port {
        /// Its bridge.
        bridge: String,
        /// Its name.
        port: String,
        /// `added`, `removed`, or its new state: `up`, `down` or `absent`.
        change: String,
    },
    /// A link to a member has changed.
    Peer {
        /// The network.
        network: String,
        /// The member's name.
        name: String,
        /// Its node ID.
        id: String,
        /// `linked`, `unlinked`, or its new kind of path: `direct` or `relayed`.
        change: String,
        /// Why the link ended.
        reason: Option<String>,
    },
    /// A rule has expired.
    Rule {
        /// Its bridge.
        bridge: String,
        /// `idle_timeout` or `hard_timeout`.
        reason: String,
        /// The rule, with its last counts.
        rule: RuleReport,
    },
    /// The path to a member has changed.
    Route {
        /// The network.
        network: String,
        /// The routing whose path it is.
        routing: Routing,
        /// The member's name.
        name: String,
        /// Its node ID.
        id: String,
        /// The new path, if there is one.
        path: Option<Path>,
        /// The old one, without its cost.
        previous: Option<Path>,
    },
    /// A message has come for a key that this node owns.
    Key {
        /// The network.
        network: String,
        /// The key, as 16 hexadecimal digits.
        key: String,
        /// The text that was hashed to make it, if any was.
        name: Option<String>,
        /// The name of the member that sent it.
        from: String,
        /// The message.
        text: String,
    },
    /// A policy that starts here has another state or another path.
    Policy {
        /// The network.
        network: String,
        /// Its ID.
        id: String,
        /// Where its flows now go.
        state: PolicyState,
        /// The path that they take, or that it waits for.
        path: Vec<String>,
    },
    /// A path that starts here has been measured.
    Path {
        /// The network.
        network: String,
        /// The path and its figures.
        #[serde(flatten)]
        figures: PathReport,
    },
    /// A lease has changed.
    Lease {
        /// The network.
        network: String,
        /// Its client.
        client: String,
        /// `granted`, `released`, or `lost`, after which another address is granted.
        change: String,
        /// The address concerned.
        address: String,
    },
}

impl Event {
    /// Its kind.
    pub fn topic(&self) -> Topic {
        match self {
            Event::Port { .. } => Topic::Port,
            Event::Peer { .. } => Topic::Peer,
            Event::Rule { .. } => Topic::Rule,
            Event::Route { .. } => Topic::Route,
            Event::Key { .. } => Topic::Key,
            Event::Lease { .. } => Topic::Lease,
            Event::Policy { .. } => Topic::Policy,
            Event::Path { .. } => Topic::Path,
        }
    }
}
