//! vswitch, with one unpinned worker and otherwise its defaults. As a [`Forwarder`] it has the
//! same terms as DPDK: pinned workers that never sleep.

use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use vswitch_lab::{Host, Launch, Process, Switch, quote, workload};

use super::forwarder::{
    Counts, Edit, Editor, Forwarder, INPUT, Job, OUTPUT, Replayer, Tape, VHOST_SOCKETS,
};
use super::{Entry, Loaded, Node, Rendezvous, Role, Subject};
use crate::trial::Trial;

/// The product.
pub const SUBJECT: Subject = Subject {
    role: Role::Product,
    tunnel: Some(tunnel),
    traverse: Some(traverse),
    bridge: Some(bridge),
    load_rules: Some(load_rules),
    replay: Some(replay),
    vhost: Some(vhost),
    ..Subject::peer("vswitch", r#""$VSWITCH_BIN" --version"#)
};

/// The build that `--baseline` names.
pub const BASELINE: Subject = Subject { name: "baseline", role: Role::Baseline, ..SUBJECT };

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

fn start_pinned(trial: &Trial, host: &Host, job: &Job) -> Result<Switch> {
    let cores: Vec<_> = job.cores.iter().map(usize::to_string).collect();
    let arguments = format!("--cores {} --poll busy", cores.join(","));
    let switch = Launch { arguments, ..Launch::new(host, trial.vswitch) }.start()?;
    switch.cli("bridge add br0")?;
    switch.cli(&format!("flow replace br0 {}", quote(&job.rules)))?;
    Ok(switch)
}

fn replay(trial: &Trial, host: &Host, job: &Job, tape: &Tape) -> Result<Box<dyn Replayer>> {
    let switch = start_pinned(trial, host, job)?;
    for number in &tape.outputs {
        switch.cli(&format!("port add br0 {OUTPUT}{number} --type null --number {number}"))?;
    }
    let capture = trial.lab.write("in.pcap", workload::capture(&tape.frames))?;
    switch
        .cli(&format!("port add br0 {INPUT} --type replay --number 1 --path {}", quote(capture)))?;
    Ok(Box::new(switch))
}

fn vhost(trial: &Trial, host: &Host, job: &Job) -> Result<Box<dyn Forwarder>> {
    let switch = start_pinned(trial, host, job)?;
    for (number, name) in (1..).zip(VHOST_SOCKETS) {
        let path = quote(host.dir().join(name));
        switch.cli(&format!(
            "port add br0 {name} --type vhost-user --number {number} --path {path}"
        ))?;
    }
    Ok(Box::new(switch))
}

impl Forwarder for Switch {
    fn daemon(&self) -> &Process {
        self.process()
    }
}

impl Replayer for Switch {
    fn counts(&self) -> Result<Counts> {
        let report = self.ask("counters", json!({}))?;
        let list = |key| report[key].as_array().with_context(|| format!("`counters` lacks {key}"));
        let count =
            |of: &Value, key| of[key].as_u64().with_context(|| format!("`counters` lacks {key}"));
        let mut counts = Counts::default();
        for port in list("ports")? {
            let name = port["name"].as_str().unwrap_or_default();
            counts.add_port(name, count(port, "rx_packets")?, count(port, "tx_packets")?);
        }
        for worker in list("workers")? {
            counts.missed += count(worker, "cache_misses")?;
        }
        Ok(counts)
    }

    fn editor(&self) -> Result<Editor> {
        let mut control = self.control()?;
        Ok(Box::new(move |edits| {
            let steps: Vec<_> = edits.iter().map(step).collect();
            let response = control.call("batch", json!({"steps": steps}))?;
            let results = response["result"].as_array().into_iter().flatten();
            let made = results.filter(|it| (it["added"] == 1) != (it["removed"] == 1)).count();
            ensure!(made == edits.len(), "a step did not add or delete one rule: {response}");
            Ok(())
        }))
    }
}

fn step(edit: &Edit) -> Value {
    match edit {
        Edit::Add(rule) => json!({"method": "flow.add", "params": {"bridge": "br0", "rule": rule}}),
        Edit::Delete(selector) => {
            let params = json!({"bridge": "br0", "selector": selector, "strict": true});
            json!({"method": "flow.del", "params": params})
        }
    }
}
