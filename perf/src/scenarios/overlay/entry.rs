//! E11 and E2: how soon a new link, a new node and a moved address carry traffic.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::json;
use vswitch_lab::{Cluster, Node, until};

use super::{PING, median, milliseconds, product_only, settled};
use crate::metric::Metric;
use crate::metric::Target::Absolute;
use crate::scenarios::Scenario;
use crate::trial::{Sample, Trial};

const LINK: Metric = Metric::cost("link", "making a link", "ms").aiming(Absolute(50.0));
const JOIN: Metric = Metric::cost("join", "joining, until a ping is answered", "ms");
const MOVE: Metric = Metric::cost("move", "an address moves", "ms").aiming(Absolute(1000.0));
const REPLACE: Metric =
    Metric::cost("replace", "a new node replaces a dead one", "ms").aiming(Absolute(1000.0));

/// The scenario.
pub const SCENARIO: Scenario = Scenario {
    name: "entry",
    about: "New links, nodes and addresses among 100 nodes, with s = 1 and k = log2 n (E2, E11)",
    seconds: None,
    tools: PING,
    metrics: &[LINK, JOIN, MOVE, REPLACE],
    procedure: |subject| product_only(subject, run),
};

const NODES: usize = 100;
const SETTINGS: &str = "--successors 1";
/// Each figure of a trial is the median of so many.
const REPEATS: usize = 3;

fn run(trial: &Trial) -> Result<Sample> {
    let mut cluster = settled(trial, NODES, SETTINGS)?;
    let mut measure = |once: fn(&mut Cluster, usize) -> Result<Duration>, first: usize| {
        let times = (first..first + REPEATS).map(|at| Ok(milliseconds(once(&mut cluster, at)?)));
        median(times.collect::<Result<_>>()?)
    };
    Ok(Sample::default()
        .with(LINK, measure(link, 10)?)
        .with(JOIN, measure(join, 20)?)
        .with(MOVE, measure(move_address, 30)?)
        .with(REPLACE, measure(replace, 40)?))
}

/// From asking a node for more successors, which it stores first, until a probe has crossed the link.
fn link(cluster: &mut Cluster, at: usize) -> Result<Duration> {
    let (ring, node) = (cluster.ring()?, &cluster.nodes[at]);
    let (neighbours, onward) =
        (node.neighbours()?, ring.iter().cycle().skip_while(|&&it| it != at));
    let successors = onward.map(|&index| &cluster.nodes[index]).enumerate().skip(1);
    let mut strangers = successors.filter(|(_, other)| !neighbours.contains(&other.name));
    let (count, target) = strangers.next().expect("the ring has no end");
    let start = Instant::now();
    node.switch.ask("net.set", json!({"network": "lab", "successors": count}))?;
    until("the link", || Ok(node.hops_to(target)?.filter(|&hops| hops == 1)))?;
    Ok(start.elapsed())
}

fn join(cluster: &mut Cluster, at: usize) -> Result<Duration> {
    let (new, token) = (cluster.add_machine()?, cluster.token()?);
    let (Node { switch, address, .. }, start) = (&cluster.nodes[new], Instant::now());
    switch.cli(&format!("net join {token} --name n{new} --address {address}/24"))?;
    ping(&cluster.nodes[new], &cluster.nodes[at].address)?;
    let time = start.elapsed();
    cluster.settle()?;
    Ok(time)
}

/// A node's power is cut, and its address is given to one that runs. The client has the old MAC.
fn move_address(cluster: &mut Cluster, at: usize) -> Result<Duration> {
    let [client, old, new] = [at + 20, at, at + 30].map(|index| &cluster.nodes[index]);
    client.host.reach(&old.address)?;
    old.switch.kill();
    let start = Instant::now();
    new.host.address("lab", &format!("{}/24", old.address))?;
    ping(client, &old.address)?;
    let time = start.elapsed();
    cluster.settle()?;
    Ok(time)
}

/// The same, but the admin revokes the dead node, and a new one joins and asks for its address.
fn replace(cluster: &mut Cluster, at: usize) -> Result<Duration> {
    let (new, token) = (cluster.add_machine()?, cluster.token()?);
    let [admin, client, old, new] = [0, at + 30, at, new].map(|index| &cluster.nodes[index]);
    client.host.reach(&old.address)?;
    old.switch.kill();
    let start = Instant::now();
    admin.switch.cli(&format!("net revoke lab {}", old.name))?;
    let join = format!("net join {token} --name {} --address {}/24", new.name, old.address);
    let join = new.host.start(&new.switch.launch().command(&join))?;
    ping(client, &old.address)?;
    let time = start.elapsed();
    ensure!(join.wait()?.success(), "{}", join.log());
    cluster.settle()?;
    Ok(time)
}

fn ping(from: &Node, address: &str) -> Result<()> {
    let output = from.host.attempt(&format!("exec ping -nq -c1 -i0.01 -w20 {address}"))?;
    ensure!(output.status.success(), "{} does not reach {address}", from.name);
    Ok(())
}
