//! vRON: unicast by Dijkstra's paths of least delay, and broadcast by Prim's tree.
//!
//! The source alone chooses a frame's path, so each node can damp its own routes. A broken path is
//! left at once. A working one is left only for a gain beyond the doubt in the measurements, and
//! the more often a route has moved, the longer it must then stay.

use std::collections::BTreeMap;

use vswitch_link::NodeId;
use vswitch_relay::{Application, Stops};

use super::gauge::Quality;
use super::map::Map;
use super::trees::Trees;
use super::{Context, Path, Plane};

/// What it costs to pass through a node, beyond the links' delay.
const RELAY_US: u64 = 500;
/// The delay of a link that has not been timed.
const UNKNOWN_US: u64 = 1_000_000;
/// A gain must be this much, and this part of the present cost.
const MARGIN: (u64, u64) = (1000, 20);
/// How long a route stays after a move. It doubles between these.
const HOLD_MS: (u64, u64) = (1000, 60_000);
/// The time between a link's echoes: for each link, and at least.
const SOUNDING_MS: (u64, u64) = (60, 500);

#[derive(Default)]
struct Route {
    stops: Stops,
    hold_ms: u64,
    held_until: u64,
}

#[derive(Default)]
pub struct Delay {
    edition: u64,
    /// When a route that is held may move.
    release_at: Option<u64>,
    routes: BTreeMap<NodeId, Route>,
    trees: Trees,
}

fn weight(link: Quality) -> u64 {
    RELAY_US + if link.is_measured() { link.cost_us() } else { UNKNOWN_US }
}

fn cost_us(links: &[Quality]) -> u64 {
    links.iter().copied().map(weight).sum::<u64>() - RELAY_US
}

fn is_worth_moving(from: &[Quality], to: &[Quality]) -> bool {
    let both = || from.iter().chain(to);
    // Fewer relays need no margin: the way back has one, which is enough to stop a see-saw.
    let margin = match to.len() < from.len() {
        true => 0,
        false => MARGIN.0 + cost_us(from) / MARGIN.1 + both().map(|it| it.doubt_us()).sum::<u64>(),
    };
    both().all(|link| link.is_measured()) && cost_us(to) + margin < cost_us(from)
}

impl Delay {
    fn reroute(&mut self, cx: &mut Context<'_>) {
        let (mut old, now) = (std::mem::take(&mut self.routes), cx.alarm.now);
        self.release_at = None;
        for (to, best) in cx.map.paths(weight) {
            let mut route = old.remove(&to).unwrap_or_default();
            let moves = match (cx.map.along(route.stops, to), cx.map.along(best, to)) {
                (Some(present), Some(other)) if is_worth_moving(&present, &other) => {
                    let release = (now < route.held_until).then_some(route.held_until);
                    self.release_at = vswitch_link::earliest(self.release_at, release);
                    release.is_none()
                }
                (Some(_), _) => false,
                // A new link is not on the map until its far end has named it.
                (None, _) => !route.stops.is_empty() || !cx.is_live(to),
            };
            if moves {
                let was_calm = now > route.held_until + 4 * route.hold_ms;
                let hold_ms = if was_calm { 0 } else { 2 * route.hold_ms };
                let hold_ms = hold_ms.clamp(HOLD_MS.0, HOLD_MS.1);
                route = Route { stops: best, hold_ms, held_until: now + hold_ms };
            }
            cx.orders.reroute |= moves;
            self.routes.insert(to, route);
        }
        cx.orders.reroute |= !old.is_empty();
    }
}

impl Plane for Delay {
    fn sounding_ms(&self, links: usize) -> u64 {
        SOUNDING_MS.1.max(SOUNDING_MS.0 * links as u64)
    }

    fn review(&mut self, cx: &mut Context<'_>) {
        let is_new = std::mem::replace(&mut self.edition, cx.map.edition) != cx.map.edition;
        if is_new || self.release_at.is_some_and(|time| time <= cx.alarm.now) {
            self.reroute(cx);
        }
        self.release_at.into_iter().for_each(|time| _ = cx.alarm.set(time));
        self.trees.review(|link, _| weight(link), cx);
    }

    fn fill(&self, application: &mut Application) {
        self.routes.iter().for_each(|(&to, route)| application.rib.add_path(to, route.stops));
        self.trees.fill(application);
    }

    fn explain(&self, to: NodeId, map: &Map) -> [Option<Path>; 2] {
        let stops = self.routes.get(&to).map_or(Stops::NONE, |route| route.stops);
        let path = |stops| {
            let links = map.along(stops, to).filter(|all| all.iter().all(|it| it.is_measured()));
            Path { stops, cost: links.map(|links| cost_us(&links) as f64 / 1000.0) }
        };
        [Some(path(stops)), map.runner_up(stops, to, weight).map(path)]
    }
}
