//! The birthday search, for a NAT that picks ports at random against one that does not.
//!
//! The end behind the random NAT opens many sockets and sends from each, which opens as many
//! unknown ports. The other end then probes random ports until it hits one.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use vswitch_link::{Route, SocketNo};

use super::Turn;
use super::message::Message;
use crate::Offer;

/// The sockets that one end of a birthday search opens. Each sends one packet.
pub const SEARCH_SOCKETS: usize = 300;
/// The most probes that the other end sends.
pub const SEARCH_PROBES: usize = 2048;
/// The sockets take turns at these, since a packet must pass all of this end's NATs, and had better
/// not reach the other's. If only a third do both, the search still succeeds 19 times in 20.
const TTLS: [u8; 3] = [2, 3, 10];
/// So many sockets are opened, and so many probes sent, at each tick.
const TICK: Duration = Duration::from_millis(20);
const SOCKETS_PER_TICK: usize = 15;
const PROBES_PER_TICK: usize = 4;
/// How long the sockets wait, which is less than NATs keep their ports open.
const HOLD: Duration = Duration::from_secs(25);
/// The pause from one search to the next doubles between these while they fail.
const PAUSE: (Duration, Duration) = (Duration::from_secs(30), Duration::from_secs(3600));
const PAUSE_AFTER_SUCCESS: Duration = Duration::from_secs(2);
const LOWEST_PORT: u16 = 1024;

#[derive(Clone, Copy)]
enum Stage {
    Idle,
    Opening { target: SocketAddr, opened: usize },
    Holding,
    Probing { target: IpAddr, sent: usize },
}

pub struct Search {
    stage: Stage,
    /// When the stage next has something to do.
    next_at: Instant,
    not_before: Instant,
    pause: Duration,
    /// Until when the far end holds its sockets open.
    invited_until: Option<Instant>,
    rng: fastrand::Rng,
    pub sockets: Vec<SocketNo>,
}

/// Whether a search can join these two.
pub fn suits(ours: &Offer, theirs: &Offer) -> bool {
    ours.hidden && theirs.hidden && ours.randomizes != theirs.randomizes
}

impl Search {
    pub fn new(seed: u64, now: Instant) -> Search {
        Search {
            stage: Stage::Idle,
            next_at: now,
            not_before: now,
            pause: PAUSE.0,
            invited_until: None,
            rng: fastrand::Rng::with_seed(seed),
            sockets: Vec::new(),
        }
    }

    pub fn is_running(&self) -> bool {
        !matches!(self.stage, Stage::Idle)
    }

    pub fn has_failed(&self) -> bool {
        !self.is_running() && self.pause > PAUSE.0
    }

    pub fn hear_invitation(&mut self, now: Instant) {
        self.invited_until = Some(now + HOLD);
    }

    /// The link is direct.
    pub fn succeed(&mut self, now: Instant) {
        (self.stage, self.pause, self.invited_until) = (Stage::Idle, PAUSE.0, None);
        self.not_before = self.not_before.min(now + PAUSE_AFTER_SUCCESS);
    }

    /// `punching_failed` says that the ordinary way has had its chance.
    pub fn tend(
        &mut self,
        ours: &Offer,
        theirs: &Offer,
        punching_failed: bool,
        turn: &mut Turn<'_>,
    ) {
        let now = turn.alarm.now;
        let target = theirs.public.iter().find(|address| address.is_ipv4());
        let Some(&target) = target.filter(|_| ours.searches && theirs.searches) else {
            return self.stage = Stage::Idle;
        };
        if !self.is_running() && turn.may_search && suits(ours, theirs) {
            if ours.randomizes && punching_failed && turn.alarm.reached(self.not_before) {
                self.start(Stage::Opening { target, opened: 0 }, now);
            } else if self.invited_until.take().is_some_and(|end| now < end) {
                self.start(Stage::Probing { target: target.ip(), sent: 0 }, now);
            }
        }
        if self.is_running() && turn.alarm.reached(self.next_at) {
            let pause = self.tick(turn);
            self.next_at = turn.alarm.set(now + pause);
        }
    }

    fn start(&mut self, stage: Stage, now: Instant) {
        (self.stage, self.next_at, self.not_before) = (stage, now, now + self.pause);
        self.pause = (2 * self.pause).min(PAUSE.1);
    }

    /// Takes one step, and returns the time until the next.
    fn tick(&mut self, turn: &mut Turn<'_>) -> Duration {
        match self.stage {
            Stage::Opening { opened: SEARCH_SOCKETS.., .. } => {
                turn.tell(&Message::Search {});
                self.stage = Stage::Holding;
                return HOLD;
            }
            Stage::Opening { target, opened } => {
                for ttl in TTLS.into_iter().cycle().take(SOCKETS_PER_TICK) {
                    let socket = turn.open_socket();
                    self.sockets.push(socket);
                    turn.knock(Route::Direct { remote: target, local: None, socket }, Some(ttl));
                }
                self.stage = Stage::Opening { target, opened: opened + SOCKETS_PER_TICK };
            }
            Stage::Probing { target, sent: sent @ ..SEARCH_PROBES } => {
                for _ in 0..PROBES_PER_TICK {
                    turn.knock(Route::to((target, self.rng.u16(LOWEST_PORT..)).into()), None);
                }
                self.stage = Stage::Probing { target, sent: sent + PROBES_PER_TICK };
            }
            Stage::Idle | Stage::Holding | Stage::Probing { .. } => self.stage = Stage::Idle,
        }
        TICK
    }
}
