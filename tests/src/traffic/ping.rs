//! ICMP echo, through the system's `ping`.

use std::time::Duration;

use crate::Host;
use crate::error::{Error, Result};
use crate::wait::PATIENCE;

/// A train of echo requests. The default is five small ones.
#[derive(Clone, Copy, Debug)]
pub struct Ping {
    /// How many to send.
    pub count: u32,
    /// The time between them.
    pub interval: Duration,
    /// The bytes after the ICMP header: 1,472 fill an IPv4 packet of 1,500.
    pub payload: usize,
    /// Whether to forbid fragments, so that a request that does not fit gets no reply.
    pub whole: bool,
}

impl Default for Ping {
    fn default() -> Self {
        Self { count: 5, interval: Duration::from_millis(10), payload: 56, whole: false }
    }
}

impl Ping {
    /// Sends the requests, and returns the round trip of each that was answered.
    pub fn send(&self, from: &Host, address: &str) -> Result<Vec<Duration>> {
        let Self { count, interval, payload, whole } = *self;
        let (seconds, mode) = (interval.as_secs_f64(), if whole { "do" } else { "want" });
        // Status 1 only says that nothing came back.
        let script = format!(
            "ping -n -W1 -c{count} -i{seconds} -s{payload} -M{mode} {address} || [ $? = 1 ]"
        );
        // While a reply is outstanding, ping sends at most once in 10 ms.
        let limit = PATIENCE + interval.max(Duration::from_millis(10)) * count;
        let report = from.sh_within(limit, &script)?;
        if report.contains("wrong data byte") || report.contains("BAD CHECKSUM") {
            return Err(Error::Unexpected(format!("a reply from {address} was damaged")));
        }
        Ok(report.lines().filter_map(round_trip).collect())
    }
}

/// The time on a line that reports a first reply.
fn round_trip(line: &str) -> Option<Duration> {
    let milliseconds = line.split_once("time=")?.1.strip_suffix(" ms")?;
    Duration::try_from_secs_f64(milliseconds.parse::<f64>().ok()? / 1e3).ok()
}

impl Host {
    /// Waits until `address` answers a ping from this host.
    pub fn reach(&self, address: &str) -> Result<()> {
        self.until(&format!("ping -nq -c1 -W0.3 {address}")).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn duplicates_and_summaries_are_not_round_trips() {
        let reply = "64 bytes from 10.0.0.2: icmp_seq=1 ttl=64 time=0.250 ms";
        assert_eq!(round_trip(reply), Some(Duration::from_micros(250)));
        assert_eq!(round_trip(&format!("{reply} (DUP!)")), None);
        assert_eq!(round_trip("1 packets transmitted, 1 received, 0% packet loss, time 0ms"), None);
    }
}
