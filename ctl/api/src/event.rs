//! Subscriptions, and the events that they bring.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::flow::RuleReport;

choices! {
    /// A kind of event.
    pub enum Topic {
        /// Ports that come, go, or change state.
        Port,
        /// Links to other members that come, go, or move to or from a relay.
        Peer,
        /// Rules that expire.
        Rule,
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
}

impl Event {
    /// Its kind.
    pub fn topic(&self) -> Topic {
        match self {
            Event::Port { .. } => Topic::Port,
            Event::Peer { .. } => Topic::Peer,
            Event::Rule { .. } => Topic::Rule,
        }
    }
}
