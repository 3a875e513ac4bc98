//! One TCP stream by iperf3, what it costs, and then the round trip of the idle path.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;
use vswitch_lab::{Host, PATIENCE, Ping, Process, quote};

use crate::machine;
use crate::metric::Metric;
use crate::subjects::Program;
use crate::trial::{Sample, Trial};

/// What the receiver got, after the warm-up.
pub const THROUGHPUT: Metric = Metric::gain("throughput", "throughput", "Gbit/s").guarded();
/// The median of one trial's pings, at 500 a second.
pub const ROUND_TRIP: Metric = Metric::cost("round_trip", "round trip", "µs");
/// The same for pings that are so far apart that a daemon which polls has gone to sleep.
pub const WAKING: Metric = Metric::cost("round_trip_waking", "round trip from sleep", "µs");
/// The subject's own processes, at both ends of a tunnel.
pub const DAEMON_CPU: Metric = Metric::cost("daemon_cpu", "CPU of the daemons", "s/GB");
/// Everything: the kernel's threads, iperf3 and any link emulator too.
pub const MACHINE_CPU: Metric = Metric::cost("machine_cpu", "CPU of the machine", "s/GB");

/// The programs that [`measure`] runs.
pub const TOOLS: &[Program] = &[
    Program { name: "iperf3", package: "iperf3" },
    Program { name: "ping", package: "iputils-ping" },
];

const PINGS: Ping =
    Ping { count: 500, interval: Duration::from_millis(2), payload: 56, whole: false };

const RARE_PINGS: Ping = Ping { count: 50, interval: Duration::from_millis(20), ..PINGS };

/// Where a stream runs.
pub struct Course<'a> {
    /// The sending host.
    pub from: &'a Host,
    /// The receiving host.
    pub to: &'a Host,
    /// The receiver's address.
    pub address: &'a str,
    /// The subject's processes.
    pub daemons: Vec<Process>,
    /// Seconds at the start that do not count towards throughput.
    pub warm_up: u64,
}

/// Measures every metric; a subject with no daemons has no [`DAEMON_CPU`].
pub fn measure(trial: &Trial, course: &Course) -> Result<Sample> {
    let Course { from, address, daemons, .. } = course;
    start_server(course)?;

    let before = (cpu_time(daemons)?, machine::busy_time()?);
    let stream = Stream::parse(&run_client(trial, course)?)?;
    let (own, all) = (cpu_time(daemons)? - before.0, machine::busy_time()? - before.1);

    let waking = median_micros(&mut RARE_PINGS.send(from, address)?)?;
    let mut round_trips = PINGS.send(from, address)?;
    let median = median_micros(&mut round_trips)?;

    let sample = Sample { round_trips, congestion: stream.congestion, ..Sample::default() }
        .with(THROUGHPUT, stream.gigabits_per_second)
        .with(ROUND_TRIP, median)
        .with(WAKING, waking)
        .with(MACHINE_CPU, all.as_secs_f64() / stream.gigabytes);
    if daemons.is_empty() {
        return Ok(sample);
    }
    Ok(sample.with(DAEMON_CPU, own.as_secs_f64() / stream.gigabytes))
}

/// Measures only the [`THROUGHPUT`], and names the congestion control that it had.
pub fn throughput(trial: &Trial, course: &Course) -> Result<(f64, Option<String>)> {
    start_server(course)?;
    let stream = Stream::parse(&run_client(trial, course)?)?;
    Ok((stream.gigabits_per_second, stream.congestion))
}

fn start_server(Course { from, to, address, .. }: &Course) -> Result<()> {
    from.reach(address)?;
    to.start(&format!("iperf3 --server --one-off --forceflush --bind {address}"))?
        .until_logged("listening")?;
    Ok(())
}

fn median_micros(times: &mut [Duration]) -> Result<f64> {
    times.sort();
    Ok(times.get(times.len() / 2).context("no ping was answered")?.as_secs_f64() * 1e6)
}

fn cpu_time(daemons: &[Process]) -> vswitch_lab::Result<Duration> {
    daemons.iter().map(Process::cpu_time).sum()
}

fn run_client(trial: &Trial, Course { from, address, warm_up, .. }: &Course) -> Result<String> {
    let seconds = trial.length.as_secs();
    let congestion = trial.congestion.map(|name| format!("--congestion {}", quote(name)));
    let script = format!(
        "exec iperf3 --json --client {address} --connect-timeout 5000 --omit {warm_up} \
         --time {seconds} {}",
        congestion.unwrap_or_default()
    );
    // The report names a failure better than the exit status does.
    Ok(from.attempt_within(trial.length + PATIENCE, &script)?.stdout)
}

#[derive(Debug, PartialEq)]
struct Stream {
    gigabits_per_second: f64,
    /// All that was sent, the warm-up included, since processor time includes that too.
    gigabytes: f64,
    congestion: Option<String>,
}

impl Stream {
    fn parse(report: &str) -> Result<Self> {
        let report: Value = serde_json::from_str(report).context("iperf3 printed no report")?;
        if let Some(error) = report["error"].as_str() {
            bail!("iperf3: {error}");
        }
        let intervals = report["intervals"].as_array().into_iter().flatten();
        let bytes: f64 = intervals.filter_map(|interval| interval["sum"]["bytes"].as_f64()).sum();
        let end = &report["end"];
        let bits_per_second = end["sum_received"]["bits_per_second"].as_f64().unwrap_or_default();
        ensure!(bytes > 0.0 && bits_per_second > 0.0, "the stream connected but carried nothing");
        let congestion = end["sender_tcp_congestion"].as_str().map(str::to_owned);
        Ok(Self { gigabits_per_second: bits_per_second / 1e9, gigabytes: bytes / 1e9, congestion })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_is_the_receivers_and_the_bytes_include_the_warm_up() {
        let report = r#"{
            "intervals": [{"sum": {"bytes": 5e8, "omitted": true}}, {"sum": {"bytes": 1e9}}],
            "end": {
                "sum_sent": {"bits_per_second": 8e9},
                "sum_received": {"bits_per_second": 7e9},
                "sender_tcp_congestion": "cubic"
            }
        }"#;
        let expected =
            Stream { gigabits_per_second: 7.0, gigabytes: 1.5, congestion: Some("cubic".into()) };
        assert_eq!(Stream::parse(report).unwrap(), expected);
    }

    #[test]
    fn a_failed_or_empty_stream_is_no_measurement() {
        let failure = Stream::parse(r#"{"error": "unable to connect"}"#).unwrap_err();
        assert_eq!(failure.to_string(), "iperf3: unable to connect");
        assert!(Stream::parse(r#"{"intervals": [], "end": {}}"#).is_err());
    }
}
