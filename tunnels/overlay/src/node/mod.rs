//! One node's part in one network.
//!
//! Inputs only record what happened. [`Overlay::poll`] then works out, from the roster and the
//! settings, which links the node should have, and moves towards that.

mod carriers;
mod dialer;
mod gossip;
mod lanes;
mod letters;
mod paths;
mod ring;
mod routes;
mod routing;
mod sessions;
mod shortcuts;
mod signalling;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

use vswitch_link::identity::Credentials;
use vswitch_link::{Alarm, Course, Event, LinkId, MAX_MESSAGE, NodeId, Route};
use vswitch_nat::Leeway;
use vswitch_nat::discovery::Witness;
use vswitch_tunnelless::Letter;

use self::dialer::Dialer;
pub use self::dialer::Way;
use self::gossip::Gossip;
pub use self::lanes::Wish;
use self::letters::Correspondent;
use self::paths::Paths;
use self::ring::Neighbour;
use self::sessions::Session;
use self::shortcuts::{Demand, LongLink};
use self::signalling::Signalling;
pub use self::signalling::Ticket;
use crate::membership::{Application, Roster};
use crate::message::{Boot, Message, encode};
use crate::planes::Planes;
use crate::{Contact, KeyNews, Reach, Role, Settings};

/// How long a clash is reported after it was last seen.
const CLASH_MEMORY_MS: u64 = 30_000;

/// The time.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// Milliseconds on a clock that never jumps.
    pub ms: u64,
    /// The date, which may be wrong.
    pub wall: SystemTime,
}

/// What a node starts from.
pub struct Start {
    /// Its keys.
    pub credentials: Credentials,
    /// The members that it remembers.
    pub roster: Roster,
    /// Contacts that are known to have worked, and are tried first.
    pub hints: BTreeMap<NodeId, Contact>,
    /// Its settings.
    pub settings: Settings,
    /// All its randomness comes from this.
    pub seed: u64,
}

/// Something for the caller to do, or to know. Do them in order.
#[derive(Debug)]
#[expect(missing_docs, reason = "each variant's line covers its fields")]
pub enum Action {
    /// Make a [`vswitch_link::Call`], from the address `local` if that is given.
    Dial { way: Way, peer: Option<NodeId>, local: Option<IpAddr>, tag: u64 },
    /// Let the link's frames in, and keep its path.
    Admit(LinkId, Leeway),
    /// Keep them out again.
    Bar(LinkId),
    /// Send a control message.
    Send(LinkId, Vec<u8>),
    /// Close the link, for this reason.
    Close(LinkId, &'static str),
    /// Judge an application as an admin, store the outcome, and then [`Overlay::answer`]. The same
    /// one comes again if the answer is slow or lost.
    Judge(Ticket, Box<Application>),
    /// Store [`Overlay::credentials`], and use them for new links.
    NewCredentials,
    /// Store the roster's changes now: one of them is a revocation.
    Revocation,
    /// A node is now a neighbour, and should be told the hosts here.
    Linked(NodeId),
    /// A node is no longer a neighbour. `lost` says that the link was still wanted.
    Unlinked { peer: NodeId, reason: String, lost: bool },
    /// A neighbour has these hosts, each a VLAN above a MAC.
    Leaves { peer: NodeId, vni: u32, hosts: Vec<u64> },
    /// A node answered [`Overlay::survey`] with the links that it asked for.
    Surveyed { node: NodeId, links: Vec<(NodeId, Role)> },
    /// A neighbour's link has moved to a relay, or from one.
    Rerouted { peer: NodeId, course: Course },
    /// A member has said something about a trial of a NAT.
    Witness { from: NodeId, message: Witness },
    /// Hand these to [`vswitch_relay::Relay::post`], once it has the present tables.
    Post(Vec<vswitch_relay::Message>),
    /// Something has come of a message by key, or of a lease.
    Key(KeyNews),
    /// A neighbour has written about tunnelless paths.
    Letter { from: NodeId, letter: Letter },
    /// Someone was turned away.
    Refused { route: Route, reason: String },
}

/// Whether a node takes part in its network.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It does.
    Member,
    /// It has left.
    Left,
    /// It was revoked, or the admin that admitted it was.
    Revoked,
    /// Another machine has the same identity and started first.
    StoodDown,
}

