//! The tables that workers have, and when each route in them last moved.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use vswitch_api::event::{Event, Topic};
use vswitch_link::{LinkId, NodeId};
use vswitch_overlay::Overlay;
use vswitch_overlay::membership::Routing;
use vswitch_relay::{Application, Choice, Shaping, Stops};
use vswitch_workers::NetworkId;

use crate::{Daemon, report};

/// As much of a frame's path as this node decides.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Heading {
    pub via: Stops,
    /// The destination comes next after those.
    pub is_whole: bool,
}

/// One route's past.
#[derive(Clone, Copy)]
pub struct History {
    heading: Option<Heading>,
    pub moved_at: u64,
    pub moves: u64,
}

/// A rate and a delay, and the links that they are for.
type Limits = ((Option<u64>, Duration), Vec<(LinkId, NodeId)>);

#[derive(Default)]
pub struct Routes {
    pub applications: Vec<Arc<Application>>,
    pub choice: Choice,
    pub shaping: Option<Arc<Shaping>>,
    limits: Option<Limits>,
    pub histories: BTreeMap<(Routing, NodeId), History>,
}

impl Routes {
    fn tables(&self, routing: Routing) -> Option<&Application> {
        self.applications.iter().find(|it| it.number == routing.application()).map(|it| &**it)
    }

    /// The routings that some VNI has.
    pub fn routings(&self) -> impl Iterator<Item = Routing> {
        let Choice { usual, exceptions } = &self.choice;
        let is_used = move |number| *usual == number || exceptions.iter().any(|it| it.1 == number);
        Routing::ALL.into_iter().filter(move |routing| is_used(routing.application()))
    }

    /// The way that a relay sends a frame which starts here.
    pub fn heading(&self, routing: Routing, to: NodeId) -> Option<Heading> {
        [routing, Routing::Ring].into_iter().find_map(|routing| {
            let Application { id, rib, .. } = self.tables(routing)?;
            let stops = rib.stops(to);
            let target = stops.first().copied().unwrap_or(to);
            let hop = rib.next_hops(target).first().copied().filter(|hop| hop != id)?;
            let via = if hop == target { stops } else { Some(hop).into() };
            Some(Heading { via, is_whole: hop == target })
        })
    }

    /// Says whether the links are to be shaped otherwise.
    fn follow_limits(&mut self, overlay: &Overlay) -> bool {
        let charter = overlay.roster().charter();
        let each = (charter.link_rate, Duration::from_millis(charter.link_delay_ms));
        let limits = (each != (None, Duration::ZERO)).then(|| (each, overlay.links().collect()));
        if limits == self.limits {
            return false;
        }
        self.limits = limits;
        self.shaping = self.limits.as_ref().map(|(each, links)| {
            Arc::new(Shaping::new(*each, links.iter().copied(), self.shaping.as_deref()))
        });
        true
    }

    /// Returns each route that has moved, with its old heading.
    fn note_moves(
        &mut self,
        overlay: &Overlay,
        now_ms: u64,
    ) -> Vec<(Routing, NodeId, Option<Heading>)> {
        let (mut histories, mut moved) = (BTreeMap::new(), Vec::new());
        for routing in self.routings() {
            for to in overlay.roster().clockwise(overlay.id()).map(|member| member.id) {
                let (heading, mut history) =
                    (self.heading(routing, to), self.histories.get(&(routing, to)).copied());
                let previous = history.and_then(|history| history.heading);
                if heading != previous {
                    let moves = history.map_or(0, |history| history.moves + 1);
                    history = Some(History { heading, moved_at: now_ms, moves });
                    moved.push((routing, to, previous));
                }
                histories.extend(history.map(|history| ((routing, to), history)));
            }
        }
        self.histories = histories;
        moved
    }
}

impl Daemon {
    /// Takes the overlay's tables for the workers, and says whether they are new.
    pub(super) fn take_routes(&mut self, id: NetworkId) -> bool {
        let node = self.nodes.at(id);
        let (overlay, routes) = (&node.overlay, &mut node.routes);
        let (current, choice) = (overlay.applications(), overlay.choice());
        let are_limits_new = routes.follow_limits(overlay);
        let published = routes.applications.iter().map(Arc::as_ptr);
        if current.iter().map(Arc::as_ptr).eq(published) && choice == routes.choice {
            return are_limits_new;
        }
        (routes.applications, routes.choice) = (current.to_vec(), choice);
        let moved = routes.note_moves(overlay, self.clock.ms());
        if self.server.is_followed(Topic::Route) {
            for (routing, to, previous) in moved {
                let [path, _] = report::paths(node, routing, to);
                node.events.push(Event::Route {
                    network: node.name().to_owned(),
                    routing: report::routing(routing),
                    name: node.name_of(to),
                    id: to.to_string(),
                    path,
                    previous: previous.map(|heading| report::path(node, heading, None)),
                });
            }
        }
        true
    }
}
