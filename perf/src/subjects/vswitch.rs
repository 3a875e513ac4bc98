//! vswitch, with one unpinned worker and otherwise its defaults.

use std::path::Path;
use std::time::Instant;

use anyhow::Result;
use vswitch_lab::{Host, Launch, Switch, quote};

use super::{Entry, Loaded, Node, Rendezvous, Role, Subject};
use crate::trial::Trial;

/// The product.
pub const SUBJECT: Subject = Subject {
    role: Role::Product,
    tunnel: Some(tunnel),
    traverse: Some(traverse),
    bridge: Some(bridge),
    load_rules: Some(load_rules),
    ..Subject::peer("vswitch", r#""$VSWITCH_BIN" --version"#)
};

fn start(trial: &Trial, host: &Host) -> Result<Switch> {
    Ok(Launch::new(host, trial.vswitch).start()?)
}

fn tunnel(trial: &Trial, [a, b]: &[Node; 2]) -> Result<()> {
    let identity = |Node { host, underlay, overlay }: &Node| {
        format!("--listen {underlay}:7447 --name {} --address {overlay}/24", host.name())
    };
    let (founder, joiner) = (start(trial, &a.host)?, start(trial, &b.host)?);
    founder.cli(&format!("net create lab {}", identity(a)))?;
    let token = founder.cli("net invite lab")?;
    joiner.cli(&format!("net join {} {}", quote(token.trim()), identity(b)))?;
    Ok(())
}

fn traverse(trial: &Trial, Rendezvous { member, turn, hosts }: &Rendezvous) -> Result<Entry> {
    let turn = turn.as_ref().map_or(String::new(), |url| format!("--turn {url}"));
    let member = member.iter().map(|(host, _)| (host, Rendezvous::MEMBER, ""));
    let sites =
        hosts.iter().zip(Rendezvous::ADDRESSES).map(|(host, address)| (host, address, &*turn));
    let mut nodes = Vec::new();
    for (host, address, turn) in member.chain(sites) {
        nodes.push((
            start(trial, host)?,
            format!("--name {} --address {address}/24 {turn}", host.name()),
        ));
    }
    let (last, last_options) = nodes.pop().expect("there are two sites");
    let ((founder, options), between) = (&nodes[0], &nodes[1..]);
    founder.cli(&format!("net create lab {options}"))?;
    let token = founder.cli("net invite lab --uses 2")?;
    let join = move |switch: &Switch, options: &str| {
        switch.cli(&format!("net join {} {options}", token.trim())).map(drop)
    };
    between.iter().try_for_each(|(switch, options)| join(switch, options))?;
    Ok(Box::new(move || Ok(join(&last, &last_options)?)))
}

fn bridge(trial: &Trial, host: &Host) -> Result<()> {
    let switch = start(trial, host)?;
    for command in ["bridge add br0", "port add br0 p1", "port add br0 p2"] {
        switch.cli(command)?;
    }
    Ok(())
}

fn load_rules(trial: &Trial, host: &Host, file: &Path) -> Result<Loaded> {
    let switch = start(trial, host)?;
    switch.cli("bridge add br0")?;
    let start = Instant::now();
    switch.cli(&format!("flow replace br0 {}", quote(file)))?;
    Ok(Loaded {
        time: start.elapsed(),
        resident_mib: switch.process().resident_mib()?,
        peak_mib: switch.process().peak_resident_mib()?,
        rules: switch.cli("flow list br0")?.lines().count(),
    })
}
