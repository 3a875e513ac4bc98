//! What leaves each benchmark's workload is, byte for byte, what the plain pipeline gives.
//!
//! The plain pipeline is `trace`: one frame at a time through the tables, with no cache and no batch.

use std::collections::HashSet;
use std::sync::Arc;

use vswitch_flow::{
    Bridge, Datapath, FlowTable, MacTable, PortInfo, PortNo, Ports, Probe, Sink, VlanMode,
    parse_rules, trace,
};
use vswitch_lab::workload::{self, Flows, IMIX};
use vswitch_lab::{Lab, Result, Switch, Wire};
use vswitch_packet::{BATCH, DropReason, Frame, Pool};

fn workloads() -> [(String, Vec<Vec<u8>>); 5] {
    [
        (workload::wire(), Flows::Destinations(1).frames(&[64])),
        (workload::gateway(), Flows::Destinations(65_000).frames(&[64])),
        (workload::gateway(), Flows::Conversations(10_000).frames(IMIX)),
        (workload::acl(10_000), Flows::Destinations(65_000).frames(&[64])),
        (workload::allow_lists(), Flows::Listed(10_000).frames(&[64])),
    ]
}

fn bridge(rules: &str) -> Bridge {
    let port = |index| PortInfo {
        number: PortNo(index),
        name: format!("p{index}"),
        vlan: VlanMode::default(),
        index,
    };
    let (ports, mut table) = (Arc::new(Ports::new(vec![port(1), port(2)])), FlowTable::default());
    for (version, rule) in (1..).zip(parse_rules(rules, &ports)) {
        table.insert(rule.unwrap(), version, 0);
    }
    Bridge { table, ports, macs: Arc::new(MacTable::new(16, 300)), version: 0 }
}

/// Every frame of a workload leaves once, by port 2.
fn plainly(bridge: &Bridge, frame: &[u8]) -> Vec<u8> {
    let outputs = trace(bridge, &Probe::new(PortNo(1), Frame::new(frame)), 0).outputs;
    assert_eq!(outputs.iter().map(|it| it.index).collect::<Vec<_>>(), [2]);
    outputs[0].frame.to_vec()
}

struct PortTwo(Vec<Vec<u8>>);

impl Sink for PortTwo {
    fn output(&mut self, index: u32, frame: Frame) {
        assert_eq!(index, 2);
        self.0.push(frame.to_vec());
    }

    fn dropped(&mut self, reason: DropReason) {
        panic!("a frame was dropped: {reason}");
    }
}

#[test]
fn the_fast_path_gives_every_frame_in_order_with_a_cold_cache_and_a_warm_one() {
    for (rules, frames) in workloads() {
        let (bridge, mut datapath, pool) =
            (bridge(&rules), Datapath::default(), &mut Pool::default());
        let expected: Vec<_> = frames.iter().map(|frame| plainly(&bridge, frame)).collect();
        for batch_len in [BATCH, BATCH, 7] {
            let mut sent = PortTwo(Vec::new());
            for batch in frames.chunks(batch_len) {
                let mut batch = batch.iter().map(|frame| pool.fill(frame)).collect();
                datapath.process(&bridge, PortNo(1), &mut batch, 0, pool, &mut sent);
            }
            assert!(sent.0 == expected);
        }
        assert!(datapath.stats().hits >= 2 * frames.len() as u64);
    }
}

#[test]
fn the_daemon_puts_the_same_bytes_on_a_wire() -> Result<()> {
    let lab = Lab::new()?;
    let [host, far] = lab.hosts(["host", "far"])?;
    host.cable("p2", &far, "eth0")?;
    let switch = Switch::start(&host)?;
    switch.configure("bridge add br0 --fail-mode secure \n port add br0 p2 --number 2")?;
    for (rules, frames) in workloads() {
        let (bridge, frames) = (bridge(&rules), &frames[..1024]);
        let mut unseen: HashSet<_> = frames.iter().map(|frame| plainly(&bridge, frame)).collect();
        let expected = unseen.clone();
        lab.write("rules", rules)?;
        lab.write("frames.pcap", workload::capture(frames))?;
        let wire = Wire::open(&far, "eth0")?;
        switch.configure(
            "flow replace br0 rules
             port add br0 p1 --type replay --path frames.pcap --number 1",
        )?;
        // The wire's socket overflows, so it takes several loops of the file to see each frame.
        wire.expect(|frame| {
            let is_ipv4 = frame[12..14] == [8, 0];
            assert!(!is_ipv4 || expected.contains(frame), "{frame:02x?}");
            unseen.remove(frame);
            unseen.is_empty()
        })?;
        switch.cli("port del br0 p1")?;
    }
    Ok(())
}
