//! tinc 1.0, as an Ethernet switch.

use std::time::Duration;

use anyhow::Result;

use super::{Node, Program, Subject};
use crate::trial::Trial;

/// The peer.
pub const SUBJECT: Subject = Subject {
    programs: &[Program { name: "tincd", package: "tinc" }],
    tunnel: Some(tunnel),
    ..Subject::peer("tinc", "tincd --version")
};

/// Until its probes have found the path's MTU, tinc sends frames over TCP, which would slow it.
const MTU_DISCOVERY: Duration = Duration::from_secs(3);

fn tunnel(trial: &Trial, nodes: &[Node; 2]) -> Result<()> {
    for (node, other) in Node::pairs(nodes) {
        let (name, peer) = (node.host.name(), other.host.name());
        let settings =
            format!("Name = {name}\nConnectTo = {peer}\nMode = switch\nInterface = t0\n");
        trial.lab.write(&format!("{name}/tinc.conf"), settings)?;
        trial
            .lab
            .write(&format!("{name}/hosts/{name}"), format!("Address = {}\n", node.underlay))?;
        node.host.sh(&format!("tincd --config {name} --generate-keys=2048"))?;
    }
    for (node, other) in Node::pairs(nodes) {
        let (name, peer) = (node.host.name(), other.host.name());
        node.host.sh(&format!("cp {peer}/hosts/{peer} {name}/hosts/"))?;
        node.host
            .start(&format!("tincd --no-detach --config $PWD/{name} --pidfile $PWD/{name}.pid"))?;
        node.raise_device()?;
    }
    nodes[0].host.reach(nodes[1].overlay)?;
    Ok(vswitch_lab::observe_for(MTU_DISCOVERY)?)
}
