//! E8: one TCP stream, while nodes join and while those on its path go and return.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::json;
use vswitch_lab::{Cluster, PATIENCE, Traffic, observe_for};

use super::{milliseconds, product_only, settled};
use crate::metric::Metric;
use crate::scenarios::Scenario;
use crate::trial::{Sample, Trial};

const JOINS: Metric = Metric::cost("joins", "longest stall as 16 join", "ms");
const STOPS: Metric = Metric::cost("stops", "longest stall as 4 relays stop", "ms");
const CRASHES: Metric = Metric::cost("crashes", "longest stall as 4 relays crash", "ms");

/// The scenario. A trial fails if the stream does.
pub const SCENARIO: Scenario = Scenario {
    name: "churn",
    about: "A relayed TCP stream among 32 nodes that come and go, with s = 2 and k = 2 (E8)",
    seconds: None,
    tools: &[],
    metrics: &[JOINS, STOPS, CRASHES],
    procedure: |subject| product_only(subject, run),
};

const SETTINGS: &str = "--long-links 2 --demand-up 0";
/// Enough for a silent node's links to time out, and for TCP to try again after that.
const CRASH_TIME: Duration = Duration::from_secs(4);
const STOP_TIME: Duration = Duration::from_secs(1);

fn run(trial: &Trial) -> Result<Sample> {
    let mut cluster = settled(trial, 16, SETTINGS)?;
    let (from, to) = cluster.pair_apart(2)?;
    let stream = Traffic::new(&from.host, &to.host, &format!("{}:80", to.address))?.connect()?;
    let ends = (from.name.clone(), to.name.clone());
    let joins = longest_stall(&stream, || {
        cluster.grow(16, SETTINGS)?;
        Ok(cluster.settle()?)
    })?;
    let mut disturb = |crashes: bool| {
        longest_stall(&stream, || (0..4).try_for_each(|_| bounce(&mut cluster, &ends, crashes)))
    };
    Ok(Sample::default()
        .with(JOINS, joins)
        .with(STOPS, disturb(false)?)
        .with(CRASHES, disturb(true)?))
}

/// Takes a relay of the stream away for a while, or a bystander if the ends have become neighbours.
fn bounce(cluster: &mut Cluster, (from, to): &(String, String), crashes: bool) -> Result<()> {
    let source = cluster.nodes.iter().find(|node| node.name == *from).context("no such node")?;
    let path = source.switch.ask("net.traceroute", json!({"network": "lab", "node": to}))?;
    let others = cluster.nodes.iter_mut().filter(|node| ![from, to].contains(&&node.name));
    let victim = others.max_by_key(|node| path[0]["node"] == *node.name);
    let switch = &mut victim.context("no other node")?.switch;
    if crashes {
        switch.kill();
    } else {
        switch.terminate()?;
    }
    observe_for(if crashes { CRASH_TIME } else { STOP_TIME })?;
    switch.restart()?;
    Ok(observe_for(STOP_TIME)?)
}

/// Sends blocks, each when the last has arrived, for as long as `events` takes. In milliseconds.
fn longest_stall(
    stream: &(TcpStream, TcpStream),
    events: impl FnOnce() -> Result<()>,
) -> Result<f64> {
    const BLOCK: usize = 8000;
    let ((mut near, mut far), done) = ((&stream.0, &stream.1), &AtomicBool::new(false));
    far.set_read_timeout(Some(PATIENCE))?;
    let send = move || {
        let (mut longest, mut arrived) = (Duration::ZERO, [0; BLOCK]);
        for fill in (0..=u8::MAX).cycle().take_while(|_| !done.load(Relaxed)) {
            let start = Instant::now();
            near.write_all(&[fill; BLOCK])?;
            far.read_exact(&mut arrived).context("the stream broke")?;
            ensure!(arrived == [fill; BLOCK], "the stream was damaged");
            longest = longest.max(start.elapsed());
            observe_for(Duration::from_millis(5))?;
        }
        Ok(milliseconds(longest))
    };
    std::thread::scope(|scope| {
        let sender = scope.spawn(send);
        let outcome = events();
        done.store(true, Relaxed);
        outcome.and(sender.join().expect("sending does not panic"))
    })
}
