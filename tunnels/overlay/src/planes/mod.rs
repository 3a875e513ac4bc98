//! The control planes that a network can choose in place of the ring.
//!
//! Each is a [`Plane`]: it names the links that it wants, and fills the RIB of its own application.
//! Links, and so the LIB, are shared. The ring goes on underneath, and carries any frame for which a
//! plane has no route. That is why a network can change planes while its traffic flows.

mod atlas;
mod chord;
mod context;
mod delay;
mod gauge;
pub mod keyed;
mod map;
mod mesh;
mod race;
mod trees;

use std::collections::BTreeMap;

use vswitch_link::{Alarm, LinkId, NodeId, Sounding};
use vswitch_relay::{Application, Lib, Mail, Stops};

use self::atlas::Atlas;
pub use self::context::{Context, Note, Orders};
use self::gauge::Gauge;
use self::keyed::Keyed;
use self::map::Map;
use crate::membership::{Roster, Routing};
use crate::{Adjacency, Role};

/// How long a plane runs on after it was last chosen, for the members that have yet to hear of that.
const RETIREMENT_MS: u64 = 3000;

/// A way to a node.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Path {
    /// The nodes in between.
    pub stops: Stops,
    /// In the plane's own unit: links for `mesh`, milliseconds for `delay`, mean rank for `race`.
    pub cost: Option<f64>,
}

