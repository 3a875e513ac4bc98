//! Bridges, with their stations, ports and rules.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use serde::{Serialize, Serializer};
use vswitch_api::Error;
use vswitch_api::bridge::{BridgeReport, Station};
use vswitch_api::flow::{FlowList, RuleReport};
use vswitch_api::port::PortReport;
use vswitch_api::rpc::{Outcome, success};
use vswitch_flow::{PortNo, Rule, Selector};
use vswitch_workers::PortCounters;

use crate::Daemon;
use crate::config::Bridge;
use crate::devices::LivePort;
use crate::edit::syntax_error;

pub fn rule(rule: &Rule, now_ms: u64) -> RuleReport {
    RuleReport {
        rule: rule.to_string(),
        table: rule.table(),
        priority: rule.priority(),
        cookie: rule.cookie(),
        packets: rule.packets(),
        bytes: rule.bytes(),
        age_seconds: now_ms.saturating_sub(rule.added_ms()) / 1000,
    }
}

/// Rules that are reported one at a time, since there may be millions.
struct Listing(Vec<Arc<Rule>>, u64);

impl Serialize for Listing {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_seq(self.0.iter().map(|each| rule(each, self.1)))
    }
}

impl Daemon {
    pub(crate) fn bridges(&self) -> Vec<BridgeReport> {
        let report = |(name, bridge): (&String, &Arc<Bridge>)| BridgeReport {
            name: name.clone(),
            datapath_id: format!("{:016x}", bridge.settings.datapath_id),
            fail_mode: bridge.settings.fail_mode,
            ports: bridge.flow.ports.iter().map(|port| port.name.clone()).collect(),
            rules: bridge.flow.table.len(),
            mac_ageing: bridge.settings.mac_ageing,
            mac_table_size: bridge.settings.mac_table_size,
        };
        self.config.bridges.iter().map(report).collect()
    }

    pub(crate) fn stations(&self, bridge: &str) -> Result<Vec<Station>, Error> {
        let flow = &self.config.bridge(bridge)?.flow;
        let stations = flow.macs.entries(self.clock.seconds()).into_iter().filter_map(|entry| {
            let port = flow.ports.get(PortNo(entry.value as u32))?.name.clone();
            Some(Station {
                mac: entry.mac.to_string(),
                vlan: entry.segment,
                port,
                age_seconds: entry.age_secs,
            })
        });
        Ok(stations.collect())
    }

    pub(crate) fn port(&mut self, bridge: &str, name: &str) -> Result<PortReport, Error> {
        self.devices.count_overflows();
        let port = self.devices.get(self.config.bridge(bridge)?.port(name)?.id);
        port.map(|port| self.port_report(port)).ok_or_else(|| Error::missing("port", name, []))
    }

    pub(crate) fn ports(&mut self, bridge: Option<&str>) -> Result<Vec<PortReport>, Error> {
        bridge.map(|name| self.config.bridge(name)).transpose()?;
        self.devices.count_overflows();
        let chosen =
            self.devices.iter().filter(|port| bridge.is_none_or(|name| name == port.bridge));
        let mut reports: Vec<_> = chosen.map(|port| self.port_report(port)).collect();
        reports.sort_by(|a, b| (&a.bridge, a.number).cmp(&(&b.bridge, b.number)));
        Ok(reports)
    }

    fn port_report(&self, port: &LivePort) -> PortReport {
        let sum = |counter: fn(&PortCounters) -> &AtomicU64| {
            port.counters.iter().map(|each| counter(each).load(Ordering::Relaxed)).sum::<u64>()
        };
        let (config, interface) = (&port.config, port.interface.as_ref());
        let details = port.device().map(|device| device.condition().details).unwrap_or_default();
        PortReport {
            bridge: port.bridge.clone(),
            name: port.name.clone(),
            number: config.short_number(),
            kind: config.kind.port_type(),
            options: config.kind.options(),
            details: details.into_iter().map(|(name, value)| (name.to_owned(), value)).collect(),
            pin: config.pins.pairs(),
            state: port.state.unwrap_or_default(),
            error: port.error.as_ref().map(Error::to_string),
            tag: config.tag,
            trunks: config.trunks.clone(),
            offloads: self.devices.uses_offloads(port),
            mac: interface.and_then(|interface| interface.mac).map(|mac| mac.to_string()),
            mtu: interface
                .map(|interface| interface.mtu)
                .or(config.mtu.filter(|_| !config.kind.has_interface())),
            rx_packets: sum(|it| &it.rx_packets),
            rx_bytes: sum(|it| &it.rx_bytes),
            rx_dropped: sum(|it| &it.rx_dropped) + port.overflows,
            tx_packets: sum(|it| &it.tx_packets),
            tx_bytes: sum(|it| &it.tx_bytes),
            tx_dropped: sum(|it| &it.tx_dropped),
        }
    }

    pub(crate) fn rules(&self, request: &FlowList) -> Outcome {
        let flow = &self.config.bridge(&request.bridge)?.flow;
        let selector =
            Selector::parse(request.selector.as_deref().unwrap_or(""), &flow.ports, false);
        self.crew.sync();
        success(Listing(flow.table.select(&selector.map_err(syntax_error)?), self.clock.ms()))
    }
}
