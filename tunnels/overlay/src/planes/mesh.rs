//! e2LAN: a direct route to every member, and broadcast through a reflector.

use std::collections::BTreeMap;

use vswitch_link::NodeId;
use vswitch_relay::{Application, Stops};

use super::map::Map;
use super::trees::{Trees, reflected};
use super::{Context, Path, Plane};

/// It needs to hear only that a path has failed, which it does whatever this is.
pub const SOUNDING_MS: u64 = 60_000;

#[derive(Default)]
pub struct Mesh {
    edition: u64,
    /// The paths with the fewest links, to the members with which this node has none.
    detours: BTreeMap<NodeId, Stops>,
    trees: Trees,
}

impl Plane for Mesh {
    fn sounding_ms(&self, _links: usize) -> u64 {
        SOUNDING_MS
    }

    fn review(&mut self, cx: &mut Context<'_>) {
        if std::mem::replace(&mut self.edition, cx.map.edition) != cx.map.edition {
            self.detours = cx.map.paths(|_| 1).filter(|&(to, _)| !cx.is_live(to)).collect();
            cx.orders.reroute = true;
        }
        self.trees.review(reflected, cx);
    }

    fn fill(&self, application: &mut Application) {
        self.detours.iter().for_each(|(&to, &stops)| application.rib.add_path(to, stops));
        self.trees.fill(application);
    }

    fn explain(&self, to: NodeId, map: &Map) -> [Option<Path>; 2] {
        let stops = self.detours.get(&to).copied().unwrap_or_default();
        let path = |stops: Stops| Path { stops, cost: Some(stops.len() as f64 + 1.0) };
        [Some(path(stops)), map.runner_up(stops, to, |_| 1).map(path)]
    }
}
