//! The routing information base: which node comes next.

use foldhash::HashMap;
use vswitch_link::NodeId;

use crate::Stops;

/// Exact entries, which may have several next hops, over ranges of IDs, which have one.
///
/// A next hop that is this node itself means delivery here in an exact entry. In a range it means
/// that this node owns those keys: messages for them end here, and frames have no route.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rib {
    exact: HashMap<NodeId, Vec<NodeId>>,
    /// Sorted by first ID. Each range ends where the next begins, and the last wraps round.
    ranges: Vec<(NodeId, NodeId)>,
    /// Only a frame's source reads these.
    paths: HashMap<NodeId, Stops>,
}

impl Rib {
    /// Adds a next hop for one destination. Frames are copied to each of its next hops.
    pub fn add(&mut self, destination: NodeId, next_hop: NodeId) {
        let next_hops = self.exact.entry(destination).or_default();
        if !next_hops.contains(&next_hop) {
            next_hops.push(next_hop);
        }
    }

    /// Routes the IDs from `first` up to the start of the next range.
    pub fn add_range(&mut self, first: NodeId, next_hop: NodeId) {
        match self.ranges.binary_search_by_key(&first, |range| range.0) {
            Ok(index) => self.ranges[index].1 = next_hop,
            Err(index) => self.ranges.insert(index, (first, next_hop)),
        }
    }

    /// Sends what starts here for `destination` by way of `stops`.
    pub fn add_path(&mut self, destination: NodeId, stops: Stops) {
        if !stops.is_empty() {
            self.paths.insert(destination, stops);
        }
    }

    /// The path that has been chosen to `destination`.
    #[inline]
    pub fn stops(&self, destination: NodeId) -> Stops {
        self.paths.get(&destination).copied().unwrap_or_default()
    }

    /// The next hops towards `destination`.
    #[inline]
    pub fn next_hops(&self, destination: NodeId) -> &[NodeId] {
        match self.exact.get(&destination) {
            Some(next_hops) => next_hops,
            None => self.range_hop(destination).map_or(&[], std::slice::from_ref),
        }
    }

    #[inline]
    fn range_hop(&self, destination: NodeId) -> Option<&NodeId> {
        let started = self.ranges.partition_point(|range| range.0 <= destination);
        self.ranges[..started].last().or(self.ranges.last()).map(|range| &range.1)
    }

    /// Whether `destination` has an exact entry.
    #[inline]
    pub fn is_exact(&self, destination: NodeId) -> bool {
        self.exact.contains_key(&destination)
    }

    /// The exact entries, as destination and next hop, in order.
    pub fn entries(&self) -> Vec<(NodeId, NodeId)> {
        let pairs =
            self.exact.iter().flat_map(|(&to, hops)| hops.iter().map(move |&hop| (to, hop)));
        let mut pairs: Vec<_> = pairs.collect();
        pairs.sort();
        pairs
    }

    /// The ranges, as first ID and next hop, in order.
    pub fn ranges(&self) -> &[(NodeId, NodeId)] {
        &self.ranges
    }
}
