//! The daemon's state and counters.

use std::io;

use vswitch_api::daemon::{CountersReport, StatusReport, WorkerLoad};

use super::{fields, joined, network, or_dash, table};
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

fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}

pub fn workers(out: Out<'_>, all: &[WorkerLoad]) -> io::Result<()> {
    let rounded = |figure: Option<f64>| or_dash(figure.map(|figure| format!("{figure:.1}")));
    let headings = [
        "WORKER",
        "CORE",
        "NODE",
        "BUSY",
        "FRAMES/S",
        "CYCLES/FRAME",
        "BATCH",
        "CACHE-HITS",
        "ENTRIES",
    ];
    table(out, headings, all.iter().enumerate(), |(index, it)| {
        [
            index.to_string(),
            or_dash(it.core),
            or_dash(it.numa_node),
            percent(it.busy),
            format!("{:.0}", it.frames_per_second),
            rounded(it.cycles_per_frame),
            rounded(it.mean_batch),
            or_dash(it.cache_hit_rate.map(percent)),
            it.cache_entries.to_string(),
        ]
    })?;
    writeln!(out)?;
    let queues = all.iter().enumerate();
    let queues = queues.flat_map(|(index, it)| it.queues.iter().map(move |queue| (index, queue)));
    let headings = ["WORKER", "PORT", "QUEUE", "BUSY", "FRAMES/S", "PINNED", "MOVES"];
    table(out, headings, queues, |(index, it)| {
        [
            index.to_string(),
            it.port.clone(),
            it.queue.to_string(),
            percent(it.busy),
            format!("{:.0}", it.frames_per_second),
            if it.pinned { "yes" } else { "no" }.to_owned(),
            it.moves.to_string(),
        ]
    })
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