/// A link of the ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Adjacency {
    /// The node at the far end.
    pub peer: NodeId,
    /// What it is to this node.
    pub role: Role,
    /// The link.
    pub link: LinkId,
    /// How it runs.
    pub course: Course,
}

/// One node's control plane in one network.
pub struct Overlay {
    id: NodeId,
    boot: Boot,
    credentials: Credentials,
    roster: Roster,
    settings: Settings,
    rng: fastrand::Rng,
    wall: SystemTime,
    alarm: Alarm<u64>,
    /// Something has happened since the last review.
    stirred: bool,
    sessions: BTreeMap<LinkId, Session>,
    neighbours: BTreeMap<NodeId, Neighbour>,
    /// The links that this node wants, made or not.
    wanted: BTreeMap<NodeId, Role>,
    long_links: Vec<LongLink>,
    demand: BTreeMap<NodeId, Demand>,
    homes: Vec<NodeId>,
    correspondents: BTreeMap<NodeId, Correspondent>,
    dialer: Dialer,
    paths: Paths,
    gossip: Gossip,
    signalling: Signalling,
    planes: Planes,
    applications: Vec<Arc<vswitch_relay::Application>>,
    clashed_at: Option<u64>,
    stood_down_until: u64,
    malformed: u64,
    actions: Vec<Action>,
}

impl Overlay {
    /// A node with no links yet.
    pub fn new(Start { credentials, roster, hints, settings, seed }: Start, now: Now) -> Overlay {
        let mut rng = fastrand::Rng::with_seed(seed);
        let started = now.wall.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let (id, started_ms) = (credentials.id(), started.as_millis() as u64);
        Overlay {
            id,
            boot: (started_ms, rng.u32(..)),
            planes: Planes::new(id, fastrand::Rng::with_seed(!seed), started_ms),
            credentials,
            roster,
            settings,
            rng,
            wall: now.wall,
            alarm: Alarm::new(now.ms),
            stirred: true,
            sessions: BTreeMap::new(),
            neighbours: BTreeMap::new(),
            wanted: BTreeMap::new(),
            long_links: Vec::new(),
            demand: BTreeMap::new(),
            homes: Vec::new(),
            correspondents: BTreeMap::new(),
            dialer: Dialer::new(hints),
            paths: Paths::default(),
            gossip: Gossip::default(),
            signalling: Signalling::default(),
            applications: Vec::new(),
            clashed_at: None,
            stood_down_until: 0,
            malformed: 0,
            actions: Vec::new(),
        }
    }

    fn advance(&mut self, now: Now) {
        (self.alarm.now, self.wall, self.stirred) = (now.ms, now.wall, true);
    }

    /// Takes in what happened on a link.
    pub fn handle(&mut self, event: Event, now: Now) {
        // Soundings are many, and concern only the planes.
        if !matches!(event, Event::Sounded { .. }) {
            self.advance(now);
        }
        match event {
            Event::Sounded { link, sounding } => self.note_sounding(link, sounding),
            Event::Up { link, peer, route, call } => self.greet(link, peer, route, call),
            Event::Moved { link, course } => self.note_course(link, course),
            Event::Message { link, bytes, .. } => match serde_json::from_slice(&bytes) {
                Ok(message) => self.receive(link, message),
                Err(_) => self.malformed += 1,
            },
            Event::Down { link, reason, .. } => self.forget_link(link, reason),
            Event::DialFailed { call, reason } => self.dial_failed(call.peer, call.tag, reason),
            Event::Guest { link, route, bytes } => self.receive_guest(link, route, &bytes),
            Event::Refused { route, reason } => {
                self.actions.push(Action::Refused { route, reason })
            }
        }
    }

    /// Notes why an [`Action::Dial`] came to nothing.
    pub fn dial_failed(&mut self, peer: Option<NodeId>, tag: u64, reason: String) {
        match peer.filter(|_| tag == dialer::RING_TAG) {
            Some(peer) => self.dialer.note_failure(peer, reason),
            None => self.paths.note_failure(tag, reason),
        }
    }

