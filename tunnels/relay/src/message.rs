//! Messages between control planes, which workers route as they do frames. Any may be lost.

use vswitch_link::NodeId;
use vswitch_packet::{DropReason, Frame};

use crate::{Cargo, Header, INITIAL_TTL, Notice, Output, Relay, Stops};

/// The most bytes in a message.
pub const MAX_MESSAGE_LEN: usize = 16 << 10;

/// A message to be sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    /// Whose tables route it.
    pub application: u8,
    /// A node, or a key that some node owns.
    pub to: NodeId,
    /// The path that it must take.
    pub stops: Stops,
    /// What it says.
    pub bytes: Vec<u8>,
}

/// A message that has come.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mail {
    /// Whose tables routed it.
    pub application: u8,
    /// The node that sent it.
    pub from: NodeId,
    /// This node, or a key that it owns.
    pub to: NodeId,
    /// The member whose link it came by, unless it was sent from here.
    pub by: Option<NodeId>,
    /// How many links it crossed.
    pub hops: u8,
    /// When it came, on the worker's clock.
    pub at_ms: u64,
    /// What it says.
    pub bytes: Vec<u8>,
}

impl<O: Output> Relay<'_, O> {
    /// Sends a message. It comes as a [`Notice`].
    pub fn post(&mut self, Message { application: number, to, stops, bytes }: &Message) {
        let Some(application) = self.tables.application(*number) else { return };
        let header = Header {
            application: *number,
            ttl: INITIAL_TTL,
            cargo: Cargo::Message,
            destination: *to,
            source: application.id,
            stops: *stops,
            ..Header::default()
        };
        let frame = self.pool.fill(bytes);
        self.route(application, header, frame, None);
    }

    pub(crate) fn end_message(&mut self, header: Header, frame: Frame, by: Option<NodeId>) {
        if frame.len() > MAX_MESSAGE_LEN {
            return self.discard(frame, DropReason::OverlayMalformed);
        }
        self.out.notice(Notice::Mail(Mail {
            application: header.application,
            from: header.source,
            to: header.destination,
            by,
            hops: (INITIAL_TTL - header.ttl).saturating_add(by.is_some().into()),
            at_ms: self.now_ms,
            bytes: frame.to_vec(),
        }));
        self.pool.give(frame);
    }
}
