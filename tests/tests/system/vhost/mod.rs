//! vhost-user ports, against DPDK, Linux, and a scripted guest that behaves or does not.

mod dpdk;
mod hostile;
mod linux;
mod rings;
mod sockets;

use parking_lot::Mutex;
use serde_json::{Value, json};
use vswitch_lab::guest::{FrontEnd, Scripted, feature};
use vswitch_lab::{Lab, Result, Switch, until};
use vswitch_packet::build::Packet;

use crate::rigs::*;

/// Held by each test whose guest keeps a core busy.
static BUSY_CORE: Mutex<()> = Mutex::new(());

/// The feature bits for a split ring and for a packed one.
const LAYOUTS: [u64; 2] = [0, feature::PACKED];

fn add_port(switch: &Switch, bridge: &str, port: &str, options: &str) -> Result<()> {
    let path = switch.launch().host.dir().join(port);
    switch.cli(&format!("port add {bridge} {port} --path {} {options}", path.display())).map(drop)
}

fn show(switch: &Switch, port: &str) -> Result<Value> {
    switch.ask("port.show", json!({"bridge": "br0", "port": port}))
}

/// Waits until a port of `br0` is in this state, and returns its report.
fn until_state(switch: &Switch, port: &str, state: &str) -> Result<Value> {
    until(&format!("{port} to be {state}"), || {
        Ok(Some(show(switch, port)?).filter(|report| report["state"] == state))
    })
}

/// A frame of one flow, whose payload depends on its length and on `seed`.
fn numbered(seed: usize, len: usize) -> Vec<u8> {
    let payload: Vec<_> = (0..len).map(|at| ((seed + at) % 251) as u8).collect();
    Packet::udp4().frame(&payload).to_vec()
}

/// `v1 :br0: v2` and `v3 :br0: v4`: two wires between vhost-user ports, which await guests.
struct Wires {
    switch: Switch,
    lab: Lab,
}

impl Wires {
    fn new() -> Result<Self> {
        Self::with("--cores none")
    }

    fn with(arguments: &str) -> Result<Self> {
        let lab = Lab::new()?;
        let switch = Switch::start_with(&lab.host("middle")?, arguments)?;
        // With the usual rule, what the host interface says as it comes up would count on every port.
        switch.cli("bridge add br0 --fail-mode secure")?;
        let mut rules = String::new();
        for (port, peer) in [("v1", "v2"), ("v2", "v1"), ("v3", "v4"), ("v4", "v3")] {
            add_port(&switch, "br0", port, "--type vhost-user")?;
            rules += &format!("in_port={port},actions=output:{peer}\n");
        }
        lab.write("rules", rules)?;
        switch.cli("flow replace br0 rules")?;
        Ok(Self { switch, lab })
    }

    /// Connects to a port, once its last front end is gone.
    fn connect(&self, port: &str) -> Result<FrontEnd> {
        until(&format!("{port} to be vacant"), || {
            Ok((show(&self.switch, port)?["details"]["guest"] == "none").then_some(()))
        })?;
        FrontEnd::connect(&self.lab.dir().join(port))
    }

    fn attach(&self, port: &str, guest: &Scripted) -> Result<FrontEnd> {
        let front_end = self.connect(port)?;
        guest.attach(&front_end)?;
        until_state(&self.switch, port, "up")?;
        Ok(front_end)
    }

    /// Starts a guest with one queue pair and no buffers.
    fn guest(&self, port: &str, features: u64) -> Result<(Scripted, FrontEnd)> {
        let guest = Scripted::new(features, 1)?;
        let front_end = self.attach(port, &guest)?;
        Ok((guest, front_end))
    }

    fn until_dropped(&self, reason: &str, count: u64) -> Result<()> {
        until(&format!("{count} drops for {reason}"), || {
            Ok((self.switch.drops(reason)? == count).then_some(()))
        })
    }
}

/// Sends frames with these lengths of payload, in bursts, and checks that just those arrive.
fn assert_carries(from: &mut Scripted, to: &mut Scripted, lengths: &[usize]) -> Result<()> {
    for burst in lengths.chunks(7) {
        to.refill()?;
        let frames: Vec<_> = burst.iter().zip(0..).map(|(&len, at)| numbered(at, len)).collect();
        frames.iter().try_for_each(|frame| from.send(frame))?;
        for frame in frames {
            assert_eq!(to.receive()?.1.bytes, frame);
        }
    }
    Ok(())
}
