//! E8: TCP streams, while nodes join and while those on their paths go and return.

use std::net::TcpStream;
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::json;
use vswitch_lab::{Cluster, Traffic, observe_for};

use super::{largest, product_only, settled};
use crate::metric::Metric;
use crate::scenarios::Scenario;
use crate::stall::longest_stall;
use crate::trial::{Sample, Trial};

const JOINS: Metric = Metric::cost("joins", "longest stall as 16 join", "ms");
const STOPS: Metric = Metric::cost("stops", "longest stall as 4 relays stop", "ms");
const CRASHES: Metric = Metric::cost("crashes", "longest stall as 4 relays crash", "ms");

/// The scenario. A trial fails if a stream does.
pub const SCENARIO: Scenario = Scenario {
    name: "churn",
    about: "Relayed TCP streams among 32 nodes that come and go, with s = 2 and k = 2 (E8)",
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
    let joins = longest_stall(&relayed_stream(&cluster)?.0, || {
        cluster.grow(16, SETTINGS)?;
        Ok(cluster.settle()?)
    })?;
    let mut worst = |crashes: bool| -> Result<f64> {
        let stalls = (0..4).map(|_| lose_relay(&mut cluster, crashes));
        Ok(largest(&stalls.collect::<Result<Vec<_>>>()?))
    };
    Ok(Sample::default().with(JOINS, joins).with(STOPS, worst(false)?).with(CRASHES, worst(true)?))
}

/// Both ends of a connection between nodes that have no link, and the index of its first relay.
fn relayed_stream(cluster: &Cluster) -> Result<((TcpStream, TcpStream), usize)> {
    let (from, to) = cluster.pair_apart(2)?;
    let path = from.switch.ask("net.traceroute", json!({"network": "lab", "node": to.name}))?;
    let relay = cluster.nodes.iter().position(|node| path[0]["node"] == *node.name);
    let stream = Traffic::new(&from.host, &to.host, &format!("{}:80", to.address))?.connect()?;
    Ok((stream, relay.context("the path has no relay")?))
}

/// Each time has a stream of its own, since the ends of the last may have become neighbours.
fn lose_relay(cluster: &mut Cluster, crashes: bool) -> Result<f64> {
    let (stream, relay) = relayed_stream(cluster)?;
    let switch = &mut cluster.nodes[relay].switch;
    longest_stall(&stream, || {
        if crashes {
            switch.kill();
        } else {
            switch.terminate()?;
        }
        observe_for(if crashes { CRASH_TIME } else { STOP_TIME })?;
        switch.restart()?;
        Ok(observe_for(STOP_TIME)?)
    })
}
