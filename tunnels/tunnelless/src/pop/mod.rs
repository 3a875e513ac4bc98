//! The control thread's part of a PoP.
//!
//! | As | It keeps | In |
//! |---|---|---|
//! | The first PoP | Its policies, and a circuit for each | `policies`, `chooser` |
//! | | A trail for each path, set up and probed | `trails`, `gauge`, `surveys`, `ramp` |
//! | | The ONAT entries that it has given out | `onat` |
//! | Any PoP of a path | The labels of the circuits that pass | `transit`, `labels` |
//! | The last PoP | The entries that it has been taught | `terminus`, `neighbours` |
//!
//! Inputs only record what happened. [`Pop::poll`] then does all that follows.

mod chooser;
mod context;
mod gauge;
mod labels;
mod neighbours;
mod onat;
mod policies;
mod ramp;
mod surveys;
mod terminus;
mod trace;
mod trail;
mod trails;
mod transit;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use vswitch_link::{Alarm, NodeId};
use vswitch_packet::Mac;

use self::context::Context;
pub use self::context::{News, Outbox};
pub use self::gauge::Figures;
use self::neighbours::Neighbours;
use self::onat::Onat;
use self::policies::Policies;
pub use self::policies::{Standing, State};
use self::surveys::Surveys;
pub use self::surveys::{Schedule, Terms};
use self::terminus::Terminus;
pub use self::trace::Traced;
use self::trails::Trails;
use self::transit::Transit;
use crate::icmp::Complaint;
use crate::{Directory, Family, Letter, Notice, Policy, Site, Tables, Way};

enum Input {
    Letter(NodeId, Letter),
    Notice(usize, Notice),
}

/// One node's control plane as a PoP.
pub struct Pop {
    id: NodeId,
    rng: fastrand::Rng,
    /// The last number that was given to a trail, a circuit or a table. No two runs give the same.
    serial: u64,
    inbox: Vec<Input>,
    /// Something besides the inbox has happened since the last poll.
    stirred: bool,
    deadline: Option<u64>,
    tables: Arc<Tables>,
    policies: Policies,
    trails: Trails,
    surveys: Surveys,
    onat: Onat,
    transit: Transit,
    terminus: Terminus,
    neighbours: Neighbours,
}

impl Pop {
    /// A PoP with no policies. All its randomness comes from `seed`, which must differ in every run.
    pub fn new(id: NodeId, site: Site, seed: u64) -> Pop {
        let (mut rng, neighbours) = (fastrand::Rng::with_seed(seed), Neighbours::default());
        let (classifier, courses, hops, fragment_ids) = Default::default();
        let (run, site, gateways) = (rng.u64(..), Arc::new(site), neighbours.gateways());
        let tables =
            Tables { run, edition: 0, site, gateways, classifier, courses, hops, fragment_ids };
        Pop {
            id,
            serial: rng.u64(..1 << 52),
            rng,
            inbox: Vec::new(),
            stirred: true,
            deadline: None,
            tables: Arc::new(tables),
            policies: Policies::default(),
            trails: Trails::default(),
            surveys: Surveys::default(),
            onat: Onat::default(),
            transit: Transit::default(),
            terminus: Terminus::default(),
            neighbours,
        }
    }

    /// Replaces its settings, its policies by their numbers, and the paths that it measures by itself.
    pub fn configure(
        &mut self,
        site: Site,
        policies: &BTreeMap<u64, Arc<Policy>>,
        schedules: &[Schedule],
    ) {
        if site != *self.tables.site {
            let Tables { site: own, edition, .. } = Arc::make_mut(&mut self.tables);
            (*own, *edition) = (Arc::new(site), *edition + 1);
            self.note_cards();
        }
        self.policies.configure(policies);
        self.surveys.configure(schedules);
        self.stirred = true;
    }

    /// Notes that some member's card may have changed.
    pub fn note_cards(&mut self) {
        (self.policies.are_cards_new, self.stirred) = (true, true);
    }

    /// Takes in a member's letter.
    pub fn hear(&mut self, from: NodeId, letter: Letter) {
        self.inbox.push(Input::Letter(from, letter));
    }

    /// Takes in what the station of this worker has to tell.
    pub fn notice(&mut self, worker: usize, notice: Notice) {
        self.inbox.push(Input::Notice(worker, notice));
    }

    /// Has a path set up and probed until `until_ms`, whether or not a policy takes it.
    pub fn try_way(&mut self, way: Way, until_ms: u64) {
        self.trails.wishes.push((way, until_ms));
        self.stirred = true;
    }

    /// Why a path that was tried does not work yet, if it does not.
    pub fn trouble_with(&self, way: &Way, directory: &dyn Directory) -> Option<String> {
        self.trails.trouble_with(way, directory)
    }

    /// Starts to measure a path. Returns the number of the [`News::Measured`] that follows.
    pub fn measure(&mut self, way: Way, terms: Terms) -> Result<u64, String> {
        self.stirred = true;
        self.surveys.start(way, terms)
    }

    /// Each path that has been measured or is being probed, with its last figures and their time.
    pub fn paths(&self) -> BTreeMap<&Way, (Figures, u64)> {
        let mut paths: BTreeMap<_, _> = self.surveys.results().collect();
        let is_scheduled = |way| self.surveys.scheduled().any(|other| other == way);
        for (way, (figures, then)) in self.trails.figures().filter(|it| !is_scheduled(it.0)) {
            paths.insert(
                way,
                (Figures { throughput: self.surveys.throughput(way), ..figures }, then),
            );
        }
        paths
    }

    /// How a policy is doing.
    pub fn standing(&self, number: u64, directory: &dyn Directory) -> Option<Standing> {
        self.policies.standing(number, &self.trails, &self.onat, directory)
    }

