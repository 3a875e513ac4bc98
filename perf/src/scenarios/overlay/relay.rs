//! E11, and ovstack's own experiment: what a node on the way costs.
//!
//! Four ways lead from `n0` to `n2`, each in an application of its own:
//!
//! ```text
//! direct    n0 ═══════════════════ n2
//! relayed   n0 ═══════ n1 ════════ n2    n1 reads only the overlay header
//! switched  n0 ═ VNI 1 n1 VNI 2 ══ n2    n1 decapsulates, bridges and encapsulates
//! keyed     n0 ═══════ n1 ════════ n2    as relayed, but both look the ID up among 64 ranges
//! ```
//!
//! `n1` polls busily on the last core. Round trips are timed with all else on the first. Frames are
//! counted with `n2` beside `n1`, so that the sender has a core to itself and is not the bottleneck.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use vswitch_lab::{Cluster, Node, observe_for};
use vswitch_packet::build::Packet;

use super::{median, product_only};
use crate::metric::Metric;
use crate::metric::Target::Absolute;
use crate::scenarios::Scenario;
use crate::subjects::Program;
use crate::trial::{Sample, Trial};

const DIRECT: Metric = Metric::cost("direct", "round trip, direct", "µs");
const RELAYED: Metric = Metric::cost("relayed", "added by relaying", "µs").aiming(Absolute(50.0));
const SWITCHED: Metric = Metric::cost("switched", "added by switching", "µs");
const DELAY_RATIO: Metric =
    Metric::cost("delay_ratio", "delay, relayed to switched", "times").aiming(Absolute(1.0));
const RELAYED_RATE: Metric = Metric::gain("relayed_rate", "64-byte frames, relayed", "Mpps");
const SWITCHED_RATE: Metric = Metric::gain("switched_rate", "64-byte frames, switched", "Mpps");
const RATE_RATIO: Metric =
    Metric::gain("rate_ratio", "frames, relayed to switched", "times").aiming(Absolute(1.0));
const KEYED_RATE: Metric = Metric::gain("keyed_rate", "64-byte frames, relayed by key", "Mpps");
const KEYED_SHARE: Metric =
    Metric::gain("keyed_share", "frames, by key to by node ID", "%").aiming(Absolute(90.0));

/// The scenario.
pub const SCENARIO: Scenario = Scenario {
    name: "relay",
    about: "One relay, beside decapsulating and switching at the same node (E11), and by key",
    seconds: Some(2),
    tools: &[super::PING[0], Program { name: "taskset", package: "util-linux" }],
    metrics: &[
        DIRECT,
        RELAYED,
        SWITCHED,
        DELAY_RATIO,
        RELAYED_RATE,
        SWITCHED_RATE,
        RATE_RATIO,
        KEYED_RATE,
        KEYED_SHARE,
    ],
    procedure: |subject| product_only(subject, run),
};

/// The ways' names, which are those of their bridges. Each has the application after its index.
const WAYS: [&str; 4] = ["direct", "relayed", "switched", "keyed"];
/// More than Chord has in a network of any size.
const RANGES: u64 = 64;
/// The ways take so many turns each, since their differences are smaller than a machine's moods.
const TURNS: u32 = 10;
const PINGS: u32 = 300;

fn run(trial: &Trial) -> Result<Sample> {
    let cores = vswitch_lab::allowed_cores()?;
    let [first, .., last] = cores[..] else { anyhow::bail!("this needs two cores") };
    let mut cluster = Cluster::new(trial.lab, trial.vswitch)?;
    for arguments in ["--cores none", &format!("--cores {last} --poll busy"), "--cores none"] {
        let index = cluster.add_prepared(|launch| {
            launch.arguments = arguments.to_owned();
            Ok(())
        })?;
        cluster.enrol(index)?;
    }
    let [near, middle, far] = [0, 1, 2].map(|index| &cluster.nodes[index]);
    lay_ways(near, middle, far)?;
    [near, far].into_iter().try_for_each(|node| confine(node, first))?;
    let [direct, relayed, switched] = round_trips(near, first)?;
    let [relayed, switched] = [relayed, switched].map(|round_trip| (round_trip - direct) / 2.0);
    confine(far, last)?;
    let [relayed_rate, switched_rate, keyed_rate] = rates(trial, near, far)?;
    Ok(Sample::default()
        .with(DIRECT, direct)
        .with(RELAYED, relayed)
        .with(SWITCHED, switched)
        .with(DELAY_RATIO, relayed / switched)
        .with(RELAYED_RATE, relayed_rate)
        .with(SWITCHED_RATE, switched_rate)
        .with(RATE_RATIO, relayed_rate / switched_rate)
        .with(KEYED_RATE, keyed_rate)
        .with(KEYED_SHARE, 100.0 * keyed_rate / relayed_rate))
}

