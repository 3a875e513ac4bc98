//! The topologies and frames that many tests share.

use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::time::Duration;

use serde_json::{Value, json};
use vswitch_lab::{
    Cluster, Control, Host, Lab, Node, Process, Result, Switch, binary, observe_for, until,
};
use vswitch_packet::Mac;
use vswitch_packet::build::Packet;

pub const MIB: usize = 1 << 20;

/// `a:eth0 ── p1 :br0: p2 ── eth0:b`, where `a` is 10.0.0.1 and fd00::1, and `b` ends in 2.
pub struct Bridged {
    pub a: Host,
    pub b: Host,
    pub middle: Host,
    pub switch: Switch,
    pub lab: Lab,
}

impl Bridged {
    pub fn new() -> Result<Self> {
        Self::with("--cores none")
    }

    pub fn with(arguments: &str) -> Result<Self> {
        Self::around(|_, middle| Switch::start_with(middle, arguments))
    }

    pub fn around(start: impl FnOnce(&Lab, &Host) -> Result<Switch>) -> Result<Self> {
        let lab = Lab::new()?;
        let [a, middle, b] = lab.hosts(["a", "middle", "b"])?;
        for (number, host) in [(1, &a), (2, &b)] {
            middle.cable(&format!("p{number}"), host, "eth0")?;
            host.address("eth0", &format!("10.0.0.{number}/24"))?;
            host.address("eth0", &format!("fd00::{number}/64"))?;
        }
        let switch = start(&lab, &middle)?;
        switch.configure("bridge add br0 \n port add br0 p1 \n port add br0 p2")?;
        a.reach("10.0.0.2")?;
        Ok(Self { a, b, middle, switch, lab })
    }
}

/// A lab, and a daemon with nothing configured.
pub fn lone_switch() -> Result<(Lab, Switch)> {
    let lab = Lab::new()?;
    let switch = Switch::start(&lab.host("middle")?)?;
    Ok((lab, switch))
}

/// A network of `size` members, each with these options of `net set`.
pub fn network<'a>(lab: &'a Lab, size: usize, settings: &str) -> Result<Cluster<'a>> {
    let mut cluster = Cluster::new(lab, &binary()?)?;
    cluster.grow(size, settings)?;
    Ok(cluster)
}

/// A network of `size` members, whose founder gave these options of `net set` before the others came.
pub fn network_sharing<'a>(lab: &'a Lab, size: usize, shared: &str) -> Result<Cluster<'a>> {
    let mut cluster = network(lab, 1, shared)?;
    cluster.grow(size - 1, "")?;
    until_connected(&cluster)?;
    Ok(cluster)
}

/// Gives a node a bridge, whose only way out is an overlay port with these options.
pub fn attach(node: &Node, bridge: &str, options: &str) -> Result<()> {
    node.switch.configure(&format!(
        "bridge add {bridge}
         port add {bridge} {bridge}-up --type overlay --network lab {options}"
    ))
}

/// A connection that gets the events of one topic.
pub fn subscribed(switch: &Switch, topic: &str) -> Result<Control> {
    let mut control = switch.control()?;
    assert!(control.call("subscribe", json!({"events": [topic]}))?["error"].is_null());
    Ok(control)
}

/// Waits for an event that `wanted` accepts.
pub fn event(control: &mut Control, wanted: impl Fn(&Value) -> bool) -> Result<Value> {
    until("an event", || Ok(control.receive()?.map(|mut it| it["params"].take()).filter(&wanted)))
}

/// Waits until each running node gets an answer from every other.
pub fn until_connected(cluster: &Cluster) -> Result<()> {
    let nodes = cluster.running();
    for (from, to) in nodes.iter().flat_map(|from| nodes.iter().map(move |to| (from, to))) {
        until(&format!("{} to reach {}", from.name, to.name), || from.hops_to(to))?;
    }
    Ok(())
}

/// A program that runs `prefix vswitch ARGUMENTS`.
pub fn wrapped_binary(lab: &Lab, prefix: &str) -> Result<PathBuf> {
    let script = format!("#!/bin/sh\nexec {prefix} '{}' \"$@\"\n", binary()?.display());
    let path = lab.write("wrapped", script)?;
    std::fs::set_permissions(&path, PermissionsExt::from_mode(0o755)).unwrap();
    Ok(path)
}

/// Two cores that tests may use, as a value of `--cores`.
pub fn two_cores() -> String {
    let cores = vswitch_lab::allowed_cores().unwrap();
    assert!(cores.len() >= 2, "the tests of several workers need two cores");
    format!("{},{}", cores[0], cores[1])
}

/// The processor time that a process uses in the next second.
pub fn cpu_in_a_second(process: &Process) -> Result<Duration> {
    let before = process.cpu_time()?;
    observe_for(Duration::from_secs(1))?;
    Ok(process.cpu_time()? - before)
}

/// A UDP frame to everyone, which ends with `mark`.
pub fn broadcast(mark: &str) -> Vec<u8> {
    Packet { destination_mac: Mac::BROADCAST, ..Packet::udp4() }.frame(mark.as_bytes()).to_vec()
}

pub fn marked(mark: &str) -> impl Fn(&[u8]) -> bool {
    move |frame| frame.ends_with(mark.as_bytes())
}

pub fn tagged(frame: &[u8], tag_type: u16, control: u16) -> Vec<u8> {
    [&frame[..12], &tag_type.to_be_bytes(), &control.to_be_bytes(), &frame[12..]].concat()
}

pub fn items(list: &Value) -> &[Value] {
    list.as_array().unwrap_or_else(|| panic!("{list} is no list"))
}

pub fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is no number"))
}
