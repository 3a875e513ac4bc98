//! The nodes on a path that a frame's source has chosen.

use std::fmt;
use std::ops::Deref;

use vswitch_link::NodeId;

/// The nodes that a frame has yet to pass before its destination, the nearest first.
///
/// Each stop takes itself off and never adds one, so no change of route can make a loop.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Stops {
    len: u8,
    nodes: [NodeId; Stops::MAX],
}

impl Stops {
    /// The most that a header holds.
    pub const MAX: usize = 4;
    /// Straight to the destination.
    pub const NONE: Stops = Stops { len: 0, nodes: [NodeId(0); Stops::MAX] };

    /// These stops, unless they are too many.
    #[inline]
    pub fn new(nodes: impl IntoIterator<Item = NodeId>) -> Option<Stops> {
        let mut stops = Stops::NONE;
        for node in nodes {
            *stops.nodes.get_mut(usize::from(stops.len))? = node;
            stops.len += 1;
        }
        Some(stops)
    }

    /// The stops that are left once `node` is passed, if it is the next.
    #[inline]
    pub(crate) fn after(&self, node: NodeId) -> Option<Stops> {
        Stops::new(self.strip_prefix(&[node])?.iter().copied())
    }
}

impl From<Option<NodeId>> for Stops {
    fn from(stop: Option<NodeId>) -> Stops {
        Stops::new(stop).unwrap_or_default()
    }
}

impl Deref for Stops {
    type Target = [NodeId];

    #[inline]
    fn deref(&self) -> &[NodeId] {
        &self.nodes[..self.len.into()]
    }
}

impl fmt::Debug for Stops {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.deref().fmt(out)
    }
}
