//! Bridges, stations and ports.

use std::io;

use vswitch_api::bridge::{BridgeReport, Station};
use vswitch_api::port::{PortReport, PortType};

use super::{fields, joined, or_dash, table, word};
use crate::session::Out;

pub fn bridges(out: Out<'_>, all: &[BridgeReport]) -> io::Result<()> {
    table(out, ["BRIDGE", "DATAPATH-ID", "FAIL-MODE", "RULES", "PORTS"], all, |it| {
        [
            it.name.clone(),
            it.datapath_id.clone(),
            word(it.fail_mode),
            it.rules.to_string(),
            joined(&it.ports),
        ]
    })
}

pub fn stations(out: Out<'_>, all: &[Station]) -> io::Result<()> {
    table(out, ["MAC", "VLAN", "PORT", "AGE"], all, |it| {
        [it.mac.clone(), it.vlan.to_string(), it.port.clone(), format!("{} s", it.age_seconds)]
    })
}

fn number(port: &PortReport) -> String {
    if port.kind == PortType::Internal { "LOCAL".to_owned() } else { port.number.to_string() }
}

pub fn ports(out: Out<'_>, all: &[PortReport]) -> io::Result<()> {
    let headings = ["BRIDGE", "PORT", "NUMBER", "TYPE", "STATE", "TAG", "RX", "TX", "DROPPED"];
    table(out, headings, all, |it| {
        [
            it.bridge.clone(),
            it.name.clone(),
            number(it),
            word(it.kind),
            word(it.state),
            or_dash(it.tag),
            it.rx_packets.to_string(),
            it.tx_packets.to_string(),
            (it.rx_dropped + it.tx_dropped).to_string(),
        ]
    })
}

pub fn port(out: Out<'_>, it: &PortReport) -> io::Result<()> {
    let traffic =
        |packets, bytes, dropped| format!("{packets} packets, {bytes} bytes, {dropped} dropped");
    let identity = [
        ("port", format!("{} of {}", it.name, it.bridge)),
        ("number", number(it)),
        ("type", word(it.kind)),
    ];
    // What a device does says more than what it was asked to do.
    let options = it.options.iter().filter(|(name, _)| !it.details.contains_key(*name));
    let options = options.chain(&it.details).map(|(name, value)| (name.as_str(), value.clone()));
    let rest = [
        ("state", word(it.state)),
        ("error", it.error.clone().unwrap_or_default()),
        ("tag", joined(it.tag.as_slice())),
        ("trunks", joined(&it.trunks)),
        ("pin", joined(&it.pin)),
        ("mac", joined(it.mac.as_slice())),
        ("mtu", joined(it.mtu.as_slice())),
        ("offloads", if it.offloads { "on" } else { "off" }.to_owned()),
        ("rx", traffic(it.rx_packets, it.rx_bytes, it.rx_dropped)),
        ("tx", traffic(it.tx_packets, it.tx_bytes, it.tx_dropped)),
    ];
    fields(out, identity.into_iter().chain(options).chain(rest))
}
