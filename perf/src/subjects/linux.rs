//! The kernel's own tunnel and bridge: what the machine can do with no daemon and no cipher.

use anyhow::Result;
use vswitch_lab::Host;

use super::{Node, Role, Subject};
use crate::trial::Trial;

/// The reference for tunnels.
pub const VXLAN: Subject = Subject {
    role: Role::Reference,
    tunnel: Some(tunnel),
    ..Subject::peer("linux-vxlan", "uname -r")
};

/// The reference for switches.
pub const BRIDGE: Subject = Subject {
    role: Role::Reference,
    bridge: Some(bridge),
    ..Subject::peer("linux-bridge", "uname -r")
};

fn tunnel(_: &Trial, nodes: &[Node; 2]) -> Result<()> {
    for (node, Node { underlay, .. }) in Node::pairs(nodes) {
        let far_end = format!("dev eth0 remote {underlay} dstport 4789");
        node.host.sh(&format!("ip link add t0 type vxlan id 1 {far_end}"))?;
        node.raise_device()?;
    }
    Ok(())
}

fn bridge(_: &Trial, host: &Host) -> Result<()> {
    host.sh("ip link add br0 up type bridge; for p in p1 p2; do ip link set $p master br0; done")?;
    Ok(())
}
