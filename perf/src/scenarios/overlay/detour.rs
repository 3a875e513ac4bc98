//! How soon traffic leaves a path that has turned slow or dark.
//!
//! ```text
//! n0 ── emulator ── n1
//!  └──── router ────┘
//!          n2
//! ```

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use vswitch_lab::{Conditions, Lab, Node, Ping, Traffic, observe_for, until};

use super::{milliseconds, product_only, sharing};
use crate::metric::Metric;
use crate::metric::Target::Absolute;
use crate::scenarios::Scenario;
use crate::stall::longest_stall;
use crate::trial::{Sample, Trial};

const SLOW: Duration = Duration::from_millis(40);
/// Long enough for every mean to have followed the present paths.
const CALM: Duration = Duration::from_secs(12);

const fn detour(key: &'static str, label: &'static str) -> Metric {
    Metric::cost(key, label, "s").aiming(Absolute(10.0))
}

const fn stall(key: &'static str, label: &'static str) -> Metric {
    Metric::cost(key, label, "ms").aiming(Absolute(2000.0))
}

const SLOW_BOTH_WAYS: [Metric; 3] = [
    Metric::cost("mesh_round_trip", "mesh: round trip after 12 s", "ms"),
    detour("delay_detour", "delay: takes the detour"),
    detour("race_detour", "race: takes the detour"),
];
const SLOW_ONE_WAY: Metric = detour("race_one_way", "race: takes it in the slow direction alone");
const DARK: [Metric; 3] = [
    stall("mesh_dark", "mesh: TCP's stall as the path goes dark"),
    stall("delay_dark", "delay: TCP's stall as the path goes dark"),
    stall("race_dark", "race: TCP's stall as the path goes dark"),
];

/// The scenario. A trial fails if `mesh` takes the detour, or `race` does in the good direction.
pub const SCENARIO: Scenario = Scenario {
    name: "detour",
    about: "A direct path slows to 40 ms, or goes dark, beside a detour of under 1 ms",
    seconds: None,
    tools: super::PING,
    metrics: &[
        SLOW_BOTH_WAYS[0],
        SLOW_BOTH_WAYS[1],
        SLOW_BOTH_WAYS[2],
        SLOW_ONE_WAY,
        DARK[0],
        DARK[1],
        DARK[2],
    ],
    procedure: |subject| product_only(subject, run),
};

/// What befalls the direct path.
#[derive(Clone, Copy)]
enum Mishap {
    Slow,
    SlowOneWay,
    /// With this value of the third member's `--relay`. While that is on, the link itself goes round.
    Dark(&'static str),
}

/// Each case has a triangle of its own. They mostly wait, so they run side by side.
fn run(trial: &Trial) -> Result<Sample> {
    let mut cases = vec![(SLOW_ONE_WAY, "race", Mishap::SlowOneWay)];
    for (place, routing) in ["mesh", "delay", "race"].into_iter().enumerate() {
        cases.push((SLOW_BOTH_WAYS[place], routing, Mishap::Slow));
        cases.extend(["on", "off"].map(|relay| (DARK[place], routing, Mishap::Dark(relay))));
    }
    thread::scope(|scope| {
        let start =
            |&(_, routing, mishap): &_| scope.spawn(move || measure(trial, routing, mishap));
        let threads: Vec<_> = cases.iter().map(start).collect();
        cases.iter().zip(threads).try_fold(Sample::default(), |sample, (&(metric, ..), thread)| {
            let figure = thread.join().expect("measuring does not panic")?;
            let worse = sample.values.get(metric.key).map_or(figure, |other| other.max(figure));
            Ok(sample.with(metric, worse))
        })
    })
}

fn measure(trial: &Trial, routing: &str, mishap: Mishap) -> Result<f64> {
    let (lab, good) = (Lab::new()?, Conditions::default());
    let cluster = sharing(&Trial { lab: &lab, ..*trial }, 3, "")?;
    let (near, far, slow) =
        (&cluster.nodes[0], &cluster.nodes[1], Conditions { delay: SLOW, ..good });
    let cable = cluster.bypass([0, 1], good)?;
    if let Mishap::Dark(relay) = mishap {
        cluster.nodes[2].switch.cli(&format!("net set lab --relay {relay}"))?;
    }
    // A new cable loses packets for a moment, which `delay` would hold against it.
    near.host.reach(&far.address)?;
    observe_for(CALM / 4)?;
    near.switch.cli(&format!("net set lab --routing {routing}"))?;
    observe_for(CALM)?;
    let is_direct = near.goes_via(&[], far)? && far.goes_via(&[], near)?;
    ensure!(is_direct, "the good path is not in use: {}", near.switch.cli("route list")?);
    match mishap {
        Mishap::Slow => {
            cable.set(slow);
            if routing == "mesh" { slow_round_trip(near, far) } else { detour_s(near, far) }
        }
        Mishap::SlowOneWay => {
            let moves = far.route_to(near)?["moves"].take();
            cable.set_each(slow, good);
            let seconds = detour_s(near, far)?;
            observe_for(CALM)?;
            ensure!(far.route_to(near)?["moves"] == moves, "the good direction has moved");
            Ok(seconds)
        }
        Mishap::Dark(_) => {
            let traffic = Traffic::new(&near.host, &far.host, &format!("{}:80", far.address))?;
            longest_stall(&traffic.connect()?, || {
                observe_for(Duration::from_secs(1))?;
                cable.set(Conditions { loss: 1.0, ..good });
                Ok(observe_for(CALM)?)
            })
        }
    }
}

fn round_trip(near: &Node, far: &Node) -> vswitch_lab::Result<Duration> {
    let times = Ping { count: 1, ..Ping::default() }.send(&near.host, &far.address)?;
    Ok(times.first().copied().unwrap_or(Duration::MAX))
}

/// The seconds until a ping meets the slow path in neither direction.
fn detour_s(near: &Node, far: &Node) -> Result<f64> {
    let start = Instant::now();
    until("the detour", || Ok((round_trip(near, far)? < SLOW / 2).then_some(())))?;
    Ok(start.elapsed().as_secs_f64())
}

fn slow_round_trip(near: &Node, far: &Node) -> Result<f64> {
    observe_for(CALM)?;
    ensure!(near.goes_via(&[], far)?, "mesh has taken the detour");
    Ok(milliseconds(round_trip(near, far)?))
}
