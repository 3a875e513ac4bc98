//! PoPs, policies and paths.

use std::io;

use vswitch_api::policy::{PathReport, Policies, PolicyReport};
use vswitch_api::pop::{Gateway, PopReport};

use super::{joined, milliseconds, or_dash, table, word};
use crate::session::{Out, remark};

fn gateway(Gateway { address, mac }: &Gateway) -> String {
    format!("{address}{}", if mac.is_some() { "" } else { " (silent)" })
}

pub fn pops(out: Out<'_>, all: &[PopReport]) -> io::Result<()> {
    table(out, ["NAME", "ADDRESSES", "SUBNETS", "UPLINK", "GATEWAYS"], all, |it| {
        let own = it.own.as_ref();
        [
            it.name.clone(),
            joined(&it.addresses),
            or_dash((!it.subnets.is_empty()).then(|| joined(&it.subnets))),
            or_dash(own.map(|own| format!("{} of {}", own.uplink, own.bridge))),
            or_dash(own.map(|own| joined(&own.gateways.iter().map(gateway).collect::<Vec<_>>()))),
        ]
    })
}

fn policy(it: &PolicyReport) -> [String; 10] {
    let end = |subnet: &str, port: Option<u16>| {
        port.map_or(subnet.to_owned(), |port| format!("{subnet} port {port}"))
    };
    let chosen = it.metric.map_or(String::new(), |metric| format!(" (auto, by {})", word(metric)));
    [
        it.id.clone(),
        end(&it.src, it.sport),
        end(&it.dst, it.dport),
        word(it.proto),
        it.priority.to_string(),
        joined(&it.path) + &chosen,
        it.flows.to_string(),
        it.packets.to_string(),
        it.unsteered_flows.to_string(),
        word(it.state) + &it.reason.as_ref().map_or(String::new(), |reason| format!(": {reason}")),
    ]
}

pub fn policies(out: Out<'_>, Policies { policies, silent }: &Policies) -> io::Result<()> {
    if !silent.is_empty() {
        remark(&format!(
            "these PoPs do not answer, so their policies are missing: {}",
            silent.join(", ")
        ));
    }
    let headings = [
        "ID",
        "SOURCE",
        "DESTINATION",
        "PROTO",
        "PRIORITY",
        "PATH",
        "FLOWS",
        "PACKETS",
        "UNSTEERED",
        "STATE",
    ];
    table(out, headings, policies, policy)
}

/// A path, and its delay, jitter, loss and throughput.
pub fn figures(it: &PathReport) -> [String; 5] {
    [
        joined(&it.path) + if it.ipv6 { " (IPv6)" } else { "" },
        milliseconds(it.delay_ms),
        milliseconds(it.jitter_ms),
        or_dash(it.loss.map(|loss| format!("{:.1}%", 100.0 * loss))),
        or_dash(it.throughput_mbps.map(|rate| format!("{rate:.1} Mbit/s"))),
    ]
}

pub fn paths(out: Out<'_>, all: &[PathReport]) -> io::Result<()> {
    table(out, ["PATH", "DELAY", "JITTER", "LOSS", "THROUGHPUT", "AGE", "EVERY"], all, |it| {
        let ([path, delay, jitter, loss, throughput], seconds) =
            (figures(it), |it: Option<u64>| or_dash(it.map(|it| format!("{it} s"))));
        [path, delay, jitter, loss, throughput, seconds(it.age_seconds), seconds(it.every)]
    })
}
