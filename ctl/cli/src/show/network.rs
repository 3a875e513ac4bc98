//! Networks, their members, and the answers to probes.

use std::io;

use vswitch_api::network::{Departure, Echo, NetworkReport, Peer, RemoteHost, Standing};

use super::{fields, joined, milliseconds, or_dash, table, word};
use crate::session::{Out, remark};

fn role(standing: Standing, admin: bool) -> String {
    if admin && standing == Standing::Member { "admin".to_owned() } else { word(standing) }
}

pub fn summary(it: &NetworkReport) -> String {
    let NetworkReport { network, name, listen, members, links, .. } = it;
    let address = it.address.as_ref().map_or(String::new(), |address| format!(", {address}"));
    let role = role(it.standing, it.admin);
    format!("{network}: {role} {name}{address}, on {listen}; members: {members}, links: {links}")
}

pub fn entered(out: Out<'_>, it: &NetworkReport) -> io::Result<()> {
    if it.members > 1 && it.links == 0 {
        remark(&format!(
            "admitted, but not linked yet; `vswitch peer list {}` says why",
            it.network
        ));
    }
    it.warnings.iter().for_each(|warning| remark(warning));
    writeln!(out, "{}", summary(it))
}

pub fn left(out: Out<'_>, network: &str, departure: &Departure) -> io::Result<()> {
    if !departure.announced {
        remark("no member could be told; have an admin revoke this node");
    }
    match departure.bridge_kept {
        true => writeln!(out, "The bridge {network} stays, because it has other ports or rules."),
        false => Ok(()),
    }
}

pub fn networks(out: Out<'_>, all: &[NetworkReport]) -> io::Result<()> {
    for (index, it) in all.iter().enumerate() {
        let NetworkReport { successors, demand_up, demand_down, demand_idle, .. } = it;
        let long_links = it.long_links.map_or("log2(members)".to_owned(), |k| k.to_string());
        let refused =
            it.last_refusal.as_ref().map(|last| format!("{}; the last, {last}", it.refused));
        write!(out, "{}", if index > 0 { "\n" } else { "" })?;
        let own = [
            ("network", it.network.clone()),
            ("node", format!("{} ({}), {}", it.name, it.id, role(it.standing, it.admin))),
            ("address", joined(it.address.as_slice())),
            ("listen", it.listen.clone()),
            ("contacts", joined(&it.contacts)),
            ("members", format!("{}, linked with {}", it.members, it.links)),
            ("routing", word(it.routing)),
        ];
        let rest = [
            ("ring", format!("s = {successors}, k = {long_links}")),
            (
                "on demand",
                format!("from {demand_up} B/s, until {demand_idle} s below {demand_down} B/s"),
            ),
            ("flood rate", format!("{} a second", it.flood_rate)),
            ("lanes", (if it.lanes { "on" } else { "off" }).to_owned()),
            ("NAT", super::nat::settings(&it.nat)),
            ("STUN", joined(&it.nat.stun)),
            ("TURN", joined(&it.nat.turn)),
            ("refused", refused.unwrap_or_default()),
            ("malformed", it.malformed.to_string()),
        ];
        let warnings = it.warnings.iter().map(|warning| ("warning", warning.clone()));
        fields(
            out,
            own.into_iter().chain(super::routing::settings(it)).chain(rest).chain(warnings),
        )?;
    }
    Ok(())
}

pub fn peers(out: Out<'_>, all: &[Peer]) -> io::Result<()> {
    let headings =
        ["NAME", "ADDRESS", "ROLE", "LINK", "KIND", "VIA", "RTT", "LOSS", "TX-BYTES", "RX-BYTES"];
    table(out, headings, all, |it| {
        [
            it.name.clone(),
            or_dash(it.address.as_ref()),
            role(it.standing, it.admin),
            if it.lanes > 0 { format!("{}, {} lanes", it.link, it.lanes) } else { it.link.clone() },
            or_dash(it.kind.as_ref()),
            or_dash(it.relay.as_ref().or(it.remote.as_ref()).or(it.next_hop.as_ref())),
            milliseconds(it.rtt_ms),
            or_dash(it.loss.map(|loss| format!("{:.1}%", 100.0 * loss))),
            it.tx_bytes.to_string(),
            it.rx_bytes.to_string(),
        ]
    })?;
    let mut troubles = all.iter().filter_map(|it| Some((&it.name, it.error.as_ref()?)));
    troubles.try_for_each(|(name, error)| writeln!(out, "{name}: {}", super::plain(error)))
}

pub fn hosts(out: Out<'_>, all: &[RemoteHost]) -> io::Result<()> {
    table(out, ["MAC", "VLAN", "NODE", "PORT", "IP"], all, |it| {
        let ips = or_dash((!it.ips.is_empty()).then(|| joined(&it.ips)));
        [it.mac.clone(), it.vlan.to_string(), it.node.clone(), it.port.clone(), ips]
    })
}

pub fn echo(out: Out<'_>, Echo { outcome, node, hops, rtt_ms }: &Echo) -> io::Result<()> {
    match node.as_ref().zip(*hops) {
        Some((node, hops)) => {
            writeln!(out, "{node}: {outcome}, hops: {hops}, {}", milliseconds(*rtt_ms))
        }
        None => writeln!(out, "{outcome}"),
    }
}

pub fn path(out: Out<'_>, all: &[Echo]) -> io::Result<()> {
    table(out, ["HOP", "NODE", "RTT", "OUTCOME"], all, |it| {
        [or_dash(it.hops), or_dash(it.node.as_ref()), milliseconds(it.rtt_ms), it.outcome.clone()]
    })
}
