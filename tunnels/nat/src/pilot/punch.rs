//! Hole punching, in rounds that the two ends time over their link.
//!
//! A round starts with each end's offer. A probe that reached a NAT before its owner had sent
//! outwards could leave an entry there that forces the owner onto another port. So the ends take
//! turns to send with a short time to live, a little longer at each step, which opens their own
//! NATs before it reaches the other's. Only then do they probe in earnest.
//!
//! If an entry is left all the same, as when the two NATs are adjacent, it lapses in the silence
//! between later rounds. Meanwhile the end that went first keeps its own entry with packets that
//! die in its router, and in the next round the other end goes first.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use vswitch_link::{Route, earliest};

use super::Turn;
use super::message::Message;
use crate::Offer;

const LADDER: [u8; 5] = [2, 3, 4, 6, 9];
/// When probes are sent in earnest, from the end of the ladder.
const VOLLEYS_MS: [u64; 5] = [0, 100, 300, 700, 1200];
/// A node that anyone can call leaves the first volleys to a hidden peer, which needs no help.
const OPEN_NODES_FIRST_VOLLEY: usize = 3;
/// The pauses between rounds. Linux forgets an unanswered flow after 30 seconds.
const PAUSES_SECONDS: [u64; 8] = [3, 8, 35, 35, 35, 60, 120, 300];
const REFRESH: Duration = Duration::from_secs(10);
/// Changes of this node's offer start rounds no more often than this.
const SETTLING: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
enum Stage {
    Opening { steps: usize },
    Probing { since: Instant, volleys: usize },
    Resting { refresh_at: Instant },
}

pub struct Punch {
    round: u32,
    stage: Stage,
    began: Instant,
    next_round_at: Option<Instant>,
    /// The rounds that have ended since anything changed.
    failures: usize,
    their_round: u32,
    their_steps: usize,
}

impl Punch {
    pub fn new(now: Instant) -> Punch {
        let stage = Stage::Opening { steps: 0 };
        Punch {
            round: 0,
            stage,
            began: now,
            next_round_at: Some(now),
            failures: 0,
            their_round: 0,
            their_steps: 0,
        }
    }

    pub fn hear_offer(&mut self, round: u32, is_new: bool) {
        (self.their_round, self.their_steps) = (round, 0);
        self.failures *= usize::from(!is_new);
    }

    pub fn hear_opened(&mut self) {
        self.their_steps += 1;
    }

    /// This node's offer has changed, or its direct path has failed.
    pub fn start_afresh(&mut self, not_before: Instant) {
        let time = not_before.max(self.began + SETTLING);
        self.next_round_at = earliest(self.next_round_at, Some(time));
        self.failures = 0;
    }

    /// Whether the round has had its chance.
    pub fn is_over(&self) -> bool {
        matches!(self.stage, Stage::Resting { .. })
    }

    /// Whether no round has yet run its course.
    pub fn is_first_try(&self) -> bool {
        self.failures == 0
    }

    /// `direct` is the far end's address, if the link is direct.
    pub fn tend(
        &mut self,
        ours: &Offer,
        theirs: &Offer,
        direct: Option<SocketAddr>,
        turn: &mut Turn<'_>,
    ) {
        let now = turn.alarm.now;
        if self.their_round > self.round
            || self.next_round_at.is_some_and(|it| turn.alarm.reached(it))
        {
            self.round = self.round.saturating_add(1).max(self.their_round);
            (self.stage, self.began, self.next_round_at) = (Stage::Opening { steps: 0 }, now, None);
            turn.tell(&Message::Offer {
                worker: turn.worker,
                round: self.round,
                offer: ours.clone(),
            });
        }
        if self.their_round != self.round {
            return;
        }
        // Only an address on the same site can better a direct path.
        let public = if direct.is_some() { &[][..] } else { &theirs.public };
        let local =
            || theirs.local.iter().filter(|it| Some(**it) != direct && !ours.local.contains(it));
        let knock = |turn: &mut Turn<'_>, with_public: bool, ttl: Option<u8>| {
            let targets = local().chain(public.iter().filter(|_| with_public));
            targets.for_each(|&target| turn.knock(Route::to(target), ttl));
        };
        let both_hidden = ours.hidden && theirs.hidden;
        let leads = turn.is_caller == self.round.is_multiple_of(2);

        if let Stage::Opening { steps } = &mut self.stage {
            let ladder = if both_hidden { &LADDER[..] } else { &[] };
            if let Some(&ttl) =
                ladder.get(*steps).filter(|_| self.their_steps + usize::from(leads) > *steps)
            {
                knock(turn, true, Some(ttl));
                turn.tell(&Message::Opened {});
                *steps += 1;
            }
            if self.their_steps.min(*steps) >= ladder.len() {
                self.stage = Stage::Probing { since: now, volleys: 0 };
            }
        }
        while let Stage::Probing { since, volleys } = self.stage {
            match VOLLEYS_MS.get(volleys).filter(|_| local().chain(public).next().is_some()) {
                Some(&delay) if turn.alarm.reached(since + Duration::from_millis(delay)) => {
                    knock(
                        turn,
                        ours.hidden || !theirs.hidden || volleys >= OPEN_NODES_FIRST_VOLLEY,
                        None,
                    );
                    self.stage = Stage::Probing { since, volleys: volleys + 1 };
                }
                Some(_) => break,
                None => self.rest(direct.is_some(), turn),
            }
        }
        if let Stage::Resting { refresh_at } = &mut self.stage
            && both_hidden
            && leads
            && direct.is_none()
            && self.failures < PAUSES_SECONDS.len()
            && turn.alarm.reached(*refresh_at)
        {
            *refresh_at = turn.alarm.set(now + REFRESH);
            public.iter().for_each(|&target| turn.knock(Route::to(target), Some(1)));
        }
    }

    fn rest(&mut self, is_direct: bool, turn: &mut Turn<'_>) {
        let (now, last) = (turn.alarm.now, PAUSES_SECONDS.len() - 1);
        let pause = PAUSES_SECONDS[if is_direct { last } else { self.failures.min(last) }];
        self.next_round_at.get_or_insert(turn.alarm.set(now + Duration::from_secs(pause)));
        (self.stage, self.failures) =
            (Stage::Resting { refresh_at: now + REFRESH }, self.failures + 1);
    }
}