    /// Whether the policy is in force as it was last configured.
    pub fn is_in_force(&self, number: u64) -> bool {
        !self.stirred && self.policies.is_in_force(number, &self.trails)
    }

    /// The MAC of the ISP's router at this address, once that has answered.
    pub fn gateway_mac(&self, gateway: IpAddr) -> Option<Mac> {
        self.tables.gateway(Family::of(gateway))
    }

    /// What workers need. Hand it to them when it is new, before anything in the [`Outbox`].
    pub fn tables(&self) -> &Arc<Tables> {
        &self.tables
    }

    /// When [`Pop::poll`] next has something to do, in milliseconds.
    pub fn deadline(&self) -> Option<u64> {
        if self.stirred || !self.inbox.is_empty() { Some(0) } else { self.deadline }
    }

    /// Does what is due.
    pub fn poll(&mut self, directory: &dyn Directory, now_us: u64) -> Outbox {
        if self.deadline().is_none_or(|deadline| deadline > now_us / 1000) {
            return Outbox::default();
        }
        let cx = &mut Context {
            id: self.id,
            run: self.tables.run,
            site: self.tables.site.clone(),
            gateways: self.tables.gateways.clone(),
            members: directory,
            now_us,
            alarm: Alarm::new(now_us / 1000),
            rng: self.rng.fork(),
            serial: self.serial,
            out: Outbox::default(),
        };
        self.neighbours.follow(cx);
        if self.policies.are_cards_new {
            self.transit.follow_cards(cx);
            self.trails.follow_cards(cx);
        }
        for input in std::mem::take(&mut self.inbox) {
            match input {
                Input::Letter(from, letter) => self.read(from, letter, cx),
                Input::Notice(worker, notice) => self.heed(worker, notice, cx),
            }
        }
        self.review(cx);
        (self.stirred, self.deadline, self.serial) = (false, cx.alarm.next, cx.serial);
        std::mem::take(&mut cx.out)
    }

    fn read(&mut self, from: NodeId, letter: Letter, cx: &mut Context<'_>) {
        match letter {
            Letter::Setup(setup) => self.transit.set_up(from, *setup, cx),
            Letter::Taken { origin, trail, offers } => {
                self.transit.relabel(from, (origin, trail), &offers, cx);
            }
            Letter::Ready { trail, number, seal, lost } => {
                self.trails.hear_ready(from, trail, (number, seal, &lost), &self.transit, cx);
            }
            Letter::Refused { trail, reason } => self.trails.hear_refusal(from, trail, &reason, cx),
            Letter::Teach { entries, lifetime_ms } => {
                let tables = |table| self.transit.table(from, table);
                self.terminus.learn(from, (entries, lifetime_ms), tables, &mut self.neighbours, cx);
            }
            Letter::Learned { entries } => self.onat.hear_learned(from, &entries, cx),
            Letter::Echo { trail, sequence, at_us, bytes } => {
                if self.trails.hear_echo(from, trail, sequence, (at_us, bytes)) {
                    self.surveys.hear_echo(trail, sequence, (at_us, bytes));
                }
            }
            Letter::Ping { sent_us } => {
                let routed = cx.routed();
                cx.send(from, Letter::Pong { sent_us, at_us: cx.now_us, run: cx.run, routed });
            }
            Letter::Pong { sent_us, at_us, run, routed } => {
                self.trails.hear_pong(from, (sent_us, at_us), (run, routed), cx);
            }
            Letter::Complaint { entry, packet } => self.onat.pass_on(entry, &packet, cx),
            Letter::Part(_) => {}
        }
    }

    fn heed(&mut self, worker: usize, notice: Notice, cx: &mut Context<'_>) {
        match notice {
            Notice::Ask { flow, policy, table, mac } => {
                let venue =
                    self.policies.venue(policy, &self.trails).filter(|it| it.table == table);
                self.onat.ask(worker, (table, flow), mac, venue, cx);
            }
            Notice::Neighbour { ip, mac, by_uplink } => {
                self.neighbours.hear(ip, mac, by_uplink, cx)
            }
            Notice::Complaint(packet) => {
                match Complaint::parse(&packet).and_then(|it| self.transit.entry_of(&it.flow)) {
                    Some((first, entry)) if first == cx.id => self.onat.pass_on(entry, &packet, cx),
                    Some((first, entry)) => cx.send(first, Letter::Complaint { entry, packet }),
                    None => {}
                }
            }
            Notice::Probe { flow, trail, sequence, at_us, bytes } => {
                if let Some(first) = self.transit.prober(&flow, trail) {
                    cx.send(first, Letter::Echo { trail, sequence, at_us, bytes });
                }
            }
        }
    }

    fn review(&mut self, cx: &mut Context<'_>) {
        self.trails.watch(cx);
        let (classifier, courses) = self.policies.review(&mut self.trails, &mut self.surveys, cx);
        self.surveys.review(&mut self.trails, &self.transit, cx);
        self.trails.tend(&mut self.transit, cx);
        let is_open = |policy, table| {
            self.policies.venue(policy, &self.trails).is_some_and(|it| it.table == table)
        };
        self.onat.review(courses.is_some(), is_open, cx);
        let hops = self.transit.review(cx);
        self.terminus.review(cx);
        self.neighbours.review(cx);

        if classifier.is_some() || courses.is_some() || hops.is_some() {
            let old = &self.tables;
            self.tables = Arc::new(Tables {
                edition: old.edition + 1,
                classifier: classifier.map_or(old.classifier.clone(), Arc::new),
                courses: courses.unwrap_or_else(|| old.courses.clone()),
                hops: hops.unwrap_or_else(|| old.hops.clone()),
                ..Tables::clone(old)
            });
        }
    }
}
