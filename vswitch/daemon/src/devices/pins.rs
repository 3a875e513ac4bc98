//! Finds the pins that cannot be kept, for want of their core's worker or of their queue.

use vswitch_api::{Error, Kind};
use vswitch_workers::{Pins, WorkerInfo};

use super::LivePort;
use crate::config::{Config, PortKind};

/// What is wrong with each pin whose core has no worker.
pub fn without_workers(config: &Config, workers: &[WorkerInfo]) -> impl Iterator<Item = String> {
    let is_stray = move |core: usize| workers.iter().all(|worker| worker.core != Some(core));
    config.ports().flat_map(move |(_, name, port)| {
        port.pins.0.iter().filter(move |(_, core)| is_stray(**core)).map(move |(queue, core)| {
            format!("queue {queue} of {name} is pinned to core {core}, which has no worker")
        })
    })
}

/// Refuses such a pin in `new`, unless it was stored by a run with other cores.
pub fn check_cores(old: &Config, new: &Config, workers: &[WorkerInfo]) -> Result<(), Error> {
    let known: Vec<_> = without_workers(old, workers).collect();
    match without_workers(new, workers).find(|fault| !known.contains(fault)) {
        Some(fault) => Err(Kind::Invalid.because(format!("{fault}; see `vswitch workers`"))),
        None => Ok(()),
    }
}

/// Refuses a pin for a queue that the port cannot have, as far as that is known yet.
pub fn check_queues(port: &LivePort, pins: &Pins) -> Result<(), Error> {
    let count = match port.config.kind {
        // A guest brings its queues later.
        PortKind::Vhost { queues, .. } | PortKind::Xdp { queues: Some(queues), .. } => Some(queues),
        _ => port.device().map(|device| device.queues()),
    };
    match count.zip(pins.0.keys().last()).filter(|(count, queue)| *queue >= count) {
        Some((count, queue)) => Err(Kind::Invalid.because(format!(
            "queue {queue} of {} cannot be pinned: the port has {count}, numbered from 0",
            port.name
        ))),
        None => Ok(()),
    }
}
