//! Every pair of NAT kinds, again and again.
//!
//! Each run has a lab of its own, and the machine to itself until it connects. One that is not yet
//! direct is then watched to the time limit while later ones start.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use vswitch_lab::{Lab, Nat};

use super::{Help, Pair, TIME_LIMIT, TOOLS};
use crate::metric::Metric;
use crate::metric::Target::Absolute;
use crate::scenarios::Scenario;
use crate::subjects::{Role, Traverse};
use crate::trial::{Meeting, Sample, Trial};

const CONNECTED: Metric =
    Metric::gain("connected", "all pairs: connected", "%").aiming(Absolute(100.0));
const FIRST: Metric =
    Metric::cost("first", "all pairs: slowest to connect", "s").aiming(Absolute(1.0));
const EASY: Metric = Metric::gain("easy", "no random ports: direct", "%").aiming(Absolute(100.0));
const EASY_TIME: Metric =
    Metric::cost("easy_time", "no random ports: slowest to be direct", "s").aiming(Absolute(3.0));
const HARD: Metric =
    Metric::gain("hard", "random against port-restricted: direct", "%").aiming(Absolute(90.0));
const METRICS: &[Metric] = &[CONNECTED, FIRST, EASY, EASY_TIME, HARD];

/// The scenario with a member. Five rounds run each pair twenty times.
pub const WITH_MEMBER: Scenario = Scenario {
    name: "nat",
    about: "Every pair of NAT kinds four times, with one reachable member, and TURN where UDP is blocked",
    seconds: None,
    tools: TOOLS,
    metrics: METRICS,
    procedure: |subject| {
        let traverse = subject.traverse?;
        Some(Box::new(move |trial| run(trial, traverse, Help::Member)))
    },
};

/// The scenario without one.
pub const WITH_TURN: Scenario = Scenario {
    name: "nat-turn",
    about: "Every pair of NAT kinds four times, with a TURN server and no reachable member",
    seconds: None,
    tools: TOOLS,
    metrics: METRICS,
    procedure: |subject| {
        let traverse = subject.traverse.filter(|_| subject.role == Role::Product)?;
        Some(Box::new(move |trial| run(trial, traverse, Help::Turn)))
    },
};

/// The slowest to decide come first, so that their time runs out while the others run.
const KINDS: [Nat; 6] = [
    Nat::Randomizing,
    Nat::Blocking,
    Nat::Double,
    Nat::PortRestricted,
    Nat::AddressRestricted,
    Nat::FullCone,
];
const REPEATS: usize = 4;
/// The longest that a run holds up the next while it has not connected.
const UNDISTURBED: Duration = Duration::from_secs(1);
/// How long a site that blocks UDP has to connect. It cannot become direct.
const BLOCKED_LIMIT: Duration = Duration::from_secs(5);

fn run(trial: &Trial, traverse: Traverse, help: Help) -> Result<Sample> {
    let pairs =
        (0..KINDS.len()).flat_map(|first| KINDS[first..].iter().map(move |&it| [KINDS[first], it]));
    // The two take turns at being the one that joins last.
    let runs = pairs.flat_map(|[a, b]| [[a, b], [b, a]].into_iter().cycle().take(REPEATS));
    let meetings = thread::scope(|scope| -> Result<Vec<Meeting>> {
        let mut watchers = Vec::new();
        for nats in runs {
            let lab = Lab::new()?;
            let mut pair = Pair::start(&Trial { lab: &lab, ..*trial }, traverse, nats, help)?;
            let (start, is_blocked) = (Instant::now(), nats.contains(&Nat::Blocking));
            pair.watch.until(start + UNDISTURBED, |it| it.connected().is_some())?;
            watchers.push(scope.spawn(move || -> Result<Meeting> {
                let (end, _lab) =
                    (start + if is_blocked { BLOCKED_LIMIT } else { TIME_LIMIT }, lab);
                pair.watch.until(end, |it| {
                    it.direct().or(it.connected().filter(|_| is_blocked)).is_some()
                })?;
                Ok(Meeting { nats, connected: pair.watch.connected(), direct: pair.watch.direct() })
            }));
        }
        watchers.into_iter().map(|it| it.join().expect("watching does not panic")).collect()
    })?;
    Ok(summarise(meetings))
}

fn summarise(meetings: Vec<Meeting>) -> Sample {
    let has = |meeting: &Meeting, nat| meeting.nats.contains(&nat);
    let times = |chosen: &dyn Fn(&Meeting) -> bool, time: fn(&Meeting) -> Option<Duration>| {
        let all: Vec<_> = meetings.iter().filter(|it| chosen(it)).map(time).collect();
        let share = 100.0 * all.iter().flatten().count() as f64 / all.len() as f64;
        (share, all.into_iter().flatten().max().unwrap_or(TIME_LIMIT).as_secs_f64())
    };
    let (connected, first) = times(&|_| true, |it| it.connected);
    let (easy, easy_time) =
        times(&|it| !has(it, Nat::Randomizing) && !has(it, Nat::Blocking), |it| it.direct);
    let (hard, _) =
        times(&|it| has(it, Nat::Randomizing) && has(it, Nat::PortRestricted), |it| it.direct);
    let values = METRICS.iter().zip([connected, first, easy, easy_time, hard]);
    values.fold(Sample { meetings, ..Sample::default() }, |sample, (&metric, value)| {
        sample.with(metric, value)
    })
}
