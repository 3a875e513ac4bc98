//! Open vSwitch with DPDK, and with the caches that its manual recommends for the number of flows.

use std::fs;

use anyhow::{Context, Result, ensure};
use vswitch_lab::{Host, Process, Signal, workload};

use super::forwarder::{
    Counts, Edit, Editor, Forwarder, INPUT, Job, OUTPUT, Replayer, Tape, VHOST_SOCKETS,
};
use super::{Program, Subject, appctl, ovs};
use crate::dpdk::{self, HugePages};
use crate::trial::Trial;

/// The peer.
pub const SUBJECT: Subject = Subject {
    programs: &[Program { name: DAEMON, package: "openvswitch-switch-dpdk" }],
    replay: Some(replay),
    vhost: Some(vhost),
    ..Subject::peer("ovs-dpdk", "ovs-vsctl --version")
};

const DAEMON: &str = "/usr/lib/openvswitch-switch-dpdk/ovs-vswitchd-dpdk";
const CONTROL_SOCKET: &str = "vswitchd.ctl";

/// Beyond the size of the exact-match cache, the signature-match cache does better alone.
const EXACT_MATCH_ENTRIES: usize = 8192;

/// The pool that ports share has 262,144 buffers, and a replayed frame keeps one for good.
const SHARED_POOL_FRAMES: usize = 240_000;
const SHARED_POOL_MIB: usize = 1280;
const USUAL_MTU: usize = 1500;
const ETHERNET_HEADER: usize = 14;

struct OvsDpdk {
    host: Host,
    daemon: Process,
    _pages: HugePages,
}

impl OvsDpdk {
    fn start(host: &Host, job: &Job, memory_mib: usize, own_pools: bool) -> Result<Self> {
        let pages = HugePages::reserve(memory_mib)?;
        dpdk::confine(host)?;
        let many_flows = job.flows > EXACT_MATCH_ENTRIES;
        let settings = [
            "dpdk-init=true",
            "dpdk-extra='--no-pci --in-memory'",
            &format!("dpdk-lcore-mask={}", mask(&[job.spare_core])),
            &format!("pmd-cpu-mask={}", mask(&job.cores)),
            &format!("smc-enable={many_flows}"),
            &format!("emc-insert-inv-prob={}", if many_flows { 0 } else { 100 }),
            &format!("per-port-memory={own_pools}"),
            // Its cached flows must not age while it is paused.
            "max-idle=3600000",
        ];
        let daemon =
            ovs::start(host, &format!("{DAEMON} --unixctl=$PWD/{CONTROL_SOCKET}"), &settings)?;
        host.sh("ovs-ofctl del-flows br0")?;
        Ok(Self { host: host.clone(), daemon, _pages: pages })
    }

    fn ask(&self, command: &str, arguments: &[&str]) -> Result<String> {
        appctl::call(&self.host.dir().join(CONTROL_SOCKET), command, arguments)
    }

    fn add_port(&self, name: &str, number: u16, settings: &str) -> Result<()> {
        // A port that cannot be opened is only mentioned in the database.
        let error = self.host.sh(&format!(
            "ovs-vsctl add-port br0 {name} -- set Interface {name} ofport_request={number} {settings}
             ovs-vsctl get Interface {name} error"
        ))?;
        ensure!(error.trim() == "[]", "Open vSwitch cannot open the port {name}: {}", error.trim());
        Ok(())
    }
}

/// Cores as hexadecimal digits, of which there may be more than an integer holds.
fn mask(cores: &[usize]) -> String {
    let digit = |place| {
        cores.iter().filter(|&core| core / 4 == place).map(|core| 1 << (core % 4)).sum::<u8>()
    };
    let highest = cores.iter().max().map_or(0, |core| core / 4);
    (0..=highest).rev().map(|place| format!("{:x}", digit(place))).collect()
}

fn replay(trial: &Trial, host: &Host, job: &Job, tape: &Tape) -> Result<Box<dyn Replayer>> {
    let (frames, queues) = (&tape.frames, job.cores.len());
    let mtu = frames.iter().map(|it| it.len().saturating_sub(ETHERNET_HEADER)).max().unwrap_or(0);
    let (switch, mut input, mut output);
    if frames.len() <= SHARED_POOL_FRAMES && mtu <= USUAL_MTU {
        switch = OvsDpdk::start(host, job, SHARED_POOL_MIB, false)?;
        (input, output) = (format!("options:n_rxq={queues}"), String::new());
    } else {
        let pools = OwnPools { frames: frames.len(), mtu: mtu.max(OwnPools::LEAST_MTU) };
        switch = OvsDpdk::start(host, job, pools.memory_mib(tape.outputs.len()), true)?;
        output = format!("mtu_request={}", pools.mtu);
        input = format!("{output} {}", pools.queue_options(queues));
    }
    output += " type=dpdk options:dpdk-devargs=net_null";
    for &number in &tape.outputs {
        switch.add_port(
            &format!("{OUTPUT}{number}"),
            number,
            &format!("{output}{number},no-rx=1"),
        )?;
    }
    ovs::add_rules(host, &job.rules)?;
    input += " type=dpdk options:dpdk-devargs=net_pcap0,infinite_rx=1";
    for queue in 0..queues {
        let share = workload::capture(frames.iter().skip(queue).step_by(queues));
        input +=
            &format!(",rx_pcap={}", trial.lab.write(&format!("in{queue}.pcap"), share)?.display());
    }
    switch.add_port(INPUT, 1, &input)?;
    Ok(Box::new(switch))
}

