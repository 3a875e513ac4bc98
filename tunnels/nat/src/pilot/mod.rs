//! One link's pilot, which keeps it on the best path that works.
//!
//! Inputs only record what happened, and [`Pilot::tend`] acts on it. A path exists only once a
//! sealed probe has come by it. Everything else, from punching to trying a relay, is a *knock*: a
//! probe that is sent and forgotten, whose answer makes the path.

mod birthday;
mod choice;
mod message;
mod obstacle;
mod path;
mod punch;

use std::time::{Duration, Instant};

use vswitch_link::{Alarm, Course, Datagram, NodeId, Pulse, Route, SocketNo, Sounding};

use self::birthday::Search;
pub use self::birthday::{SEARCH_PROBES, SEARCH_SOCKETS};
use self::choice::Paths;
pub use self::message::Message;
pub use self::obstacle::Obstacle;
use self::punch::Punch;
use crate::probe::{Probe, Seal};
use crate::{Leeway, Offer, Situation};

/// A link ends when nothing has passed both ways for this long.
const SILENCE: Duration = Duration::from_millis(2500);
/// The wait for a new round after a direct path has failed, in which it is shunned anyway.
const AFTER_FAILURE: Duration = Duration::from_secs(2);
const MAX_CARRIERS: usize = 6;

/// Something that a pilot wants done.
pub enum Order {
    Send(Datagram),
    Tell(Vec<u8>),
    Steer(Course),
    Report(Sounding),
    /// Find out whether the peer has restarted.
    Nudge,
    Abandon,
    OpenSocket(SocketNo),
    CloseSocket(SocketNo),
}

/// What a pilot is lent by its worker.
pub struct Helm<'a> {
    pub now: Instant,
    pub worker: u8,
    pub situation: &'a Situation,
    pub pulse: Pulse,
    pub may_search: bool,
    pub last_socket: &'a mut SocketNo,
    pub orders: &'a mut Vec<Order>,
}

/// What the parts of a pilot work with, in one call of [`Pilot::tend`].
struct Turn<'a> {
    alarm: Alarm<Instant>,
    is_caller: bool,
    worker: u8,
    far_worker: u8,
    may_search: bool,
    seal: &'a mut Seal,
    last_socket: &'a mut SocketNo,
    orders: &'a mut Vec<Order>,
}

impl Turn<'_> {
    fn send(&mut self, route: Route, probe: Probe, ttl: Option<u8>) {
        let addressee = route.direct_remote();
        let probe = Probe { addressee, relayed: addressee.is_none(), ..probe };
        let datagram = Datagram::new(self.seal.seal(probe, self.far_worker), route);
        self.orders.push(Order::Send(Datagram { ttl, ..datagram }));
    }

    fn knock(&mut self, route: Route, ttl: Option<u8>) {
        self.send(route, Probe { asks: true, ..Probe::default() }, ttl);
    }

    fn tell(&mut self, message: &Message) {
        self.orders.push(Order::Tell(message.encode()));
    }

    fn open_socket(&mut self) -> SocketNo {
        let socket = self.last_socket.advance();
        self.orders.push(Order::OpenSocket(socket));
        socket
    }
}

pub struct Pilot {
    peer: NodeId,
    is_caller: bool,
    pub seal: Seal,
    /// Absent while the peer is not admitted. It is then neither told anything nor probed.
    leeway: Option<Leeway>,
    far_worker: Option<u8>,
    theirs: Offer,
    paths: Paths,
    punch: Punch,
    search: Search,
    pub course: Course,
    pulse: Pulse,
    /// When it last showed life other than by a probe.
    lived_at: Instant,
    pub wake_at: Option<Instant>,
}

impl Pilot {
    pub fn new(peer: NodeId, route: Route, seal: Seal, is_caller: bool, now: Instant) -> Pilot {
        Pilot {
            peer,
            is_caller,
            search: Search::new(u64::from_be_bytes(seal.tag), now),
            seal,
            leeway: None,
            far_worker: None,
            theirs: Offer::default(),
            paths: Paths::new(route, now),
            punch: Punch::new(now),
            course: route.into(),
            pulse: Pulse::default(),
            lived_at: now,
            wake_at: None,
        }
    }

    pub fn admit(&mut self, leeway: Option<Leeway>, now: Instant) {
        (self.leeway, self.lived_at) = (leeway, now);
    }

    fn roams(&self) -> bool {
        self.leeway == Some(Leeway::Roaming)
    }

    /// Whether it should hear of the next frame that is sent.
    pub fn is_at_rest(&self) -> bool {
        !self.paths.has_worked
    }

    pub fn is_searching(&self) -> bool {
        self.search.is_running()
    }

    /// The sockets that must be closed when the link ends.
    pub fn sockets(&self) -> &[SocketNo] {
        &self.search.sockets
    }

