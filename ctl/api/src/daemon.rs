//! The daemon as a whole.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::Method;
use crate::network::NetworkReport;
use crate::port::PortReport;

/// The most steps in one batch.
pub const MAX_STEPS: usize = 1_000_000;

parameters! {
    /// Says whether the daemon is ready, how it runs, and what is wrong.
    pub struct Status {}

    /// Reads the counters of workers and ports, and the drops by reason.
    pub struct Counters {}

    /// Shows how hard each worker has worked in the last second, and on which queues.
    pub struct Workers {}

    /// Describes the control socket, as an OpenRPC document.
    pub struct Schema {}
}

/// Makes several changes, all of them or none. Each step sees those before it.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Batch {
    /// Calls that change bridges, ports, rules, `net.set` settings, overlay tables, PoPs or policies.
    pub steps: Vec<Step>,
}

/// One call within a batch.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Step {
    /// The method's name.
    pub method: String,
    /// Its parameters.
    #[schemars(with = "Option<serde_json::Map<String, serde_json::Value>>")]
    pub params: Option<Box<RawValue>>,
}

impl Step {
    /// The step that calls a method. It fails only for a path that is not UTF-8.
    pub fn new<M: Method>(parameters: &M) -> serde_json::Result<Step> {
        let params = Some(serde_json::value::to_raw_value(parameters)?);
        Ok(Step { method: M::NAME.to_owned(), params })
    }
}

reports! {
    /// The state of the daemon.
    pub struct StatusReport {
        /// Whether the stored configuration is in force. The socket answers only once it is.
        pub ready: bool,
        /// The release.
        pub version: String,
        /// The process.
        pub pid: u32,
        /// How long it has run.
        pub uptime_seconds: u64,
        /// `adaptive`, `busy` or `sleep`.
        pub poll: String,
        /// Whether offloads are used, on the ports that do not turn them off.
        pub offloads: bool,
        /// The workers.
        pub workers: Vec<WorkerReport>,
        /// The bridges' names.
        pub bridges: Vec<String>,
        /// The networks that it is in.
        pub networks: Vec<NetworkReport>,
        /// Frames dropped, for each reason that has any.
        pub drops: BTreeMap<String, u64>,
        /// Whatever needs an operator's attention.
        pub warnings: Vec<String>,
    }

    /// How one worker runs.
    pub struct WorkerReport {
        /// The core that it is pinned to.
        pub core: Option<usize>,
        /// `io_uring` or `epoll`.
        pub engine: String,
        /// Why it could not use io_uring.
        pub fallback: Option<String>,
    }

    /// What one worker did in its last period: a second, or longer if it slept.
    pub struct WorkerLoad {
        /// The core that it is pinned to.
        pub core: Option<usize>,
        /// That core's NUMA node.
        pub numa_node: Option<usize>,
        /// The share of its time that it spent on frames, from 0 to 1. Spinning is idle time, and
        /// time in which it waited for its core is left out.
        pub busy: f64,
        /// Frames that it took from queues and links.
        pub frames_per_second: f64,
        /// The busy time for each.
        pub ns_per_frame: Option<f64>,
        /// The same in cycles, at the clock rate that the kernel reports.
        pub cycles_per_frame: Option<f64>,
        /// The mean number of frames in a batch.
        pub mean_batch: Option<f64>,
        /// How many batches had 1 frame, 2, up to 4, 8, 16, 32, and more.
        pub batches: Vec<u64>,
        /// The share of frames that its flow caches served, from 0 to 1.
        pub cache_hit_rate: Option<f64>,
        /// Entries in its caches.
        pub cache_entries: usize,
        /// The receive queues that it reads now.
        pub queues: Vec<QueueLoad>,
    }

    /// A receive queue, and its part in its worker's last period.
    pub struct QueueLoad {
        /// Its port.
        pub port: String,
        /// Its number there.
        pub queue: usize,
        /// Whether the port's `pin` keeps it on this worker.
        pub pinned: bool,
        /// The share of the worker's time that it took, from 0 to 1.
        pub busy: f64,
        /// Its frames.
        pub frames_per_second: f64,
        /// How often it has changed workers.
        pub moves: u64,
    }

    /// Everything that is counted, since the daemon started.
    pub struct CountersReport {
        /// Each worker's work.
        pub workers: Vec<WorkerCounters>,
        /// Every port of every bridge.
        pub ports: Vec<PortReport>,
        /// Every reason for a drop.
        pub drops: Vec<Drops>,
    }

    /// What one worker has done.
    pub struct WorkerCounters {
        /// Frames that its flow caches served.
        pub cache_hits: u64,
        /// Frames that went through the tables.
        pub cache_misses: u64,
        /// Entries in its caches.
        pub cache_entries: usize,
        /// Turns of its loop in which there were frames.
        pub turns: u64,
        /// The median time of those, from having frames to having queued them, in nanoseconds.
        pub turn_p50_ns: u64,
        /// The 99th percentile.
        pub turn_p99_ns: u64,
    }

    /// The frames dropped for one reason.
    pub struct Drops {
        /// Its name.
        pub reason: String,
        /// What it means.
        pub meaning: String,
        /// How many.
        pub frames: u64,
    }
}
