//! How soon traffic leaves a path that has turned slow or dark.
//!
//! ```text
//! n0 ── emulator ── n1
//!  └──── router ────┘
//!          n2
//! ```

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use vswitch_lab::{
    Conditions, Lab, Node, PATIENCE, Ping, Traffic, observe_for, until, until_within,
};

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

fn run(trial: &Trial) -> Result<Sample> {
    let (good, mut sample) = (Conditions::default(), Sample::default());
    let (slow, dark) = (Conditions { delay: SLOW, ..good }, Conditions { loss: 1.0, ..good });
    for (place, routing) in ["mesh", "delay", "race"].into_iter().enumerate() {
        let lab = Lab::new()?;
        let cluster = sharing(&Trial { lab: &lab, ..*trial }, 3, &format!("--routing {routing}"))?;
        let (near, far) = (&cluster.nodes[0], &cluster.nodes[1]);
        let cable = cluster.bypass([0, 1], good)?;
        let mend = || -> Result<()> {
            cable.set(good);
            until_within(4 * PATIENCE, "the direct path", || {
                let are_direct = near.goes_via(&[], far)? && far.goes_via(&[], near)?;
                Ok((are_direct && near.peer(&far.name)?["link"] == "direct").then_some(()))
            })?;
            Ok(observe_for(CALM)?)
        };

        mend()?;
        cable.set(slow);
        let figure =
            if routing == "mesh" { slow_round_trip(near, far) } else { detour_s(near, far) };
        sample = sample.with(SLOW_BOTH_WAYS[place], figure?);
        if routing == "race" {
            mend()?;
            let moves = far.route_to(near)?["moves"].take();
            cable.set_each(slow, good);
            sample = sample.with(SLOW_ONE_WAY, detour_s(near, far)?);
            observe_for(CALM)?;
            ensure!(far.route_to(near)?["moves"] == moves, "the good direction has moved");
        }

        // Unless the third member declines, the link goes round by itself, carried by that one.
        let mut longest = 0.0;
        for relay in ["on", "off"] {
            cluster.nodes[2].switch.cli(&format!("net set lab --relay {relay}"))?;
            mend()?;
            let stream =
                Traffic::new(&near.host, &far.host, &format!("{}:80", far.address))?.connect()?;
            let stall = longest_stall(&stream, || {
                observe_for(Duration::from_secs(1))?;
                cable.set(dark);
                Ok(observe_for(Duration::from_secs(6))?)
            });
            longest = stall?.max(longest);
        }
        sample = sample.with(DARK[place], longest);
    }
    Ok(sample)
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
    near.host.reach(&far.address)?;
    observe_for(CALM)?;
    ensure!(near.goes_via(&[], far)?, "mesh has taken the detour");
    Ok(milliseconds(round_trip(near, far)?))
}
