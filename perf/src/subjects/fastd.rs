//! fastd, carrying Ethernet under AES-GCM, which the processor accelerates.

use anyhow::Result;

use super::{Node, Program, Subject};
use crate::trial::Trial;

/// The peer.
pub const SUBJECT: Subject = Subject {
    programs: &[Program { name: "fastd", package: "fastd" }],
    tunnel: Some(tunnel),
    ..Subject::peer("fastd", "fastd --version")
};

const PORT: u16 = 5000;

fn tunnel(trial: &Trial, nodes: &[Node; 2]) -> Result<()> {
    for Node { host, .. } in nodes {
        let secret = host.sh("fastd --generate-key --machine-readable")?;
        trial.lab.write(&format!("{}.key", host.name()), format!("secret {:?};", secret.trim()))?;
    }
    for (node, other) in Node::pairs(nodes) {
        let (name, peer) = (node.host.name(), other.host.name());
        let key =
            other.host.sh(&format!("fastd --config {peer}.key --show-key --machine-readable"))?;
        let (key, remote) = (key.trim(), other.underlay);
        let settings = format!(
            r#"include "{name}.key";
            method "aes128-gcm";
            bind 0.0.0.0:{PORT};
            interface "t0";
            mode tap;
            mtu 1420;
            peer "{peer}" {{ remote {remote}:{PORT}; key "{key}"; }}"#
        );
        trial.lab.write(&format!("{name}.conf"), settings)?;
        node.host.start(&format!("fastd --config {name}.conf"))?;
        node.raise_device()?;
    }
    Ok(())
}
