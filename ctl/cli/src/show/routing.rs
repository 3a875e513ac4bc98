//! Routes, keys and leases.

use std::io;

use vswitch_api::keys::{KeyReceipt, LeaseReport};
use vswitch_api::network::NetworkReport;
use vswitch_api::routing::{Path, RouteReport, Routing};

use super::{or_dash, table, word};
use crate::session::{Out, remark};

/// The lines of `net list` for what all members share. A routing's own are shown if it is in use.
pub fn settings(it: &NetworkReport) -> [(&'static str, String); 7] {
    let shared = &it.shared;
    let if_used = |routing: Routing, text: String| {
        let is_used =
            it.routing == routing || shared.vni_routing.iter().any(|it| it.routing == routing);
        if is_used { text } else { String::new() }
    };
    let listed =
        |parts: Vec<Option<String>>| parts.into_iter().flatten().collect::<Vec<_>>().join(", ");
    let vnis = shared.vni_routing.iter().map(|it| Some(format!("{}={}", it.vni, word(it.routing))));
    let race = vec![
        Some(format!("α = {}, β = {}", shared.race_alpha, shared.race_beta)),
        shared.race_period.map(|ms| format!("every {ms} ms")),
        shared.race_relays.map(|relays| format!("{relays} relays")),
    ];
    let proximity = if shared.proximity { "on" } else { "off" };
    let links = vec![
        shared.link_rate.map(|rate| format!("{rate} B/s")),
        (shared.link_delay > 0).then(|| format!("{} ms added", shared.link_delay)),
    ];
    let caps = vec![
        shared.max_links.map(|cap| format!("{cap} links")),
        shared.max_networks.map(|cap| format!("{cap} networks")),
    ];
    let pool = shared.pool.as_ref().map(|pool| format!("{pool}, held for {} s", shared.lease_time));
    [
        ("VNI routing", listed(vnis.collect())),
        ("reflector", it.reflector.clone().unwrap_or_default()),
        ("race", if_used(Routing::Race, listed(race))),
        (
            "chord",
            if_used(
                Routing::Chord,
                format!("every {} ms, proximity {proximity}", shared.stabilize),
            ),
        ),
        ("pool", pool.unwrap_or_default()),
        ("each link", listed(links)),
        ("caps", listed(caps)),
    ]
}

pub fn path(path: Option<&Path>) -> String {
    match path {
        None => "none".to_owned(),
        Some(Path { via, .. }) if via.is_empty() => "direct".to_owned(),
        Some(Path { via, whole, .. }) => {
            format!("via {}{}", via.join(", "), if *whole { "" } else { ", ..." })
        }
    }
}

fn cost(path: Option<&Path>, unit: &str) -> String {
    or_dash(path.and_then(|path| path.cost).map(|cost| match unit {
        "links" => format!("{cost} link{}", if cost == 1.0 { "" } else { "s" }),
        "rank" => format!("rank {cost:.2}"),
        _ => format!("{cost:.2} {unit}"),
    }))
}

pub fn routes(out: Out<'_>, all: &[RouteReport]) -> io::Result<()> {
    let headings = ["MEMBER", "ROUTING", "PATH", "COST", "RUNNER-UP", "COST", "MOVED", "MOVES"];
    table(out, headings, all, |it| {
        let (first, second) = (it.path.as_ref(), it.runner_up.as_ref());
        [
            it.name.clone(),
            word(it.routing),
            path(first),
            cost(first, &it.unit),
            or_dash(second.map(|_| path(second))),
            cost(second, &it.unit),
            or_dash(it.moved_seconds_ago.map(|seconds| format!("{seconds:.0} s ago"))),
            it.moves.to_string(),
        ]
    })
}

pub fn owner(out: Out<'_>, KeyReceipt { key, owner, hops, .. }: &KeyReceipt) -> io::Result<()> {
    writeln!(out, "{key} belongs to {owner}, hops: {hops}")
}

pub fn delivery(out: Out<'_>, receipt: &KeyReceipt) -> io::Result<()> {
    if !receipt.heard {
        remark(&format!("no program on {} is listening, so the message is lost", receipt.owner));
    }
    owner(out, receipt)
}

/// One address a line and nothing else, for scripts.
pub fn addresses(out: Out<'_>, all: &[LeaseReport]) -> io::Result<()> {
    all.iter().try_for_each(|it| writeln!(out, "{}", or_dash(it.address.as_ref())))
}

pub fn leases(out: Out<'_>, all: &[LeaseReport]) -> io::Result<()> {
    table(out, ["CLIENT", "ADDRESS", "STATE"], all, |it| {
        let state = match (&it.address, it.confirmed) {
            (None, _) => "seeking",
            (_, true) => "confirmed",
            (_, false) => "unconfirmed",
        };
        [it.client.clone(), or_dash(it.address.as_ref()), state.to_owned()]
    })
}
