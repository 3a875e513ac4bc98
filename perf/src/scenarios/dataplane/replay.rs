//! Frames from memory into a port that discards them: the switch alone, with no device's cost.
//!
//! ```text
//! capture ── 1 :switch: 2 ── null
//! ```

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use vswitch_lab::observe_for;
use vswitch_lab::workload::{self, Flows, IMIX};

use super::churn::{CHANGES, COMMITS, Churn};
use super::load::{ACL, GATEWAY, Load, WIRE};
use super::meter::{self, FORWARDED, Rates, SETTLING};
use crate::metric::Metric;
use crate::metric::Target::{Absolute, TimesBestPeer};
use crate::series::{Case, SHARE, Series, SetUp, Stand};
use crate::subjects::Subject;
use crate::subjects::forwarder::Replayer;
use crate::trial::Sample;

const RECEIVED: Metric = Metric::gain("received", "received", "Mpps").guarded();
const BITS: Metric = Metric::gain("bits", "forwarded", "Gbit/s");
const MISSED: Metric = Metric::gain("missed", "missed every cache", "%");
const MEMORY: Metric = Metric::cost("memory", "resident memory", "MiB");
const TAPE: Metric = Metric::cost("capture_memory", "of that, the capture", "MiB");

/// A vswitch worker caches up to 2²⁰ entries, and starts afresh after turning as many away. So a
/// loop of over 2²¹ flows never finds one again. Open vSwitch caches 200,000.
const UNCACHEABLE: Flows = Flows::Listed(2_500_000);

/// Two counters are not read at one instant, so they may differ a little with nothing lost.
const LEAST_FORWARDED: f64 = 0.98;

/// The three usual workloads.
pub const WORKLOADS: Series = Series {
    name: "replay",
    about: "64-byte frames from memory to a null port, on one core",
    seconds: 0.8,
    tools: &[],
    cases: &[
        Case::new("wire", WIRE, &[FORWARDED.aiming(TimesBestPeer(1.5))]),
        Case::new("gateway", GATEWAY, &[FORWARDED.aiming(TimesBestPeer(2.5))]),
        Case::new("acl", ACL, &[FORWARDED.aiming(TimesBestPeer(2.5))]),
    ],
    set_up,
};

/// What more flows cost.
pub const MANY_FLOWS: Series = Series {
    name: "many-flows",
    about: "Replay through the gateway, of 65,000 flows and of a million",
    cases: &[
        Case::new("gateway", GATEWAY, &[FORWARDED, MEMORY, TAPE]),
        Case::new(
            "gateway-1m",
            Load { flows: Flows::Conversations(1_000_000), ..GATEWAY },
            &[FORWARDED, SHARE.aiming(Absolute(0.7)), MEMORY, TAPE],
        )
        .beside("gateway"),
    ],
    ..WORKLOADS
};

/// What more rules cost.
pub const MANY_RULES: Series = Series {
    name: "many-rules",
    about: "Replay through an ACL of 10,000 rules and of 100,000",
    cases: &[
        Case::new("acl", ACL, &[FORWARDED, MEMORY]),
        Case::new(
            "acl-100k",
            Load { rules: || workload::acl(100_000), ..ACL },
            &[FORWARDED, SHARE.aiming(Absolute(0.7)), MEMORY],
        )
        .beside("acl"),
    ],
    ..WORKLOADS
};

/// What changing rules costs.
pub const RULE_CHANGES: Series = Series {
    name: "rule-changes",
    about: "Replay through the ACL, undisturbed and while 1,000 rules a second change",
    cases: &[
        Case::new("acl", ACL, &[FORWARDED]),
        Case::new(
            "acl-churn",
            Load { changes_per_second: 1000, ..ACL },
            &[FORWARDED, SHARE.aiming(Absolute(0.9)), CHANGES, COMMITS],
        )
        .beside("acl"),
    ],
    ..WORKLOADS
};

/// The slow path.
pub const MISS: Series = Series {
    name: "miss",
    about: "Replay of more flows than any cache holds, through rules that tell all of them apart",
    cases: &[Case::new(
        "miss",
        Load { rules: workload::allow_lists, flows: UNCACHEABLE, ..WIRE },
        &[FORWARDED.aiming(TimesBestPeer(1.0)), MISSED.aiming(Absolute(99.0)), MEMORY, TAPE],
    )],
    ..WORKLOADS
};

