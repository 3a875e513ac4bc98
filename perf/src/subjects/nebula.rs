//! Nebula, with the largest MTU that the underlay allows and deep buffers.

use anyhow::{Context, Result};
use serde_json::{Value, json};
use vswitch_lab::Host;

use super::{Entry, Node, Program, Rendezvous, Subject};
use crate::trial::Trial;

/// The peer.
pub const SUBJECT: Subject = Subject {
    programs: &[
        Program { name: "nebula", package: "nebula" },
        Program { name: "nebula-cert", package: "nebula" },
    ],
    tunnel: Some(tunnel),
    traverse: Some(traverse),
    ..Subject::peer("nebula", "nebula -version")
};

const PORT: u16 = 4242;
const MTU: usize = 1440;
/// A relay adds a header and a tag of 16 bytes each, and fragments would slow it down.
const MTU_BY_RELAY: usize = MTU - 32;
const SOCKET_BUFFER_BYTES: usize = 10 << 20;

fn tunnel(trial: &Trial, nodes: &[Node; 2]) -> Result<()> {
    nodes[0].host.sh("nebula-cert ca -name perf")?;
    for (node, other) in Node::pairs(nodes) {
        let known =
            json!({"static_host_map": {other.overlay: [format!("{}:{PORT}", other.underlay)]}});
        node.host.start(&prepare(trial, &node.host, node.overlay, known)?)?;
    }
    Ok(())
}

/// The member is lighthouse and relay, and both sites punch and punch back, with no delay.
fn traverse(trial: &Trial, Rendezvous { member, hosts, .. }: &Rendezvous) -> Result<Entry> {
    let ((host, address), member) =
        (member.as_ref().context("Nebula needs a lighthouse")?, Rendezvous::MEMBER);
    host.sh("nebula-cert ca -name perf")?;
    let roles = json!({"lighthouse": {"am_lighthouse": true}, "relay": {"am_relay": true}});
    host.start(&prepare(trial, host, member, roles)?)?
        .until_logged("Nebula interface is active")?;
    let site = json!({
        "static_host_map": {member: [format!("{address}:{PORT}")]},
        "lighthouse": {"hosts": [member]},
        "punchy": {"punch": true, "respond": true, "delay": "0s"},
        "relay": {"relays": [member], "use_relays": true},
    });
    let [first, second] =
        [0, 1].map(|at| prepare(trial, &hosts[at], Rendezvous::ADDRESSES[at], site.clone()));
    hosts[0].start(&first?)?.until_logged("Nebula interface is active")?;
    // A site whose UDP is blocked never gets an answer, which is for the scenario to find.
    hosts[0].attempt(&format!("ping -nq -c1 -i0.02 -W0.1 {member}"))?;
    let (host, command) = (hosts[1].clone(), second?);
    Ok(Box::new(move || Ok(host.start(&command).map(drop)?)))
}

/// Signs a host's certificate, writes its settings as JSON, which is also YAML, and returns its command.
fn prepare(trial: &Trial, host: &Host, address: &str, mut settings: Value) -> Result<String> {
    let (name, allow_all) = (host.name(), json!([{"host": "any", "proto": "any", "port": "any"}]));
    host.sh(&format!("nebula-cert sign -name {name} -ip {address}/24"))?;
    settings["pki"] =
        json!({"ca": "ca.crt", "cert": format!("{name}.crt"), "key": format!("{name}.key")});
    settings["listen"] = json!({
        "host": "0.0.0.0",
        "port": PORT,
        "read_buffer": SOCKET_BUFFER_BYTES,
        "write_buffer": SOCKET_BUFFER_BYTES,
    });
    let mtu = if settings.get("relay").is_some() { MTU_BY_RELAY } else { MTU };
    settings["tun"] = json!({"dev": "t0", "mtu": mtu, "tx_queue": 5000});
    settings["firewall"] = json!({"inbound": allow_all, "outbound": allow_all});
    trial.lab.write(&format!("{name}.yml"), format!("{settings:#}"))?;
    Ok(format!("nebula -config {name}.yml"))
}
