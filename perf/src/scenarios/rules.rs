//! Loading many rules into a new switch, by its own command line.
//!
//! vswitch has them on disk when its command returns; Open vSwitch keeps them only in memory.

use std::net::Ipv4Addr;

use anyhow::{Result, ensure};

use super::Scenario;
use crate::metric::Metric;
use crate::metric::Target::{Absolute, TimesBestPeer};
use crate::subjects::{LoadRules, Loaded, Subject};
use crate::trial::{Procedure, Sample, Trial};

const RULES: u32 = 100_000;

const TIME: Metric = Metric::cost("time", "time", "s").guarded().aiming(TimesBestPeer(1.0));
const MEMORY: Metric =
    Metric::cost("memory", "resident memory", "MiB").guarded().aiming(TimesBestPeer(1.0));
const PEAK: Metric = Metric::cost("peak_memory", "peak memory", "MiB");
const TENFOLD_TIME: Metric = Metric::cost("tenfold_time", "time for 1,000,000", "s");
const TENFOLD_MEMORY: Metric = Metric::cost("tenfold_memory", "memory for 1,000,000", "MiB");
const TIME_GROWTH: Metric =
    Metric::cost("time_growth", "time for 10× the rules", "times").aiming(Absolute(12.0));
const MEMORY_GROWTH: Metric =
    Metric::cost("memory_growth", "memory for 10× the rules", "times").aiming(Absolute(12.0));

/// The scenario.
pub const SCENARIO: Scenario = Scenario {
    name: "rules",
    about: "Loading 100,000 rules",
    seconds: None,
    tools: &[],
    metrics: &[TIME, MEMORY, PEAK, TENFOLD_TIME, TENFOLD_MEMORY, TIME_GROWTH, MEMORY_GROWTH],
    procedure,
};

fn procedure(subject: &Subject) -> Option<Procedure> {
    let (load_rules, role) = (subject.load_rules?, subject.role);
    Some(Box::new(move |trial| {
        let base = load(trial, load_rules, RULES)?;
        let sample = Sample::default()
            .with(TIME, base.time.as_secs_f64())
            .with(MEMORY, base.resident_mib)
            .with(PEAK, base.peak_mib);
        if !role.is_vswitch() {
            return Ok(sample);
        }
        let tenfold = load(trial, load_rules, 10 * RULES)?;
        Ok(sample
            .with(TENFOLD_TIME, tenfold.time.as_secs_f64())
            .with(TENFOLD_MEMORY, tenfold.resident_mib)
            .with(TIME_GROWTH, tenfold.time.div_duration_f64(base.time))
            .with(MEMORY_GROWTH, tenfold.resident_mib / base.resident_mib))
    }))
}

fn load(trial: &Trial, load_rules: LoadRules, count: u32) -> Result<Loaded> {
    let file = trial.lab.write("rules", (0..count).map(rule).collect::<String>())?;
    let loaded = load_rules(trial, &trial.lab.host(&format!("s{count}"))?, &file)?;
    ensure!(loaded.rules >= count as usize, "it holds {} of {count} rules", loaded.rules);
    Ok(loaded)
}

fn rule(number: u32) -> String {
    let server = Ipv4Addr::from_bits((10 << 24) + number);
    format!("priority=100,tcp,nw_dst={server},tp_dst=80,actions=output:1\n")
}
