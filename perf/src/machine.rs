//! The machine that the figures come from.

use std::time::Duration;
use std::{fmt, fs, thread};

use anyhow::{Context, Result};
use serde::Serialize;

/// The unit of `/proc/stat`, which Linux fixes for user space.
const TICK: Duration = Duration::from_millis(10);

/// What a reader needs in order to judge or repeat a run.
#[derive(Debug, Default, Serialize)]
pub struct Machine {
    processor: String,
    cores: usize,
    memory_gib: f64,
    kernel: String,
    /// The load average of the minute before the run, which tells whether the machine was quiet.
    load_before: f64,
}

impl Machine {
    /// Describes this machine.
    pub fn describe() -> Result<Self> {
        let number = |text: &str| text.split_whitespace().next()?.parse::<f64>().ok();
        let memory_kib = field(&read("/proc/meminfo")?, "MemTotal").and_then(number);
        let cpuinfo = read("/proc/cpuinfo")?;
        Ok(Self {
            // Arm kernels give no model name.
            processor: field(&cpuinfo, "model name").unwrap_or(std::env::consts::ARCH).to_owned(),
            cores: thread::available_parallelism()?.get(),
            memory_gib: memory_kib.context("/proc/meminfo has no total")? / f64::from(1 << 20),
            kernel: read("/proc/sys/kernel/osrelease")?.trim().to_owned(),
            load_before: number(&read("/proc/loadavg")?).context("/proc/loadavg is empty")?,
        })
    }
}

impl fmt::Display for Machine {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { processor, cores, memory_gib, kernel, load_before } = self;
        write!(f, "{processor}, {cores} cores, {memory_gib:.0} GiB, Linux {kernel}")?;
        write!(f, ", load {load_before:.2} before the run")
    }
}

/// The time that all cores together have worked since boot.
pub fn busy_time() -> Result<Duration> {
    let stat = read("/proc/stat")?;
    let ticks: Vec<u64> = stat.split_whitespace().skip(1).map_while(|n| n.parse().ok()).collect();
    let [user, nice, system, _idle, _iowait, irq, softirq] =
        ticks.first_chunk().context("/proc/stat has no totals")?;
    Ok(TICK.mul_f64((user + nice + system + irq + softirq) as f64))
}

fn read(path: &str) -> Result<String> {
    fs::read_to_string(path).with_context(|| format!("cannot read {path}"))
}

fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    fields.find(|(key, _)| key.trim() == name).map(|(_, value)| value.trim())
}
