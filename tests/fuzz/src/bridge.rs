//! A bridge with ports of every VLAN mode.

use std::sync::Arc;

use vswitch_flow::{Bridge, FlowTable, MacTable, PortInfo, PortNo, Ports, VlanMode, parse_rules};

/// `eth1` and `eth2` are trunks, and `eth3` and `br0` are in VLAN 10.
pub fn ports() -> Ports {
    let port =
        |index, vlan| PortInfo { number: PortNo(index), name: format!("eth{index}"), vlan, index };
    Ports::new(vec![
        PortInfo { number: PortNo::LOCAL, name: "br0".into(), ..port(0, VlanMode::access(10)) },
        port(1, VlanMode::trunk(&[])),
        port(2, VlanMode::trunk(&[0, 10])),
        port(3, VlanMode::access(10)),
    ])
}

/// A bridge with those lines of `rules` that are rules.
pub fn with_rules(rules: &str) -> Bridge {
    let (ports, mut table) = (Arc::new(ports()), FlowTable::default());
    for (rule, id) in parse_rules(rules, &ports).flatten().zip(1..) {
        table.insert(rule, id, 0);
    }
    Bridge { table, ports, macs: Arc::new(MacTable::new(64, 300)), version: 1 }
}
