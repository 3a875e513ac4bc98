//! The daemon as a whole, and what needs an operator's attention.

use vswitch_api::daemon::{CountersReport, Drops, StatusReport, WorkerCounters, WorkerReport};
use vswitch_overlay::Standing;
use vswitch_packet::{DropCounts, DropReason};
use vswitch_workers::{Report, WorkerInfo};

use crate::clock::check_date;
use crate::devices::pins;
use crate::network::Node;
use crate::{Daemon, Engine, PollMode};

/// How long a call that would have looped is reported. Calls are repeated more often than this.
const LOOP_MEMORY_MS: u64 = 10_000;

fn worker(WorkerInfo { core, engine, obstacle, .. }: &WorkerInfo) -> WorkerReport {
    let engine = if *engine == Engine::Uring { "io_uring" } else { "epoll" };
    WorkerReport { core: *core, engine: engine.to_owned(), fallback: obstacle.clone() }
}

fn worker_counters(Report { cache, turns, .. }: &Report) -> WorkerCounters {
    WorkerCounters {
        cache_hits: cache.hits,
        cache_misses: cache.misses,
        cache_entries: cache.entries,
        turns: turns.len(),
        turn_p50_ns: turns.value_at_quantile(0.5),
        turn_p99_ns: turns.value_at_quantile(0.99),
    }
}

impl Daemon {
    pub(crate) fn status(&mut self) -> StatusReport {
        let drops = self.drops(&self.crew.report());
        let drops = drops.iter().filter(|(_, frames)| *frames > 0);
        StatusReport {
            ready: true,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            pid: std::process::id(),
            uptime_seconds: self.clock.seconds().into(),
            poll: match self.poll_mode {
                PollMode::Adaptive => "adaptive",
                PollMode::Busy => "busy",
                PollMode::Sleep => "sleep",
            }
            .to_owned(),
            offloads: self.binder.offloads,
            workers: self.crew.workers().iter().map(worker).collect(),
            bridges: self.config.bridges.keys().cloned().collect(),
            networks: self.networks(),
            drops: drops.map(|(reason, frames)| (reason.name().to_owned(), frames)).collect(),
            warnings: self.warnings(),
        }
    }

    pub(crate) fn counters(&mut self) -> CountersReport {
        let reports = self.crew.report();
        let counts = self.drops(&reports);
        let drops = DropReason::ALL.iter().map(|&reason| Drops {
            reason: reason.name().to_owned(),
            meaning: reason.meaning().to_owned(),
            frames: counts.get(reason),
        });
        CountersReport {
            workers: reports.iter().map(worker_counters).collect(),
            ports: self.ports(None).unwrap_or_default(),
            drops: drops.collect(),
        }
    }

    fn drops(&mut self, reports: &[Report]) -> DropCounts {
        let mut drops = DropCounts::default();
        reports.iter().for_each(|report| drops.merge(&report.drops));
        drops.add(DropReason::RxQueueFull, self.devices.count_overflows());
        drops
    }

    fn warnings(&self) -> Vec<String> {
        let obstacle = self.crew.workers().iter().find_map(|worker| worker.obstacle.as_ref());
        let fallback =
            obstacle.map(|why| format!("io_uring cannot be used, so workers use epoll: {why}"));
        let ports = self.devices.iter().filter_map(|port| {
            Some(format!("port {} of {}: {}", port.name, port.bridge, port.error.as_ref()?))
        });
        let networks = self.nodes.current().flat_map(|node| {
            self.troubles(node).into_iter().map(|trouble| format!("{}: {trouble}", node.name()))
        });
        let queueless = self.devices.iter().map(|it| pins::check_queues(it, &it.config.pins));
        let pins = pins::without_workers(&self.config, self.crew.workers())
            .chain(queueless.filter_map(|checked| Some(checked.err()?.to_string())));
        fallback.into_iter().chain(ports).chain(pins).chain(networks).collect()
    }

    fn troubles(&self, node: &Node) -> Vec<String> {
        let (now, overlay, mut troubles) = (self.clock.now(), &node.overlay, Vec::new());
        troubles.extend(node.sockets.as_ref().err().map(|error| format!("{error}; trying again")));
        troubles.extend(node.save_error.as_ref().map(|error| format!("{error}; trying again")));
        troubles.extend(super::pop::warnings(node));
        let since = overlay.roster().get(overlay.id()).map_or(0, |own| own.admission.since);
        if let Err(error) = check_date(now.wall, since) {
            troubles.push(format!("{error}; waiting for it to be set"));
        } else if let Err(error) = overlay.credentials().verify(now.wall) {
            troubles.push(format!("{error}; check this machine's clock"));
        }
        if overlay.is_cloned(now.ms) {
            let has_yielded = overlay.standing() == Standing::StoodDown;
            let outcome = if has_yielded { "this one stands down" } else { "that one stands down" };
            troubles.push(format!(
                "identity clash: another machine runs with a copy of this node's state folder, and \
                 {outcome}; on the copy, use `vswitch net leave` and join again"
            ));
        }
        if matches!(overlay.standing(), Standing::Revoked | Standing::Left) {
            let fate =
                if overlay.standing() == Standing::Left { "has left" } else { "has been revoked" };
            troubles.push(format!(
                "this node {fate}; use `vswitch net leave`, and a new token to return"
            ));
        }
        let looped = node.looped.as_ref().filter(|(then, _)| now.ms < then + LOOP_MEMORY_MS);
        troubles.extend(looped.map(|(_, why)| why.clone()));
        troubles.extend(super::nat::troubles(node));
        troubles.extend(super::routing::warnings(node, self.config.networks.len()));
        for clash in overlay.roster().clashes() {
            let (over, first, second) = (clash.over, clash.first, clash.second);
            troubles.push(format!(
                "the {over} is that of {first} and also of {second}, which came later"
            ));
        }
        for (port, segment) in self.devices.segments(node.name()) {
            troubles.extend(segment.standing_by_for().map(|senior| {
                let (port, senior) = (&port.name, node.name_of(senior));
                format!("{port} stands by, to prevent a loop: {senior} bridges the same LAN to the network")
            }));
        }
        troubles
    }
}