    /// Replaces the settings.
    pub fn configure(&mut self, settings: Settings) {
        if settings != self.settings {
            self.long_links.iter_mut().for_each(LongLink::encourage);
            (self.settings, self.stirred) = (settings, true);
        }
    }

    /// Replaces those of the settings that say where and how this node can be called.
    pub fn situate(&mut self, contacts: Vec<Contact>, reach: Reach) {
        if (&contacts, reach) != (&self.settings.contacts, self.settings.reach) {
            self.configure(Settings { contacts, reach, ..self.settings.clone() });
        }
    }

    /// Whether [`Overlay::poll`] has something to do, whatever the time.
    pub fn is_stirred(&self) -> bool {
        self.stirred || self.planes.stirred || !self.actions.is_empty()
    }

    /// Does what is due, and returns what the caller must do. Call it after any input, and by
    /// [`Overlay::deadline`].
    pub fn poll(&mut self, now: Now) -> Vec<Action> {
        let is_due = |deadline: Option<u64>| deadline.is_some_and(|deadline| deadline <= now.ms);
        self.stirred |= is_due(self.alarm.next);
        self.planes.stirred |= is_due(self.planes.deadline());
        // The planes follow the links, and may then want others.
        while self.stirred || self.planes.stirred {
            let are_links_new = self.stirred && self.review_links(now);
            if self.review_planes(now) || are_links_new {
                self.review_plane_routes();
            }
        }
        std::mem::take(&mut self.actions)
    }

    /// Says whether the ring's tables have changed.
    fn review_links(&mut self, now: Now) -> bool {
        self.advance(now);
        self.alarm.next = None;
        self.review_sessions();
        self.choose_planes();
        self.review_ring();
        self.review_paths();
        self.review_lanes();
        self.review_gossip();
        let is_ring_new = self.review_routes();
        self.review_signalling();
        self.review_letters();
        let adjacencies: Vec<_> = self.adjacencies().collect();
        self.planes.follow_links(adjacencies.into_iter());
        self.stirred = false;
        is_ring_new
    }

    /// When [`Overlay::poll`] next has something to do, in [`Now::ms`].
    pub fn deadline(&self) -> Option<u64> {
        vswitch_link::earliest(self.alarm.next, self.planes.deadline())
    }

    /// Only another member's message can be too long, having grown when it was written again. To
    /// send it would close the link to a neighbour that did nothing wrong.
    fn send(&mut self, link: LinkId, message: &Message) {
        match encode(message) {
            bytes if bytes.len() <= MAX_MESSAGE => self.actions.push(Action::Send(link, bytes)),
            _ => self.malformed += 1,
        }
    }

    /// This node's ID.
    pub fn id(&self) -> NodeId {
        self.id
    }

    /// Its keys and certificates.
    pub fn credentials(&self) -> &Credentials {
        &self.credentials
    }

    /// The members that it knows.
    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    /// Its settings.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Whether it takes part.
    pub fn standing(&self) -> Standing {
        match self.roster.get(self.id) {
            Some(own) if own.presence.left => Standing::Left,
            Some(own) if own.is_active() && self.alarm.now < self.stood_down_until => {
                Standing::StoodDown
            }
            Some(own) if own.is_active() => Standing::Member,
            _ => Standing::Revoked,
        }
    }

    /// Whether another machine has lately been running with this node's identity.
    pub fn is_cloned(&self, now_ms: u64) -> bool {
        self.clashed_at.is_some_and(|then| now_ms < then + CLASH_MEMORY_MS)
    }

    /// How many messages and statements from members made no sense, or lacked authority.
    pub fn malformed(&self) -> u64 {
        self.malformed
    }

    /// Why the last call to `peer` failed, if it is still being called.
    pub fn trouble_with(&self, peer: NodeId) -> Option<&str> {
        self.dialer.failure(peer)
    }

    /// Whether it has no link at all, not even one that is kept open for its last words.
    pub fn is_alone(&self) -> bool {
        self.sessions.is_empty()
    }

    /// Every link with an admitted member, whatever it is for.
    pub fn links(&self) -> impl Iterator<Item = (LinkId, NodeId)> {
        let open = self.sessions.iter().filter(|(_, session)| session.is_open());
        open.map(|(&link, session)| (link, session.peer))
    }
}
