//! Nebula, with the largest MTU that the underlay allows and deep buffers.

use anyhow::Result;

use super::{Node, Program, Subject};
use crate::trial::Trial;

/// The peer.
pub const SUBJECT: Subject = Subject {
    programs: &[
        Program { name: "nebula", package: "nebula" },
        Program { name: "nebula-cert", package: "nebula" },
    ],
    tunnel: Some(tunnel),
    ..Subject::peer("nebula", "nebula -version")
};

const PORT: u16 = 4242;
const SOCKET_BUFFER_BYTES: usize = 10 << 20;

fn tunnel(trial: &Trial, nodes: &[Node; 2]) -> Result<()> {
    nodes[0].host.sh("nebula-cert ca -name perf")?;
    for (node, other) in Node::pairs(nodes) {
        let name = node.host.name();
        node.host.sh(&format!("nebula-cert sign -name {name} -ip {}/24", node.overlay))?;
        trial.lab.write(&format!("{name}.yml"), configuration(name, other))?;
        node.host.start(&format!("nebula -config {name}.yml"))?;
    }
    Ok(())
}

/// As JSON, which is also YAML.
fn configuration(name: &str, other: &Node) -> String {
    let allow_all = serde_json::json!([{"host": "any", "proto": "any", "port": "any"}]);
    let settings = serde_json::json!({
        "pki": {"ca": "ca.crt", "cert": format!("{name}.crt"), "key": format!("{name}.key")},
        "static_host_map": {other.overlay: [format!("{}:{PORT}", other.underlay)]},
        "listen": {
            "host": "0.0.0.0",
            "port": PORT,
            "read_buffer": SOCKET_BUFFER_BYTES,
            "write_buffer": SOCKET_BUFFER_BYTES,
        },
        "tun": {"dev": "t0", "mtu": 1440, "tx_queue": 5000},
        "firewall": {"inbound": allow_all, "outbound": allow_all},
    });
    format!("{settings:#}")
}
