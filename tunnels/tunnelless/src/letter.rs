//! What PoPs say to each other. A letter goes by a direct link, which vouches for its sender and
//! keeps letters in order, and is lost only with that link.

use serde::{Deserialize, Serialize};
use vswitch_link::NodeId;
use vswitch_link::identity::base64_bytes;

use crate::tables::{FlowId, Leg};
use crate::{Flow, Part, Way};

/// Names a flow's entry at both ends: its table, and its ID in that.
pub type Entry = (u64, FlowId);

/// A message between two members.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[expect(missing_docs, reason = "each variant's line covers its fields")]
pub enum Letter {
    /// Goes from the first PoP of a trail to the next, and so on to the last.
    Setup(Box<Setup>),
    /// To the PoP before: the labels of these circuits are in use, and those given are not.
    Taken { origin: NodeId, trail: u64, offers: Vec<(u64, u16)> },
    /// To the first PoP: every PoP has carried the setup out, except for the circuits whose ONAT
    /// table the last has lost.
    Ready { trail: u64, number: u64, seal: u64, lost: Vec<u64> },
    /// To the first PoP: the sender cannot.
    Refused { trail: u64, reason: String },
    /// To the last PoP: these flows have these entries, for so long from now.
    Teach { entries: Vec<(Entry, Flow)>, lifetime_ms: u64 },
    /// Its workers have them.
    Learned { entries: Vec<Entry> },
    /// A probe came at this time of the sender's, after so many bytes of others.
    Echo { trail: u64, sequence: u64, at_us: u64, bytes: u64 },
    /// Asks for the receiver's clock.
    Ping { sent_us: u64 },
    /// `routed` says, for IPv4 and IPv6, whether the sender's router has answered.
    Pong { sent_us: u64, at_us: u64, run: u64, routed: [bool; 2] },
    /// To the first PoP: a router has sent this ICMP error about one of a flow's packets.
    Complaint {
        entry: Entry,
        #[serde(with = "base64_bytes")]
        packet: Vec<u8>,
    },
    /// A piece of an operator's request, or of its answer.
    Part(Part),
}

/// Changes the circuits of a *trail*, which is one PoP's use of one path.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Setup {
    /// Tells the first PoP's present run from those before, whose trails are then given up.
    pub run: u64,
    pub trail: u64,
    /// Rises with each setup of the trail. A repeated one keeps its number.
    pub number: u64,
    pub way: Way,
    /// The leg from the sender to the receiver.
    pub leg: Leg,
    /// Each PoP mixes in a number that it drew when it first heard of the trail. So the first PoP can
    /// tell when any has forgotten it.
    pub seal: u64,
    pub open: Vec<Opening>,
    pub close: Vec<u64>,
    /// The trail is over, with all its circuits.
    pub ends: bool,
}

/// A new *circuit*, which is one policy's use of a trail. Circuit 0 is for the trail's probes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "(u64, u64, bool, u16)", into = "(u64, u64, bool, u16)")]
pub struct Opening {
    pub circuit: u64,
    pub table: u64,
    /// The last PoP should have that ONAT table already.
    pub is_kept: bool,
    /// Its label on the setup's leg, which the sender has chosen.
    pub label: u16,
}

impl From<(u64, u64, bool, u16)> for Opening {
    fn from((circuit, table, is_kept, label): (u64, u64, bool, u16)) -> Opening {
        Opening { circuit, table, is_kept, label }
    }
}

impl From<Opening> for (u64, u64, bool, u16) {
    fn from(Opening { circuit, table, is_kept, label }: Opening) -> (u64, u64, bool, u16) {
        (circuit, table, is_kept, label)
    }
}
