//! What steered traffic gets, from the host of the first site to that of the third.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde_json::json;
use vswitch_lab::{Conditions, PATIENCE, PopSite};

use super::{ROUTERS, sites};
use crate::metric::Metric;
use crate::metric::Target::Absolute;
use crate::scenarios::Scenario;
use crate::scenarios::overlay::{median, milliseconds, product_only};
use crate::stream::{self, Course};
use crate::trial::{Sample, Trial};

const STEERED: Metric = Metric::gain("steered", "steered", "Gbit/s");
const TUNNELLED: Metric = Metric::gain("tunnelled", "through the tunnel", "Gbit/s");
const LEAD: Metric = Metric::gain("lead", "steered to tunnelled", "times").aiming(Absolute(1.0));

/// The scenario of throughput.
pub const STREAM: Scenario = Scenario {
    name: "steered",
    about: "One TCP stream over three PoPs, and through the tunnel over the same three",
    seconds: Some(3),
    tools: &[ROUTERS, stream::TOOLS[0], stream::TOOLS[1]],
    metrics: &[STEERED, TUNNELLED, LEAD],
    procedure: |subject| product_only(subject, streams),
};

fn steer_both_ways(sites: &[PopSite]) -> Result<()> {
    Ok(sites[0]
        .switch
        .configure("policy add lab --path s1,s2,s3 \n policy add lab --path s3,s2,s1")?)
}

/// Joins the two hosts as 10.7.0.1 and 10.7.0.3, by a tunnel that the second PoP relays. It has cables
/// of its own to the routers, so that it does not cross the PoPs' bridges as well.
fn lay_tunnel(sites: &[PopSite]) -> Result<()> {
    for PopSite { number, router, switch, .. } in sites {
        let pop = &switch.launch().host;
        pop.cable("own", router, "own")?;
        router.address("own", &format!("172.16.{number}.129/30"))?;
        pop.address("own", &format!("172.16.{number}.130/30"))?;
        for other in (1..=3).filter(|other| other != number) {
            pop.sh(&format!("ip route add 172.16.{other}.130 via 172.16.{number}.129"))?;
        }
        let verb = match number {
            1 => "create tunnel".to_owned(),
            _ => format!("join {}", sites[0].switch.cli("net invite tunnel")?.trim()),
        };
        switch.cli(&format!("net {verb} --name s{number} --listen 172.16.{number}.130:7448"))?;
    }
    for (own, hop, far) in [(1, 2, 3), (2, 3, 3), (2, 1, 1), (3, 2, 1)] {
        let PopSite { switch, host, .. } = &sites[own - 1];
        switch.until_shown("peer list tunnel --all", &format!("s{far}"))?;
        switch.configure(&format!(
            "overlay node add tunnel 7 s{hop} 172.16.{hop}.130:7448
             overlay route add tunnel 7 s{far} s{hop}"
        ))?;
        if own != 2 {
            switch.launch().host.cable("lan7", host, "eth7")?;
            host.address("eth7", &format!("10.7.0.{own}/24"))?;
            switch.configure(&format!(
                "bridge add br7
                 port add br7 lan7
                 port add br7 far --type overlay --network tunnel --application 7 --flood-to s{far}"
            ))?;
        }
    }
    Ok(())
}

fn streams(trial: &Trial) -> Result<Sample> {
    let sites = sites(trial)?;
    steer_both_ways(&sites)?;
    lay_tunnel(&sites)?;
    sites[0].filter("ip saddr 172.16.1.8 ip protocol tcp")?;
    let (mut ways, mut sample) =
        ([(STEERED, "172.16.3.8"), (TUNNELLED, "10.7.0.3")], Sample::default());
    ways.rotate_left(trial.round as usize % 2);
    for (metric, address) in ways {
        let course = Course {
            from: &sites[0].host,
            to: &sites[2].host,
            address,
            daemons: Vec::new(),
            warm_up: 1,
        };
        let (rate, congestion) = stream::throughput(trial, &course)?;
        sample = Sample { congestion, ..sample }.with(metric, rate);
    }
    let lead = sample.values[STEERED.key] / sample.values[TUNNELLED.key];
    Ok(sample.with(LEAD, lead))
}

const ROUND_TRIP: Metric = Metric::cost("round_trip", "round trip between the end PoPs", "ms");
const ADDED: Metric = Metric::cost("added", "added to a flow's first packet", "ms");
const WAITED: Metric = Metric::cost("waited", "the same", "round trips").aiming(Absolute(1.0));

/// The scenario of delay.
pub const FIRST_PACKET: Scenario = Scenario {
    name: "first-packet",
    about: "How much longer a steered flow's first packet takes than its second, with 10 ms between sites",
    seconds: None,
    tools: &[ROUTERS],
    metrics: &[ROUND_TRIP, ADDED, WAITED],
    procedure: |subject| product_only(subject, first_packet),
};

fn first_packet(trial: &Trial) -> Result<Sample> {
    let (sites, far_apart) =
        (sites(trial)?, Conditions { delay: Duration::from_millis(10), ..Conditions::default() });
    let cables =
        [(0, 1), (1, 2), (0, 2)].map(|(one, other)| sites[one].impair(&sites[other], far_apart));
    let _cables = cables.into_iter().collect::<vswitch_lab::Result<Vec<_>>>()?;
    steer_both_ways(&sites)?;
    let far = sites[2].host.enter(|| UdpSocket::bind("172.16.3.8:9"))??;
    far.set_read_timeout(Some(PATIENCE))?;
    let (mut added, mut round_trips) = (Vec::new(), Vec::new());
    for port in 10_000..10_031 {
        let near = sites[0].host.enter(|| UdpSocket::bind(("172.16.1.8", port)))??;
        let carry = || -> Result<f64> {
            let start = Instant::now();
            near.send_to(&[0], "172.16.3.8:9")?;
            far.recv(&mut [0])?;
            Ok(milliseconds(start.elapsed()))
        };
        added.push(carry()? - carry()?);
        let echo = sites[0].switch.ask("net.ping", json!({"network": "lab", "node": "s3"}))?;
        round_trips.push(echo["rtt_ms"].as_f64().context("the last PoP does not answer")?);
    }
    let (added, round_trip) = (median(added)?, median(round_trips)?);
    Ok(Sample::default()
        .with(ROUND_TRIP, round_trip)
        .with(ADDED, added)
        .with(WAITED, added / round_trip))
}