/// A second core.
pub const WORKERS: Series = Series {
    name: "workers",
    about: "Replay of the gateway's traffic on one worker and on two",
    cases: &[
        Case::new("one-worker", GATEWAY, &[FORWARDED]),
        Case::new(
            "two-workers",
            Load { workers: 2, ..GATEWAY },
            &[FORWARDED, SHARE.aiming(Absolute(1.8))],
        )
        .beside("one-worker"),
    ],
    ..WORKLOADS
};

/// Larger frames.
pub const SIZES: Series = Series {
    name: "sizes",
    about: "Replay over the wire's rules, with frames of 64 to 9,000 bytes and IMIX",
    seconds: 0.3,
    cases: &[
        sized("64", &[64]),
        sized("128", &[128]),
        sized("256", &[256]),
        sized("512", &[512]),
        sized("1024", &[1024]),
        sized("1518", &[1518]),
        sized("9000", &[9000]),
        sized("imix", IMIX),
    ],
    ..WORKLOADS
};

/// The user's files.
pub const OWN: Series = Series {
    name: "own",
    about: "Replay of the --capture file through the --rules, on one core",
    cases: &[Case::new(
        "own",
        Load { is_own: true, ..WIRE },
        &[RECEIVED, FORWARDED, MISSED, MEMORY, TAPE],
    )],
    ..WORKLOADS
};

const fn sized(name: &'static str, sizes: &'static [usize]) -> Case {
    Case::new(name, Load { sizes, ..WIRE }, &[FORWARDED, BITS])
}

struct Replaying {
    switch: Box<dyn Replayer>,
    load: &'static Load,
    churn: Option<Churn>,
    /// The size of the tape, if it counts as resident. DPDK's huge pages do not.
    tape_mib: Option<f64>,
}

fn set_up(subject: &Subject, load: &'static Load) -> Option<SetUp> {
    let (is_vswitch, start) = (subject.role.is_vswitch(), subject.replay?);
    Some(Box::new(move |trial| {
        let (job, tape) = load.replayed(trial)?;
        let switch = start(trial, &trial.lab.host("switch")?, &job, &tape)?;
        let tape_mib = tape.frames.iter().map(Vec::len).sum::<usize>() as f64 / f64::from(1 << 20);
        stand(switch, load, job.flows, is_vswitch.then_some(tape_mib))
    }))
}

/// Warms and pauses a switch that has begun to replay so many flows.
pub(super) fn stand(
    switch: Box<dyn Replayer>,
    load: &'static Load,
    flows: usize,
    tape_mib: Option<f64>,
) -> Result<Box<dyn Stand>> {
    let churn = || Churn::new(switch.editor()?, load.changes_per_second);
    let churn = (load.changes_per_second > 0).then(churn).transpose()?;
    meter::warm_up(|| switch.counts(), flows)?;
    switch.pause()?;
    Ok(Box::new(Replaying { switch, load, churn, tape_mib }))
}

impl Stand for Replaying {
    fn turn(&mut self, length: Duration) -> Result<Sample> {
        self.switch.resume()?;
        let (Rates { received, sent, missed }, mut sample) = self.measure(length)?;
        if let Some(tape_mib) = self.tape_mib {
            sample = sample.with(MEMORY, self.switch.daemon().resident_mib()?).with(TAPE, tape_mib);
        }
        self.switch.pause()?;
        let Load { sizes, is_own, .. } = *self.load;
        ensure!(
            is_own || sent >= received * LEAST_FORWARDED,
            "it forwarded only {:.1}% of the frames that it received",
            sent / received * 100.0
        );
        let mean_bits = 8.0 * sizes.iter().sum::<usize>() as f64 / sizes.len() as f64;
        let sample = sample.with(MISSED, missed / received * 100.0);
        Ok(sample.with(RECEIVED, received).with(FORWARDED, sent).with(BITS, sent * mean_bits / 1e3))
    }
}

impl Replaying {
    /// The rates, and a sample of what the churn achieved meanwhile.
    fn measure(&mut self, length: Duration) -> Result<(Rates, Sample)> {
        let watch = || {
            observe_for(SETTLING)?;
            meter::measure(|| self.switch.counts(), length)
        };
        let Some(churn) = &mut self.churn else { return Ok((watch()?, Sample::default())) };
        let finished = AtomicBool::new(false);
        thread::scope(|scope| {
            let changing = scope.spawn(|| churn.run(|| finished.load(Ordering::Relaxed)));
            let rates = watch();
            finished.store(true, Ordering::Relaxed);
            let [changes, commits] =
                changing.join().map_err(|_| anyhow!("the churn panicked"))??;
            Ok((rates?, Sample::default().with(CHANGES, changes).with(COMMITS, commits)))
        })
    }
}
