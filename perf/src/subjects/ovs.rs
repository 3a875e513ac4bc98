//! Open vSwitch's userspace datapath, with its files in the lab's folder.

use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result};
use vswitch_lab::{Host, Process, quote};

use super::{Loaded, Program, Subject};
use crate::trial::Trial;

/// The peer.
pub const SUBJECT: Subject = Subject {
    programs: &[Program { name: DAEMON, package: "openvswitch-switch" }],
    bridge: Some(bridge),
    load_rules: Some(load_rules),
    ..Subject::peer("ovs", "ovs-vsctl --version")
};

/// By its own path: the name on the `PATH` may lead to the build for DPDK.
const DAEMON: &str = "/usr/lib/openvswitch-switch/ovs-vswitchd";
const SCHEMA: &str = "/usr/share/openvswitch/vswitch.ovsschema";

/// Starts the database and the switch `program` with a bridge `br0`, and returns the switch.
pub fn start(host: &Host, program: &str, settings: &[&str]) -> Result<Process> {
    for folder in ["OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "XDG_RUNTIME_DIR"] {
        host.set_env(folder, host.dir());
    }
    host.sh(&format!("ovsdb-tool create conf.db {SCHEMA}"))?;
    host.start("ovsdb-server --pidfile --remote=punix:$OVS_RUNDIR/db.sock conf.db")?;
    host.until("ovs-vsctl --no-wait init")?;
    for setting in settings {
        host.sh(&format!("ovs-vsctl --no-wait set Open_vSwitch . other_config:{setting}"))?;
    }
    let daemon = host.start(&format!("{program} --pidfile"))?;
    host.sh("ovs-vsctl add-br br0 -- set Bridge br0 datapath_type=netdev")?;
    Ok(daemon)
}

fn bridge(_: &Trial, host: &Host) -> Result<()> {
    // With TSO it takes 64 KiB frames whole, which is its fastest way between veth devices.
    start(host, DAEMON, &["userspace-tso-enable=true", "pmd-cpu-mask=2"])?;
    host.sh("ovs-vsctl add-port br0 p1 -- add-port br0 p2")?;
    Ok(())
}

fn load_rules(_: &Trial, host: &Host, file: &Path) -> Result<Loaded> {
    let daemon = start(host, DAEMON, &[])?;
    let start = Instant::now();
    add_rules(host, file)?;
    Ok(Loaded {
        time: start.elapsed(),
        resident_mib: daemon.resident_mib()?,
        peak_mib: daemon.peak_resident_mib()?,
        rules: count_rules(host)?,
    })
}

/// Adds a file of rules in one transaction.
pub fn add_rules(host: &Host, file: &Path) -> Result<()> {
    host.sh(&format!("exec ovs-ofctl -O OpenFlow14 --bundle add-flows br0 {}", quote(file)))?;
    Ok(())
}

fn count_rules(host: &Host) -> Result<usize> {
    let totals = host.sh("ovs-ofctl dump-aggregate br0")?;
    let count = totals.split_whitespace().find_map(|word| word.strip_prefix("flow_count="));
    Ok(count.context("ovs-ofctl printed no flow_count")?.parse()?)
}