/// One way of routing.
trait Plane: Send {
    /// How often it needs each of so many links timed.
    fn sounding_ms(&self, links: usize) -> u64;
    /// Adds the links that it wants.
    fn want(&self, _wanted: &mut BTreeMap<NodeId, Role>) {}
    /// Does what is due.
    fn review(&mut self, cx: &mut Context<'_>);
    /// Takes in a neighbour's note.
    fn hear(&mut self, _from: NodeId, _note: &Note, _cx: &mut Context<'_>) {}
    /// Takes in a message that came by its own application.
    fn read(&mut self, _mail: &Mail, cx: &mut Context<'_>) {
        cx.orders.malformed += 1;
    }
    /// Notes that this node sends frames to `to`.
    fn note_traffic(&mut self, _to: NodeId, _now_ms: u64) {}
    /// Fills its tables, in which each live neighbour already has a direct route.
    fn fill(&self, application: &mut Application);
    /// The path that it has chosen to a node and the next best, if it chooses whole paths.
    fn explain(&self, _to: NodeId, _map: &Map) -> [Option<Path>; 2] {
        [None, None]
    }
}

/// The ring is no plane: it always runs, and only its shortcuts come and go.
fn start(routing: Routing) -> Option<Box<dyn Plane>> {
    match routing {
        Routing::Ring => None,
        Routing::Mesh => Some(Box::<mesh::Mesh>::default()),
        Routing::Delay => Some(Box::<delay::Delay>::default()),
        Routing::Race => Some(Box::<race::Race>::default()),
        Routing::Chord => Some(Box::<chord::Chord>::default()),
    }
}

/// What the planes work with, and keep between calls.
struct Ground {
    id: NodeId,
    links: BTreeMap<NodeId, Gauge>,
    map: Map,
    alarm: Alarm<u64>,
    rng: fastrand::Rng,
    orders: Orders,
}

impl Ground {
    fn context<'a>(&'a mut self, roster: &'a Roster, now_ms: u64) -> Context<'a> {
        let Ground { id, links, map, alarm, rng, orders } = self;
        alarm.now = now_ms;
        Context { id: *id, roster, charter: roster.charter(), links, map, alarm, rng, orders }
    }
}

/// The planes that run on one node.
pub struct Planes {
    /// The routings in use, with when each ends if it is no longer chosen.
    in_use: BTreeMap<Routing, Option<u64>>,
    running: BTreeMap<Routing, Box<dyn Plane>>,
    ground: Ground,
    atlas: Atlas,
    pub keyed: Keyed,
    /// Something has happened since the last review.
    pub stirred: bool,
}

impl Planes {
    pub fn new(id: NodeId, rng: fastrand::Rng, started_ms: u64) -> Planes {
        let (links, map, orders) = Default::default();
        Planes {
            in_use: BTreeMap::new(),
            running: BTreeMap::new(),
            ground: Ground { id, links, map, alarm: Alarm::new(0), rng, orders },
            atlas: Atlas::default(),
            keyed: Keyed::new(started_ms),
            stirred: false,
        }
    }

    /// Starts the planes that are `chosen`, and ends the others in their time.
    pub fn choose(&mut self, chosen: impl Fn(Routing) -> bool, alarm: &mut Alarm<u64>) {
        for routing in Routing::ALL {
            if chosen(routing) {
                if self.in_use.insert(routing, None).is_none() {
                    self.running.extend(start(routing).map(|plane| (routing, plane)));
                    self.ground.orders.reroute = true;
                }
            } else if let Some(end) = self.in_use.get_mut(&routing)
                && alarm.reached(*end.get_or_insert(alarm.now + RETIREMENT_MS))
            {
                self.in_use.remove(&routing);
                self.running.remove(&routing);
                self.ground.orders.reroute = true;
            }
        }
    }

    pub fn is_in_use(&self, routing: Routing) -> bool {
        self.in_use.contains_key(&routing)
    }

    pub fn is_chosen(&self, routing: Routing) -> bool {
        self.in_use.get(&routing) == Some(&None)
    }

    fn is_full_mesh(&self) -> bool {
        self.running.keys().any(|routing| routing.is_full_mesh())
    }

    /// Adds the links that the planes want.
    pub fn want(&self, roster: &Roster, wanted: &mut BTreeMap<NodeId, Role>) {
        if self.is_full_mesh() {
            for member in roster.clockwise(self.ground.id) {
                wanted.entry(member.id).or_insert(Role::Mesh);
            }
        }
        self.running.values().for_each(|plane| plane.want(wanted));
    }

    /// Takes in the links that there now are. No link is timed while no plane runs.
    pub fn follow_links(&mut self, adjacencies: impl Iterator<Item = Adjacency>) {
        let mut old = std::mem::take(&mut self.ground.links);
        for Adjacency { peer, link, course, .. } in
            adjacencies.take_while(|_| !self.running.is_empty())
        {
            let kept = old.remove(&peer).filter(|gauge| gauge.link == link);
            self.ground.orders.reroute |= kept.is_none();
            let mut gauge = kept.unwrap_or_else(|| Gauge::new(link, course.route));
            gauge.follow(course.route);
            self.ground.links.insert(peer, gauge);
        }
        self.ground.orders.reroute |= !old.is_empty();
        self.stirred = true;
    }

    pub fn sounding_ms(&self) -> Option<u64> {
        self.running.values().map(|plane| plane.sounding_ms(self.ground.links.len())).min()
    }

    pub fn note_sounding(&mut self, (peer, link): (NodeId, LinkId), sounding: Sounding) {
        if let Some(gauge) = self.ground.links.get_mut(&peer).filter(|gauge| gauge.link == link) {
            let was_dark = gauge.is_dark;
            gauge.note(sounding);
            self.ground.orders.reroute |= gauge.is_dark != was_dark;
            self.stirred = true;
        }
    }

    pub fn note_traffic(&mut self, to: NodeId, now_ms: u64) {
        self.running.values_mut().for_each(|plane| plane.note_traffic(to, now_ms));
    }

    pub fn hear(&mut self, from: (NodeId, LinkId), note: &Note, roster: &Roster, now_ms: u64) {
        let cx = &mut self.ground.context(roster, now_ms);
        self.atlas.hear(from, note, cx);
        self.keyed.hear(from.0, note, cx);
        self.running.values_mut().for_each(|plane| plane.hear(from.0, note, cx));
        self.stirred = true;
    }

    pub fn read(&mut self, mail: &Mail, roster: &Roster, now_ms: u64) {
        let cx = &mut self.ground.context(roster, now_ms);
        let routing = Routing::of_application(mail.application);
        match routing.and_then(|routing| self.running.get_mut(&routing)) {
            Some(_) if routing == Some(Routing::Chord) && keyed::is_letter(mail) => {
                self.keyed.read(mail, cx)
            }
            Some(plane) => plane.read(mail, cx),
            None => {}
        }
        self.stirred = true;
    }

    /// Does what is due, and returns all that the planes have asked for since the last review.
    pub fn review(&mut self, roster: &Roster, now_ms: u64) -> Orders {
        (self.stirred, self.ground.alarm.next) = (false, None);
        let (is_mapped, is_timed) = (self.is_full_mesh(), self.is_in_use(Routing::Delay));
        let cx = &mut self.ground.context(roster, now_ms);
        if let Some(map) = self.atlas.review(is_mapped, is_timed, cx) {
            self.ground.map = map;
        }
        let cx = &mut self.ground.context(roster, now_ms);
        self.running.values_mut().for_each(|plane| plane.review(cx));
        self.keyed.review(self.running.contains_key(&Routing::Chord), cx);
        std::mem::take(&mut self.ground.orders)
    }

    pub fn deadline(&self) -> Option<u64> {
        self.ground.alarm.next
    }

    /// Each plane's tables, over the links in `lib`.
    pub fn applications(&self, lib: &Lib) -> impl Iterator<Item = Application> {
        self.running.iter().map(|(routing, plane)| {
            let (number, id, lib) = (routing.application(), self.ground.id, lib.clone());
            let mut application = Application { number, id, lib, ..Application::default() };
            for (&peer, _) in self.ground.links.iter().filter(|(_, gauge)| !gauge.is_dark) {
                application.rib.add(peer, peer);
            }
            plane.fill(&mut application);
            application
        })
    }

    pub fn explain(&self, routing: Routing, to: NodeId) -> [Option<Path>; 2] {
        self.running.get(&routing).map_or([None; 2], |plane| plane.explain(to, &self.ground.map))
    }

    /// The highest ID that can be reached, if a plane sends its broadcasts through that.
    pub fn reflector(&self) -> Option<NodeId> {
        let reflects = self.is_chosen(Routing::Mesh) || self.is_chosen(Routing::Race);
        self.ground.map.nodes().last().copied().filter(|_| reflects)
    }
}