    /// Says whether the probe is sound.
    pub fn hear_probe(&mut self, route: Route, datagram: &[u8], now: Instant) -> bool {
        let roams = self.roams();
        self.seal.open(datagram).map(|probe| self.paths.hear(route, &probe, roams, now)).is_some()
    }

    pub fn hear_message(&mut self, message: Message, now: Instant) {
        match message {
            Message::Offer { worker, round, offer } => {
                self.punch.hear_offer(round, offer != self.theirs);
                (self.far_worker, self.theirs) = (Some(worker), offer);
            }
            Message::Opened {} => self.punch.hear_opened(),
            Message::Search {} => self.search.hear_invitation(now),
        }
    }

    pub fn note_new_offer(&mut self, now: Instant) {
        if self.roams() {
            self.paths.is_suspect = true;
            self.punch.start_afresh(now);
        }
    }

    pub fn tend(&mut self, helm: Helm<'_>) {
        let Helm { now, worker, situation, pulse, may_search, last_socket, orders } = helm;
        self.wake_at = None;
        if self.leeway.is_none() {
            return;
        }
        self.take_pulse(pulse, now);
        let (roams, nothing) = (self.roams(), Offer::default());
        let (ours, theirs) =
            if roams { (&situation.offer, &self.theirs) } else { (&nothing, &nothing) };
        let (is_caller, far_worker) = (self.is_caller, self.far_worker.unwrap_or_default());
        let (alarm, seal) = (Alarm::new(now), &mut self.seal);
        let turn = &mut Turn {
            alarm,
            is_caller,
            worker,
            far_worker,
            may_search,
            seal,
            last_socket,
            orders,
        };

        let (was_direct, was_fit) = (self.paths.is_direct(), self.paths.current.is_fit());
        let sounding = situation.sounding.filter(|_| roams);
        sounding.into_iter().for_each(|period| self.paths.sound(period, turn));
        if self.far_worker.is_some() && self.paths.tend(turn) {
            turn.orders.push(Order::Nudge);
            if roams {
                let routes = lifelines(self.peer, &self.paths, theirs, situation);
                routes.into_iter().for_each(|route| turn.knock(route, None));
            }
        }
        let found = match self.paths.current.is_fit() {
            true => self.paths.current.sounding.take(),
            false => was_fit.then_some(Sounding::Silence),
        };
        turn.orders.extend(sounding.and(found).map(Order::Report));
        let course = self.paths.current.course();
        if std::mem::replace(&mut self.course, course) != course {
            turn.orders.push(Order::Steer(course));
        }

        let direct = course.route.direct_remote().filter(|_| self.paths.is_direct());
        if was_direct && direct.is_none() {
            self.punch.start_afresh(now + AFTER_FAILURE);
        }
        self.punch.tend(ours, theirs, direct, turn);
        match direct {
            Some(_) => self.search.succeed(now),
            None => self.search.tend(ours, theirs, self.punch.is_over(), turn),
        }
        if !self.search.is_running() {
            let unused = self.search.sockets.extract_if(.., |socket| !self.paths.uses(*socket));
            turn.orders.extend(unused.map(Order::CloseSocket));
        }

        let lived_at = self.paths.confirmed_at().map_or(self.lived_at, |it| it.max(self.lived_at));
        if turn.alarm.reached(lived_at + SILENCE) {
            turn.orders.push(Order::Abandon);
        }
        self.wake_at = turn.alarm.next;
    }

    /// Acknowledgements keep a link whose probes are lost in a flood of its own traffic.
    fn take_pulse(&mut self, pulse: Pulse, now: Instant) {
        let before = std::mem::replace(&mut self.pulse, pulse);
        self.paths.has_worked |= pulse.frames != before.frames;
        if pulse.acks != before.acks && self.paths.is_in_doubt(now) {
            self.lived_at = now;
        }
    }
}

/// The routes to try when the path in use is in doubt. None needs the far end's help.
fn lifelines(peer: NodeId, paths: &Paths, theirs: &Offer, situation: &Situation) -> Vec<Route> {
    let ours = &situation.offer;
    let mut carriers: Vec<_> =
        situation.neighbours.iter().filter(|it| it.carries && it.id != peer).collect();
    carriers.sort_by_key(|it| (!theirs.homes.contains(&it.id), !ours.homes.contains(&it.id)));
    let carried =
        carriers.iter().take(MAX_CARRIERS).map(|it| Route::Member { carrier: it.id, peer });

    let open = || theirs.public.iter().chain(&theirs.local).filter(|_| !theirs.hidden);
    let addresses = || open().chain(&theirs.turn).filter(|it| !ours.local.contains(it)).copied();
    let turned = addresses().filter(|_| ours.turn.is_some()).map(|remote| Route::Turn { remote });

    let mut routes = Vec::new();
    for route in paths.known_routes().chain(addresses().map(Route::to)).chain(carried).chain(turned)
    {
        if !routes.contains(&route) {
            routes.push(route);
        }
    }
    routes
}
