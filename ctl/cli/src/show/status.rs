//! The daemon's state and counters.

use std::io;

use vswitch_api::daemon::{CountersReport, StatusReport};

use super::{fields, joined, network, table};
use crate::session::Out;

pub fn status(out: Out<'_>, it: &StatusReport) -> io::Result<()> {
    let daemon =
        format!("ready; version {}, process {}, up {} s", it.version, it.pid, it.uptime_seconds);
    let mut lines = vec![("daemon", daemon)];
    lines.extend(it.workers.iter().map(|worker| {
        let core = worker.core.map_or("not pinned".to_owned(), |core| format!("core {core}"));
        ("worker", format!("{core}, {}, {} polling", worker.engine, it.poll))
    }));
    lines.extend((!it.offloads).then(|| ("offloads", "off".to_owned())));
    lines.push(("bridges", joined(&it.bridges)));
    lines.extend(it.networks.iter().map(|it| ("network", network::summary(it))));
    lines.extend(it.drops.iter().map(|(reason, frames)| ("dropped", format!("{frames} {reason}"))));
    lines.extend(it.warnings.iter().map(|warning| ("warning", warning.clone())));
    fields(out, lines)
}

pub fn counters(out: Out<'_>, it: &CountersReport) -> io::Result<()> {
    let headings = ["WORKER", "CACHE-HITS", "MISSES", "ENTRIES", "TURNS", "P50-NS", "P99-NS"];
    table(out, headings, (0..).zip(&it.workers), |(index, it)| {
        let entries = it.cache_entries as u64;
        [index, it.cache_hits, it.cache_misses, entries, it.turns, it.turn_p50_ns, it.turn_p99_ns]
            .map(|number| number.to_string())
    })?;
    writeln!(out)?;
    super::bridge::ports(out, &it.ports)?;
    writeln!(out)?;
    let drops = it.drops.iter().filter(|drops| drops.frames > 0);
    table(out, ["DROPPED", "REASON", "MEANING"], drops, |it| {
        [it.frames.to_string(), it.reason.clone(), it.meaning.clone()]
    })
}
