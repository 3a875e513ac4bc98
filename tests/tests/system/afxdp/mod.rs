//! AF_XDP ports, on veth, which has the copy and generic modes.
//!
//! The kernel refuses `bpf(2)` in a user namespace. There each test checks that refusal in place of
//! its subject, and says so on the terminal.

mod lifecycle;
mod traffic;

use std::io::Write;

use serde_json::Value;
use vswitch_lab::{Host, Lab, Result, Switch};

use crate::rigs::*;

fn is_in_user_namespace() -> bool {
    let map = std::fs::read_to_string("/proc/self/uid_map").unwrap();
    !map.split_whitespace().eq(["0", "0", "4294967295"])
}

/// Joins `middle`'s `pN` to the `eth0` of `host`. Each end has one queue, and room for four.
fn cable(middle: &Host, number: u8, host: &Host) -> Result<()> {
    let holder = host.start("sleep infinity")?;
    let (room, there) = ("numrxqueues 4 numtxqueues 4", holder.pid());
    middle.sh(&format!(
        "ip link add new {room} type veth peer name eth0 {room} netns {there}
         ethtool -L new rx 1 tx 1"
    ))?;
    holder.kill();
    host.sh("ethtool -L eth0 rx 1 tx 1")?;
    // It gets its name last, because a daemon may be waiting to take it over.
    middle.sh(&format!("ip link set new name p{number} up"))?;
    host.address("eth0", &format!("10.0.0.{number}/24"))?;
    host.address("eth0", &format!("fd00::{number}/64"))
}

/// Runs `test` on the topology of [`Bridged`], where `br0` has no ports yet.
fn with_cables(arguments: &str, test: impl FnOnce(&mut Bridged) -> Result<()>) -> Result<()> {
    let lab = Lab::new()?;
    let [a, middle, b] = lab.hosts(["a", "middle", "b"])?;
    cable(&middle, 1, &a)?;
    cable(&middle, 2, &b)?;
    let switch = Switch::start_with(&middle, arguments)?;
    switch.cli("bridge add br0")?;
    if !is_in_user_namespace() {
        return test(&mut Bridged { a, b, middle, switch, lab });
    }
    assert_says!(switch.refusal("port add br0 p1 --type afxdp")?, "CAP_BPF", "user namespace");
    let thread = std::thread::current();
    let name = thread.name().unwrap_or("afxdp");
    #[expect(clippy::explicit_write, reason = "the harness would hide what `eprintln!` prints")]
    writeln!(std::io::stderr(), "NOT TESTED without real root: {name}").unwrap();
    Ok(())
}

/// Runs `test` once both ports are afxdp ports with these options, and carry a ping.
fn with_ports(options: &str, test: impl FnOnce(&mut Bridged) -> Result<()>) -> Result<()> {
    with_cables("--cores none", |rig| {
        add_ports(rig, options)?;
        test(rig)
    })
}

fn add_ports(Bridged { a, switch, .. }: &Bridged, options: &str) -> Result<()> {
    for port in ["p1", "p2"] {
        switch.cli(&format!("port add br0 {port} --type afxdp {options}"))?;
    }
    a.reach("10.0.0.2")
}

fn details(switch: &Switch, port: &str) -> Result<Value> {
    Ok(switch.json(&format!("port show br0 {port}"))?["details"].take())
}
