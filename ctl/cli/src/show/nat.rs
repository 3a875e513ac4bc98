//! What a node has found out about its NAT.

use std::io;

use vswitch_api::nat::{NatReport, NatSettings};

use super::{fields, joined, or_dash, plain, table, word};
use crate::session::Out;

pub fn settings(it: &NatSettings) -> String {
    let state = |is_on| if is_on { "on" } else { "off" };
    let relay = match it.relay_limit.filter(|_| it.relay) {
        Some(limit) => format!("up to {limit} B/s"),
        None => state(it.relay).to_owned(),
    };
    format!(
        "port mapping {}, birthday {}, relay {relay}",
        state(it.port_mapping),
        state(it.birthday)
    )
}

pub fn check(out: Out<'_>, it: &NatReport) -> io::Result<()> {
    let reachable = if it.reachable { "by anyone" } else { "only by those that it has called" };
    fields(
        out,
        [
            ("network", it.network.clone()),
            ("NAT", word(it.kind)),
            ("reachable", reachable.to_owned()),
            ("homes", joined(&it.homes)),
        ],
    )?;
    writeln!(out, "\n{}\n", it.meaning)?;
    table(out, ["ADDRESS", "SOURCE", "BY"], &it.addresses, |found| {
        [found.address.clone(), found.source.clone(), or_dash(found.by.as_ref())]
    })?;
    it.notes.iter().try_for_each(|note| writeln!(out, "note: {}", plain(note)))?;
    if it.peers.is_empty() {
        return writeln!(out, "\nNo link is relayed.");
    }
    it.peers.iter().try_for_each(|peer| {
        let state = peer
            .relay
            .as_ref()
            .map_or("has no link".to_owned(), |by| format!("is relayed by {by}"));
        let [first, why, remedy] =
            [&format!("{} {state}", peer.name), &peer.why, &peer.remedy].map(|it| plain(it));
        writeln!(out, "\n{first}.\n  why:    {why}\n  remedy: {remedy}")
    })
}
