//! What an endpoint and the control plane say to each other about links.

use std::time::Duration;

use crate::{Course, NodeId, Route};

/// Names a link, for as long as the daemon runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId {
    /// The index of the worker that runs it.
    pub worker: u8,
    /// Its number on that worker.
    pub serial: u32,
}

/// A request for a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Call {
    /// The node that must answer. Without one, any node with a certificate of the network may.
    pub peer: Option<NodeId>,
    /// The way to it.
    pub route: Route,
    /// A number of the caller's, to know the answer by.
    pub tag: u64,
    /// Its number, if it is one of several to the same node. That picks the worker that answers.
    pub lane: Option<u8>,
}

impl Call {
    /// One that is no lane.
    pub fn new(peer: Option<NodeId>, route: Route, tag: u64) -> Call {
        Call { peer, route, tag, lane: None }
    }
}

/// What the probes that keep a link's path have found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sounding {
    /// One was answered.
    Echo {
        /// Its round trip.
        rtt: Duration,
        /// How many before it were not.
        lost: u8,
    },
    /// The path has failed, and there is no other. The link ends unless an echo follows.
    Silence,
}

/// Something that the control plane should know.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "each variant's line covers its fields")]
pub enum Event {
    /// The other end holds `peer`'s key and certificate. `call` is present if this node called.
    /// Its frames are discarded until it is admitted.
    Up { link: LinkId, peer: NodeId, route: Route, call: Option<Call> },
    /// A link has taken another path, or more is known of the one that it has.
    Moved { link: LinkId, course: Course },
    /// A link's path has been probed. This is told only to a control plane that has asked.
    Sounded { link: LinkId, sounding: Sounding },
    /// A member sent a control message.
    Message { link: LinkId, peer: NodeId, bytes: Vec<u8> },
    /// A link that was up is over.
    Down { link: LinkId, peer: NodeId, reason: String },
    /// A call by this node came to nothing.
    DialFailed { call: Call, reason: String },
    /// Someone with no certificate sent the one message that it may.
    Guest { link: LinkId, route: Route, bytes: Vec<u8> },
    /// A caller did not get through the handshake.
    Refused { route: Route, reason: String },
}
