//! Tests that span the crate's modules, and the bench that they share.

mod forwarding;
mod model;
mod rewrites;
mod syntax;
mod tables;

use std::sync::Arc;

use proptest::test_runner::{Config, RngSeed};
use vswitch_packet::{DropReason, Frame, Pool};

use crate::*;

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// `eth1` and `eth2` are trunks, `eth3` and `eth4` are in VLAN 10, and `br0` is in VLAN 20. A
/// port's index is its number, and 0 for `br0`.
fn ports() -> Ports {
    let port = |number: u32, vlan| PortInfo {
        number: PortNo(number),
        name: format!("eth{number}"),
        vlan,
        index: number,
    };
    Ports::new(vec![
        PortInfo { number: PortNo::LOCAL, name: "br0".into(), ..port(0, VlanMode::access(20)) },
        port(1, VlanMode::trunk(&[])),
        port(2, VlanMode::trunk(&[0, 10])),
        port(3, VlanMode::access(10)),
        port(4, VlanMode::access(10)),
    ])
}

#[track_caller]
fn rule(text: &str) -> Rule {
    Rule::parse(text, &ports()).unwrap_or_else(|error| panic!("{text}: {error}"))
}

#[track_caller]
fn probe(text: &str) -> Probe {
    Probe::parse(text, &ports()).unwrap_or_else(|error| panic!("{text}: {error}"))
}

/// What came out of a datapath.
#[derive(Debug, Default, PartialEq)]
struct Fates {
    sent: Vec<(u32, Frame)>,
    dropped: Vec<DropReason>,
}

impl Sink for Fates {
    fn output(&mut self, index: u32, frame: Frame) {
        self.sent.push((index, frame));
    }

    fn dropped(&mut self, reason: DropReason) {
        self.dropped.push(reason);
    }
}

/// A bridge with one worker.
struct Bench {
    bridge: Bridge,
    datapath: Datapath,
    pool: Pool,
    now_ms: u64,
}

impl Bench {
    fn new(rules: &str) -> Bench {
        let (ports, macs) = (Arc::new(ports()), Arc::new(MacTable::new(1024, 300)));
        let bridge = Bridge { table: FlowTable::default(), ports, macs, version: 0 };
        let mut bench =
            Bench { bridge, datapath: Datapath::default(), pool: Pool::default(), now_ms: 0 };
        parse_rules(rules, &self::ports()).for_each(|rule| bench.add(rule.unwrap()));
        bench
    }

    fn add(&mut self, rule: Rule) {
        self.bridge.version += 1;
        self.bridge.table.insert(rule, self.bridge.version, self.now_ms);
    }

    fn send(&mut self, in_port: PortNo, frame: Frame) -> Fates {
        self.send_all(in_port, vec![frame])
    }

    fn send_all(&mut self, in_port: PortNo, mut frames: Vec<Frame>) -> Fates {
        let Bench { bridge, datapath, pool, now_ms } = self;
        let mut fates = Fates::default();
        datapath.process(bridge, in_port, &mut frames, *now_ms, pool, &mut fates);
        fates
    }

    /// The indexes of the ports that a frame of `flow` leaves by.
    fn route(&mut self, flow: &str) -> Result<Vec<u32>, DropReason> {
        let Probe { in_port, frame, .. } = probe(flow);
        match self.send(in_port, frame) {
            Fates { sent, dropped } if dropped.is_empty() => {
                Ok(sent.iter().map(|it| it.0).collect())
            }
            Fates { sent, dropped } => {
                assert_eq!((sent.len(), dropped.len()), (0, 1));
                Err(dropped[0])
            }
        }
    }

    fn select(&self, text: &str, strict: bool) -> Vec<Arc<Rule>> {
        self.bridge.table.select(&Selector::parse(text, &self.bridge.ports, strict).unwrap())
    }
}
