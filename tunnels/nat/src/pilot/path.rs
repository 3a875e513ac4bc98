//! One route by which the far end has been heard, and what probes have shown of it.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use vswitch_link::{Course, Route, SocketNo, Sounding};

use super::Turn;
use crate::probe::Probe;

/// How often a question is put again. Each of these times is counted after one round trip.
const REPEAT: Duration = Duration::from_millis(125);
/// When the other routes are tried.
pub const DOUBT: Duration = Duration::from_millis(200);
/// When the path has failed. A path that loses a tenth of its packets seldom misses five questions.
const FAILURE: Duration = Duration::from_millis(600);
/// How often a path that is not in use is asked one question, and how long it then has peace.
const MAX_ASKS: u8 = 8;
const REST: Duration = Duration::from_secs(1);
/// How many of the last probes an echo may repeat.
const REMEMBERED: usize = 24;
/// How long an answer counts for.
const FRESH: Duration = Duration::from_millis(500);
/// A path that has failed is shunned for this long, doubled for each further failure, so that a
/// link does not flap. Its failures are forgiven after a spell of good service.
const SHUN: Duration = Duration::from_secs(2);
const MAX_DOUBLINGS: u32 = 4;
const FORGIVEN: Duration = Duration::from_secs(30);

struct Question {
    since: Instant,
    /// Only an echo of this number or a later one answers it.
    first: u64,
    full: bool,
    asks: u8,
    repeat_at: Instant,
}

pub struct Path {
    pub route: Route,
    pub heard_at: Instant,
    /// When probes last passed both ways.
    pub confirmed_at: Option<Instant>,
    /// The least round trip, which the link's own queues do not raise.
    pub rtt: Option<Duration>,
    /// When an answer was last timed, and that echo until it is reported.
    pub timed_at: Option<Instant>,
    pub sounding: Option<Sounding>,
    /// Small probes pass, and full-sized ones do not.
    pub is_narrow: bool,
    /// The far end's traffic takes it.
    pub far_end_uses: bool,
    far_end_relays: bool,
    seen_as: Option<SocketAddr>,
    /// It has carried all that QUIC needs, and has not failed since.
    is_fit: bool,
    echo: u64,
    sent: VecDeque<(Probe, Instant)>,
    question: Option<Question>,
    /// The size of the answer that is due, as whether it is full.
    owed: Option<bool>,
    /// How many more questions than one that is for.
    merged: u8,
    /// A probe has come since the last turn.
    is_stirred: bool,
    rests_until: Instant,
    /// How often it has failed in a row, and when it last did.
    failures: Option<(u32, Instant)>,
}

impl Path {
    pub fn new(route: Route, now: Instant) -> Path {
        Path {
            route,
            heard_at: now,
            confirmed_at: None,
            rtt: None,
            timed_at: None,
            sounding: None,
            is_narrow: false,
            far_end_uses: false,
            far_end_relays: false,
            seen_as: None,
            is_fit: false,
            echo: 0,
            sent: VecDeque::new(),
            question: None,
            owed: None,
            merged: 0,
            is_stirred: false,
            rests_until: now,
            failures: None,
        }
    }

    /// The path of a handshake, whose packets are full-sized.
    pub fn proven(route: Route, now: Instant) -> Path {
        Path { confirmed_at: Some(now), is_fit: true, far_end_uses: true, ..Path::new(route, now) }
    }

    pub fn course(&self) -> Course {
        let is_relayed = self.is_relayed();
        let is_main = matches!(self.route, Route::Direct { socket: SocketNo::MAIN, .. });
        let seen_as = self.seen_as.filter(|_| is_main && !is_relayed);
        Course { route: self.route, is_relayed, seen_as }
    }

    pub fn is_relayed(&self) -> bool {
        self.far_end_relays || self.route.direct_remote().is_none()
    }

    pub fn is_fit(&self) -> bool {
        self.is_fit
    }

    /// Whether traffic may move to it.
    pub fn is_alive(&self, now: Instant) -> bool {
        self.is_fit && self.is_fresh(now)
    }

    fn is_fresh(&self, now: Instant) -> bool {
        self.confirmed_at.is_some_and(|then| now < then + FRESH + self.rtt.unwrap_or_default())
    }

    pub fn is_shunned(&self, now: Instant) -> bool {
        let end = |(count, then): (u32, Instant)| then + SHUN * (1 << count.min(MAX_DOUBLINGS));
        self.failures.is_some_and(|failures| now < end(failures))
    }

    /// When the open question will have waited for `patience`.
    pub fn overdue_at(&self, patience: Duration) -> Option<Instant> {
        Some(self.question.as_ref()?.since + self.rtt.unwrap_or_default() + patience)
    }