fn lay_ways(near: &Node, middle: &Node, far: &Node) -> Result<()> {
    for (end, own, other) in [(1, near, far), (2, far, near)] {
        let ways =
            [(other, other, 0), (middle, other, 0), (middle, middle, end), (middle, other, 0)];
        for ((application, way), (hop, destination, vni)) in (1..).zip(WAYS).zip(ways) {
            let routes = route(application, hop, destination);
            own.switch.configure(&format!("bridge add {way}\n{routes}"))?;
            own.switch.cli(&attach(way, application, vni, destination))?;
            own.host.address(way, &format!("10.{application}.0.{end}/24"))?;
        }
        middle.switch.configure(&[2, 3, 4].map(|it| route(it, own, own)).concat())?;
    }
    for (node, hop) in [(near, middle), (middle, far)] {
        let range = |first| format!("overlay route add lab 4 {first:016x} {} --range\n", hop.name);
        let firsts = (2..RANGES).map(|place| u64::MAX / RANGES * place);
        node.switch.configure(&firsts.map(range).collect::<String>())?;
    }
    middle.switch.cli("bridge add switched")?;
    for (vni, end) in [(1, near), (2, far)] {
        middle.switch.cli(&attach("switched", 3, vni, end))?;
    }
    Ok((1..=4).try_for_each(|application| near.host.reach(&format!("10.{application}.0.2")))?)
}

fn route(application: u8, hop: &Node, destination: &Node) -> String {
    let kind = if WAYS[usize::from(application) - 1] == "keyed" { "--range" } else { "" };
    format!(
        "overlay node add lab {application} {0} {1}
         overlay route add lab {application} {2} {0} {kind}\n",
        hop.name, hop.underlay, destination.name
    )
}

fn attach(bridge: &str, application: u8, vni: u32, other: &Node) -> String {
    format!(
        "port add {bridge} {bridge}{vni} --type overlay --network lab --application {application} \
         --vni {vni} --flood-to {}",
        other.name
    )
}

fn confine(node: &Node, core: usize) -> Result<()> {
    node.host.sh(&format!("taskset -apc {core} {}", node.switch.process().pid()))?;
    Ok(())
}

/// Each way's median turn, in microseconds. `ping` rounds to those, so a turn's figure is the mean
/// of the middle half of its pings.
fn round_trips(near: &Node, core: usize) -> Result<[f64; 3]> {
    let mut turns: [Vec<f64>; 3] = Default::default();
    for _ in 0..TURNS {
        for (application, means) in (1..).zip(&mut turns) {
            let ping = format!("taskset -c {core} ping -n -A -i0 -c{PINGS} 10.{application}.0.2");
            let report = near.host.sh(&ping)?;
            let time = |line: &str| line.split_once("time=")?.1.strip_suffix(" ms")?.parse().ok();
            let mut times: Vec<f64> = report.lines().filter_map(time).collect();
            ensure!(times.len() == PINGS as usize, "pings were lost");
            times.sort_by(f64::total_cmp);
            means.push(1e3 * super::mean(&times[times.len() / 4..times.len() * 3 / 4]));
        }
    }
    let [direct, relayed, switched] = turns.map(median);
    Ok([direct?, relayed?, switched?])
}

/// Millions of frames a second that arrive by the three longer ways, when more are sent.
fn rates(trial: &Trial, near: &Node, far: &Node) -> Result<[f64; 3]> {
    let mut rates: [Vec<f64>; 3] = Default::default();
    for way in &WAYS[1..] {
        let destination_mac = far.host.mac(way)?.parse().ok().context("no MAC")?;
        let frame = Packet { destination_mac, ..Packet::udp4() }.frame(&[0; 18]);
        trial.lab.write(way, vswitch_lab::workload::capture([&frame[..]]))?;
        far.switch.configure(&format!(
            "port add {way} {way}-sink --type null\nflow add {way} udp,actions={way}-sink"
        ))?;
    }
    for _ in 0..TURNS {
        for ((application, way), rates) in (2..).zip(&WAYS[1..]).zip(&mut rates) {
            let arrived = || {
                let port = serde_json::json!({"bridge": way, "port": format!("{way}-sink")});
                far.switch.ask("port.show", port)?["tx_packets"].as_f64().context("no counter")
            };
            // The last turn's frames have drained once this is answered.
            near.host.reach(&format!("10.{application}.0.2"))?;
            near.switch.cli(&format!("port add {way} source --type replay --path {way}"))?;
            let (before, start) = (arrived()?, Instant::now());
            observe_for((trial.length / TURNS).max(Duration::from_millis(100)))?;
            rates.push((arrived()? - before) / start.elapsed().as_micros() as f64);
            near.switch.cli(&format!("port del {way} source"))?;
        }
    }
    let [relayed, switched, keyed] = rates.map(median);
    Ok([relayed?, switched?, keyed?])
}
