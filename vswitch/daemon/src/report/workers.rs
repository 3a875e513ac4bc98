//! How hard the workers work.

use vswitch_api::daemon::{QueueLoad, WorkerLoad};
use vswitch_workers::Report;

use crate::Daemon;
use crate::devices::Placed;

/// The cycles that a core does in a nanosecond, as the kernel has it.
fn clock_rate(core: usize) -> Option<f64> {
    let read = |path: &str| std::fs::read_to_string(path).ok();
    let scaled = read(&format!("/sys/devices/system/cpu/cpu{core}/cpufreq/scaling_cur_freq"));
    scaled.and_then(|khz| Some(khz.trim().parse::<f64>().ok()? / 1e6)).or_else(|| {
        let cores = read("/proc/cpuinfo")?;
        let mhz = cores.lines().find_map(|line| line.strip_prefix("cpu MHz"))?;
        Some(mhz.trim_matches([' ', '\t', ':']).parse::<f64>().ok()? / 1e3)
    })
}

fn ratio(part: f64, whole: f64) -> Option<f64> {
    (whole > 0.0).then(|| part / whole)
}

impl Daemon {
    pub(crate) fn workers(&self) -> Vec<WorkerLoad> {
        self.crew.report().iter().map(|report| self.worker_load(report)).collect()
    }

    fn worker_load(&self, Report { worker, load, .. }: &Report) -> WorkerLoad {
        let info = &self.crew.workers()[*worker];
        let rate = |frames: u64| ratio(frames as f64, load.span.as_secs_f64()).unwrap_or(0.0);
        let queue = |placed: &Placed| {
            let (frames, busy) = placed.part_in(load);
            QueueLoad {
                port: placed.port.clone(),
                queue: placed.queue.number,
                pinned: placed.is_pinned,
                busy,
                frames_per_second: rate(frames),
                moves: placed.moves,
            }
        };
        let ns_per_frame = ratio(load.busy.as_nanos() as f64, load.frames as f64);
        let (hits, misses) = (load.cache.hits as f64, load.cache.misses as f64);
        WorkerLoad {
            core: info.core,
            numa_node: info.node,
            busy: load.share(load.busy),
            frames_per_second: rate(load.frames),
            ns_per_frame,
            cycles_per_frame: ns_per_frame
                .and_then(|ns| Some(ns * clock_rate(info.core.unwrap_or(0))?)),
            mean_batch: ratio(load.batched as f64, load.batches.iter().sum::<u64>() as f64),
            batches: load.batches.to_vec(),
            cache_hit_rate: ratio(hits, hits + misses),
            cache_entries: load.cache.entries,
            queues: self.placement.iter().filter(|it| it.worker == *worker).map(queue).collect(),
        }
    }
}
