//! Which of a link's paths its traffic takes.
//!
//! Only the path in use is kept alive, by one question and one answer a second. When that goes
//! unanswered, every other route is tried at once, so a replacement is ready by the time that the
//! path has failed.

use std::time::{Duration, Instant};

use vswitch_link::{Route, SocketNo};

use super::Turn;
use super::path::{DOUBT, Path};
use crate::probe::Probe;

/// How often the path in use is asked, at rest and while it carries frames.
const PERIOD_AT_REST: Duration = Duration::from_secs(1);
const PERIOD_AT_WORK: Duration = Duration::from_millis(250);
/// The callee waits this much longer, so that the caller's question usually serves both.
const CALLEE_LAG: Duration = Duration::from_millis(100);
const RESCUE_PERIOD: Duration = Duration::from_millis(200);
/// A path of the same kind must be this much quicker, and by a quarter.
const WORTHWHILE: Duration = Duration::from_millis(2);
const MAX_SPARES: usize = 16;
const MEMORY: Duration = Duration::from_secs(40);

pub struct Paths {
    pub current: Path,
    pub spares: Vec<Path>,
    /// Something suggests that the path in use should be asked now.
    pub is_suspect: bool,
    /// The link has carried a frame since it was last asked.
    pub has_worked: bool,
    /// It had when it was last asked. Frames that then cease to come may be the sign of a failure.
    had_worked: bool,
    rescue_at: Instant,
}

/// Whether packets that came by `heard` belong to a path that sends by `own`.
fn covers(own: Route, heard: Route) -> bool {
    match (own, heard) {
        (Route::Direct { local: None, .. }, Route::Direct { remote, socket, .. }) => {
            own == Route::Direct { remote, local: None, socket }
        }
        _ => own == heard,
    }
}

fn is_better(path: &Path, other: &Path) -> bool {
    match (path.is_relayed(), other.is_relayed(), path.rtt.zip(other.rtt)) {
        (false, true, _) => true,
        (true, false, _) | (_, _, None) => false,
        (_, _, Some((rtt, other))) => rtt + WORTHWHILE.max(other / 4) < other,
    }
}

impl Paths {
    pub fn new(route: Route, now: Instant) -> Paths {
        Paths {
            current: Path::proven(route, now),
            spares: Vec::new(),
            is_suspect: true,
            has_worked: false,
            had_worked: false,
            rescue_at: now,
        }
    }

    fn all(&self) -> impl Iterator<Item = &Path> {
        [&self.current].into_iter().chain(&self.spares)
    }

    /// When probes last passed both ways on any path.
    pub fn confirmed_at(&self) -> Option<Instant> {
        self.all().filter_map(|path| path.confirmed_at).max()
    }

    pub fn is_direct(&self) -> bool {
        !self.current.is_relayed() && self.current.is_fit()
    }

    pub fn is_in_doubt(&self, now: Instant) -> bool {
        self.current.overdue_at(DOUBT).is_some_and(|time| time <= now)
    }

    pub fn uses(&self, wanted: SocketNo) -> bool {
        self.all()
            .any(|path| matches!(path.route, Route::Direct { socket, .. } if socket == wanted))
    }

    /// Takes in a probe that has opened. Only a link that `roams` takes one by another route.
    pub fn hear(&mut self, route: Route, probe: &Probe, roams: bool, now: Instant) {
        if covers(self.current.route, route) {
            self.current.route = route;
            self.current.hear(probe, now);
            self.spares.iter_mut().for_each(|spare| spare.far_end_uses &= !probe.in_use);
        } else if roams {
            let spare = self.spare(route, now);
            // The far end has left the path in use, and may know something.
            let has_moved = probe.in_use && !spare.far_end_uses;
            spare.hear(probe, now);
            self.is_suspect |= has_moved;
        }
    }

    fn spare(&mut self, route: Route, now: Instant) -> &mut Path {
        let at = self.spares.iter().position(|spare| spare.route == route).unwrap_or_else(|| {
            if self.spares.len() == MAX_SPARES {
                self.spares.sort_by_key(|spare| std::cmp::Reverse(spare.confirmed_at));
                self.spares.pop();
            }
            self.spares.push(Path::new(route, now));
            self.spares.len() - 1
        });
        &mut self.spares[at]
    }

    /// Has the path in use timed every `period`, though the far end's questions keep it alive.
    pub fn sound(&mut self, period: Duration, turn: &mut Turn<'_>) {
        self.is_suspect |= self.current.timed_at.is_none_or(|it| turn.alarm.reached(it + period));
    }

    /// Asks, answers and chooses. Says whether the other routes should be tried now.
    pub fn tend(&mut self, turn: &mut Turn<'_>) -> bool {
        let now = turn.alarm.now;
        self.spares.retain(|spare| now < spare.heard_at + MEMORY);
        self.spares.iter_mut().for_each(|spare| spare.tend_spare(turn));

        let period =
            if self.has_worked || self.had_worked { PERIOD_AT_WORK } else { PERIOD_AT_REST };
        let lag = if turn.is_caller { Duration::ZERO } else { CALLEE_LAG };
        let is_due =
            self.current.confirmed_at.is_none_or(|then| turn.alarm.reached(then + period + lag));
        if (std::mem::take(&mut self.is_suspect) || is_due)
            && self.current.ask(self.has_worked, turn)
        {
            self.had_worked = std::mem::take(&mut self.has_worked);
        }
        self.current.tend_in_use(turn);
        if let Some(best) = self.replacement(now) {
            std::mem::swap(&mut self.current, &mut self.spares[best]);
            self.current.ask(false, turn);
            self.current.tend_in_use(turn);
        }

        let is_in_doubt =
            self.current.overdue_at(DOUBT).is_some_and(|time| turn.alarm.reached(time));
        let rescues = is_in_doubt && turn.alarm.reached(self.rescue_at);
        if rescues {
            self.rescue_at = turn.alarm.set(now + RESCUE_PERIOD);
        }
        rescues
    }

    fn replacement(&self, now: Instant) -> Option<usize> {
        let will_do = |spare: &Path| {
            // A far end that has a new address need not wait for its old one to fail.
            let has_moved = spare.far_end_uses && !spare.is_relayed() && self.is_in_doubt(now);
            !self.current.is_fit()
                || !spare.is_shunned(now) && (has_moved || is_better(spare, &self.current))
        };
        let alive =
            self.spares.iter().enumerate().filter(|(_, it)| it.is_alive(now) && will_do(it));
        alive.min_by_key(|(_, it)| (it.is_shunned(now), it.is_relayed(), it.rtt)).map(|(at, _)| at)
    }

    /// The routes that are known to have worked, from whichever address the host now has.
    pub fn known_routes(&self) -> impl Iterator<Item = Route> {
        self.all().filter(|path| path.confirmed_at.is_some()).map(|path| match path.route {
            Route::Direct { remote, socket, .. } => Route::Direct { remote, local: None, socket },
            other => other,
        })
    }
}