    pub fn hear(&mut self, probe: &Probe, now: Instant) {
        (self.heard_at, self.is_stirred) = (now, true);
        if probe.number > self.echo {
            (self.echo, self.far_end_relays) = (probe.number, probe.relayed);
            (self.far_end_uses, self.seen_as) = (probe.in_use, probe.addressee);
        }
        if probe.asks {
            self.merged = self.merged.saturating_add(self.owed.is_some().into());
            self.owed = Some(probe.full || self.owed == Some(true));
        }
        let Some(at) = self.sent.iter().position(|(sent, _)| sent.number == probe.echo) else {
            return;
        };
        if probe.answers {
            let rtt = now - self.sent[at].1;
            // The echo may be of an answer that followed the question.
            let asked = self.sent.range(..=at).filter(|(sent, _)| sent.asks).count() as u8;
            let lost = asked.saturating_sub(1).saturating_sub(probe.merged);
            self.rtt = self.rtt.into_iter().chain([rtt]).min();
            (self.timed_at, self.sounding) = (Some(now), Some(Sounding::Echo { rtt, lost }));
        }
        let is_full = probe.full && self.sent[at].0.full;
        self.sent.drain(..=at);
        self.confirmed_at = Some(now);
        let is_met = |it: &mut Question| probe.echo >= it.first && (is_full || !it.full);
        if self.question.take_if(is_met).is_some_and(|it| it.full || self.route.is_carried()) {
            (self.is_fit, self.is_narrow) = (true, false);
        }
    }

    /// Puts a question unless one is open, and says whether it did. A carrier's link takes packets of any size.
    pub fn ask(&mut self, full: bool, turn: &Turn<'_>) -> bool {
        let (now, full) = (turn.alarm.now, full && !self.route.is_carried());
        let (first, is_new) = (turn.seal.next_number(), self.question.is_none());
        self.question.get_or_insert(Question { since: now, first, full, asks: 0, repeat_at: now });
        is_new
    }

    /// Looks after the path that traffic takes. Its question stays open until it is answered.
    pub fn tend_in_use(&mut self, turn: &mut Turn<'_>) {
        let now = turn.alarm.now;
        if self.is_fit && self.overdue_at(FAILURE).is_some_and(|time| turn.alarm.reached(time)) {
            let earlier = self.failures.filter(|(_, then)| now < *then + FORGIVEN);
            self.failures = Some((earlier.map_or(0, |(count, _)| count + 1), now));
            self.is_fit = false;
        } else if !self.is_fit {
            self.ask(true, turn);
        }
        let asks = self.question.as_ref().is_some_and(|it| turn.alarm.reached(it.repeat_at));
        self.speak(asks, true, turn);
    }

    /// Looks after any other path. Until the far end has answered by it, it gets no more than it
    /// brings, so a copy of a probe with a false source brings nothing down on that address.
    pub fn tend_spare(&mut self, turn: &mut Turn<'_>) {
        let now = turn.alarm.now;
        if self.overdue_at(FAILURE).is_some_and(|time| turn.alarm.reached(time)) {
            self.is_narrow = self.question.take().is_some_and(|question| question.full);
            (self.is_fit, self.rests_until) = (false, now + REST);
        }
        let is_fresh = self.is_fresh(now);
        if self.is_stirred && !self.is_alive(now) && now >= self.rests_until {
            self.ask(is_fresh, turn);
        }
        let asks = self.question.as_ref().is_some_and(|it| {
            it.asks < MAX_ASKS && (self.is_stirred || is_fresh && turn.alarm.reached(it.repeat_at))
        });
        self.speak(asks, false, turn);
    }

    /// An answer has the size of its question, so one that is small may have to go by itself.
    fn speak(&mut self, asks: bool, in_use: bool, turn: &mut Turn<'_>) {
        let (now, mut owed) = (turn.alarm.now, self.owed.take());
        let merged = std::mem::take(&mut self.merged);
        let (base, mut asked) =
            (Probe { echo: self.echo, merged, in_use, ..Probe::default() }, None);
        self.is_stirred = false;
        if let Some(question) = self.question.as_mut().filter(|_| asks) {
            let wait = self.rtt.filter(|_| question.asks == 0).unwrap_or_default();
            question.repeat_at = turn.alarm.set(now + wait + REPEAT);
            question.asks = question.asks.saturating_add(1);
            let answered = owed.take_if(|full| *full || !question.full);
            let full = question.full || answered == Some(true);
            asked = Some(Probe { asks, answers: answered.is_some(), full, ..base });
        }
        let answer = owed.map(|full| Probe { answers: true, full, ..base });
        // The question goes last, because the far end echoes the last that it hears.
        for probe in [answer, asked].into_iter().flatten() {
            if self.sent.len() == REMEMBERED {
                self.sent.pop_front();
            }
            self.sent.push_back((Probe { number: turn.seal.next_number(), ..probe }, now));
            turn.send(self.route, probe, None);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The losses that an answer shows, if it echoes the last of probes that ask or do not.
    fn lost(sent: &[bool], merged: u8) -> u8 {
        let now = Instant::now();
        let mut path = Path::proven(Route::to(([192, 0, 2, 1], 1).into()), now);
        path.sent.extend(
            (1..)
                .zip(sent)
                .map(|(number, &asks)| (Probe { number, asks, ..Probe::default() }, now)),
        );
        path.hear(
            &Probe {
                number: 1,
                echo: sent.len() as u64,
                answers: true,
                merged,
                ..Probe::default()
            },
            now,
        );
        let Some(Sounding::Echo { lost, .. }) = path.sounding else { panic!("no echo") };
        lost
    }

    #[test]
    fn questions_that_cross_or_share_an_answer_are_not_lost() {
        assert_eq!(lost(&[true, false], 0), 0);
        assert_eq!(lost(&[true, true, true], 2), 0);
        assert_eq!(lost(&[true, true, true], 0), 2);
    }
}