/// A pool of buffers for each port, for a tape that the shared pool has too few or too small for.
struct OwnPools {
    frames: usize,
    mtu: usize,
}

impl OwnPools {
    const LEAST_MTU: usize = 576;
    const DESCRIPTORS: usize = 4096;

    /// A port's pool is sized for the queues that are asked for, though it gets one for each file.
    fn queue_options(&self, files: usize) -> String {
        let queues = self.frames.div_ceil(Self::DESCRIPTORS).max(files);
        format!("options:n_rxq={queues} options:n_rxq_desc={}", Self::DESCRIPTORS)
    }

    fn memory_mib(&self, outputs: usize) -> usize {
        const SPARE_BUFFERS: usize = 32_768;
        const BUFFER_OVERHEAD: usize = 1200;
        const OTHER_MIB: usize = 256;
        let buffers = self.frames + (1 + outputs) * SPARE_BUFFERS;
        OTHER_MIB + ((buffers * ((self.mtu + 256).next_multiple_of(1024) + BUFFER_OVERHEAD)) >> 20)
    }
}

fn vhost(_: &Trial, host: &Host, job: &Job) -> Result<Box<dyn Forwarder>> {
    let switch = OvsDpdk::start(host, job, SHARED_POOL_MIB, false)?;
    for (number, name) in (1..).zip(VHOST_SOCKETS) {
        switch.add_port(name, number, "type=dpdkvhostuser")?;
    }
    ovs::add_rules(host, &job.rules)?;
    Ok(Box::new(switch))
}

impl Forwarder for OvsDpdk {
    fn daemon(&self) -> &Process {
        &self.daemon
    }

    /// A pass of the revalidators that spanned a pause would seem slow, and they would answer by
    /// shrinking the flow cache. So the pause begins just after a pass.
    fn pause(&self) -> Result<()> {
        self.ask("revalidator/wait", &[])?;
        Ok(self.daemon.signal(Signal::SIGSTOP)?)
    }
}

impl Replayer for OvsDpdk {
    fn counts(&self) -> Result<Counts> {
        let listing = self.ask("dpctl/show", &["-s"])?;
        parse_counts(&listing).with_context(|| format!("dpctl/show gave no counters: {listing}"))
    }

    fn editor(&self) -> Result<Editor> {
        let host = self.host.clone();
        Ok(Box::new(move |edits| {
            let lines = edits.iter().map(|edit| match edit {
                Edit::Add(rule) => format!("add {rule}\n"),
                Edit::Delete(selector) => format!("delete_strict {selector}\n"),
            });
            let file = host.dir().join("edits");
            fs::write(&file, lines.collect::<String>()).context("cannot write the edits")?;
            ovs::add_rules(&host, &file)
        }))
    }
}

fn parse_counts(listing: &str) -> Option<Counts> {
    let count = |text: &str, label: &str| {
        text.split_once(label)?.1.split_whitespace().next()?.parse::<u64>().ok()
    };
    // A look-up is "lost" if it missed, and the flow could not be cached afterwards.
    let missed = count(listing, "missed:")? + count(listing, "lost:")?;
    let mut counts = Counts { missed, ..Counts::default() };
    for port in listing.split("\n  port ").skip(1) {
        let name = port.split_whitespace().nth(1)?;
        counts.add_port(name, count(port, "RX packets:")?, count(port, "TX packets:")?);
    }
    Some(counts)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counters_are_read_from_the_scenarios_own_ports() {
        let listing = "netdev@ovs-netdev:
  lookups: hit:890 missed:7 lost:3
  port 1: br0 (tap)\n    RX packets:5 errors:0\n    TX packets:5 errors:0
  port 2: out2 (dpdk: mtu=1500)\n    RX packets:0 errors:0\n    TX packets:868 errors:0
  port 3: in (dpdk: mtu=1500)\n    RX packets:900 errors:0\n    TX packets:0 errors:0";
        assert_eq!(parse_counts(listing), Some(Counts { received: 900, sent: 868, missed: 10 }));
    }

    #[test]
    fn a_mask_has_a_bit_for_each_core() {
        assert_eq!([mask(&[0]), mask(&[0, 1]), mask(&[3, 9])], ["1", "3", "208"]);
    }
}
