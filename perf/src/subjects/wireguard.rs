//! wireguard-go. To measure a build other than Debian's, put it first on the `PATH`.

use anyhow::Result;

use super::{Node, Program, Subject};
use crate::trial::Trial;

/// The peer.
pub const SUBJECT: Subject = Subject {
    programs: &[
        Program { name: "wireguard-go", package: "wireguard-go" },
        Program { name: "wg", package: "wireguard-tools" },
    ],
    tunnel: Some(tunnel),
    ..Subject::peer("wireguard-go", "wireguard-go --version")
};

const PORT: u16 = 5000;

fn tunnel(_: &Trial, nodes: &[Node; 2]) -> Result<()> {
    for Node { host, .. } in nodes {
        // Its control socket has a fixed place under /run, so each host gets a /run of its own.
        host.sh("mount -t tmpfs tmpfs /run")?;
        host.sh(&format!("umask 077; wg genkey > {}.key", host.name()))?;
        host.start("wireguard-go --foreground t0")?;
    }
    for (node, other) in Node::pairs(nodes) {
        node.raise_device()?;
        let public_key = other.host.sh(&format!("wg pubkey < {}.key", other.host.name()))?;
        node.host.until(&format!(
            "wg set t0 listen-port {PORT} private-key {}.key \
             peer {} allowed-ips {} endpoint {}:{PORT}",
            node.host.name(),
            public_key.trim(),
            other.overlay,
            other.underlay,
        ))?;
    }
    Ok(())
}
