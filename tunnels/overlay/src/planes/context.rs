//! What a plane is shown, and what it can ask for.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use vswitch_link::{Alarm, NodeId};
use vswitch_relay::{Message, Stops};

use super::gauge::{Gauge, Quality};
use super::keyed::KeyNews;
use super::map::Map;
use crate::membership::{Charter, Roster, Routing};
use crate::message::encode;

/// What planes say to a neighbour, reliably and in order.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Note {
    /// All the live links of the sender, or of a node that the receiver has no link with.
    Links { of: NodeId, links: BTreeMap<NodeId, Quality> },
    /// Those of the sender's links that have changed or gone.
    Changes(BTreeMap<NodeId, Option<Quality>>),
    /// Asks for all the receiver's links.
    Recall {},
    /// The sender owns the key that the receiver looked for.
    Found { key: NodeId },
    /// The receiver is the sender's first successor.
    Next {},
}

/// What the planes have asked for.
#[derive(Default)]
pub struct Orders {
    pub notes: Vec<(NodeId, Note)>,
    pub messages: Vec<Message>,
    /// Other nodes' contact details, as [`Context::card`] gave them there.
    pub cards: Vec<Vec<u8>>,
    pub news: Vec<KeyNews>,
    /// Other links are wanted.
    pub relink: bool,
    /// The tables are out of date.
    pub reroute: bool,
    pub malformed: u64,
}

/// One node's surroundings, for the length of one call.
pub struct Context<'a> {
    pub id: NodeId,
    pub roster: &'a Roster,
    pub charter: &'a Charter,
    /// This node's links, by their far ends.
    pub links: &'a BTreeMap<NodeId, Gauge>,
    /// Everyone's, while a plane links each member to each.
    pub map: &'a Map,
    pub alarm: &'a mut Alarm<u64>,
    pub rng: &'a mut fastrand::Rng,
    pub orders: &'a mut Orders,
}

impl Context<'_> {
    /// Whether there is a link to `peer` that is not known to have failed.
    pub fn is_live(&self, peer: NodeId) -> bool {
        self.links.get(&peer).is_some_and(|gauge| !gauge.is_dark)
    }

    /// The far ends of all such links, clockwise from here.
    pub fn clockwise(&self) -> impl DoubleEndedIterator<Item = NodeId> {
        let all = self.links.range(self.id..).chain(self.links.range(..self.id));
        all.filter(|(_, gauge)| !gauge.is_dark).map(|(&peer, _)| peer)
    }

    pub fn tell(&mut self, neighbour: NodeId, note: Note) {
        self.orders.notes.push((neighbour, note));
    }

    /// Sends a message through the data plane, where it may be lost.
    pub fn post(&mut self, routing: Routing, to: NodeId, stops: Stops, bytes: Vec<u8>) {
        self.orders.messages.push(Message { application: routing.application(), to, stops, bytes });
    }

    /// What another member needs in order to link with this node. It means nothing to a plane.
    pub fn card(&self) -> Vec<u8> {
        let own = self.roster.get(self.id).into_iter().flat_map(|own| own.statements());
        let card = encode(&own.take(2).collect::<Vec<_>>());
        // Gossip brings the same, only later.
        if card.len() < vswitch_relay::MAX_MESSAGE_LEN { card } else { b"[]".to_vec() }
    }
}
