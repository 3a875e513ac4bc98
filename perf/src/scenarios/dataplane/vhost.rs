//! Two vhost-user ports, both kept full by testpmd's `flowgen` on another core.
//!
//! ```text
//! flowgen ══ 1 :switch: 2 ══ flowgen
//! ```
//!
//! Frames are counted where they arrive, by the generator, and both directions are summed.

use std::time::Duration;

use anyhow::{Result, ensure};
use vswitch_lab::observe_for;

use super::load::{ACL, GATEWAY, Load, WIRE};
use super::meter::{self, FORWARDED, SETTLING};
use crate::dpdk::{TESTPMD, Testpmd};
use crate::metric::Target::TimesBestPeer;
use crate::series::{Case, Series, SetUp, Stand};
use crate::subjects::Subject;
use crate::subjects::forwarder::{Counts, Forwarder, Job, StartVhost, VHOST_SOCKETS};
use crate::trial::{Sample, Trial};

/// The three usual workloads.
pub const WORKLOADS: Series = Series {
    name: "vhost",
    about: "64-byte frames from vhost-user to vhost-user, both ways, on one core",
    seconds: 0.8,
    tools: &[TESTPMD],
    cases: &[
        Case::new("wire", WIRE, &[FORWARDED.aiming(TimesBestPeer(1.0))]),
        Case::new("gateway", GATEWAY, &[FORWARDED.aiming(TimesBestPeer(1.5))]),
        Case::new("acl", ACL, &[FORWARDED.aiming(TimesBestPeer(1.5))]),
    ],
    set_up,
};

/// Larger frames, which a vhost-user port must copy.
pub const SIZES: Series = Series {
    name: "vhost-sizes",
    about: "Larger frames from vhost-user to vhost-user, over the wire's rules",
    cases: &[
        Case::new("512", Load { sizes: &[512], ..WIRE }, &[FORWARDED]),
        Case::new("1518", Load { sizes: &[1518], ..WIRE }, &[FORWARDED]),
    ],
    ..WORKLOADS
};

/// Starts a switch, and waits for its sockets. The job's spare core is free for a generator.
pub fn start_switch(
    trial: &Trial,
    start: StartVhost,
    load: &Load,
) -> Result<(Box<dyn Forwarder>, Job)> {
    let (host, job) = (trial.lab.host("switch")?, load.job(trial)?);
    ensure!(!job.cores.contains(&job.spare_core), "the generator needs a core of its own");
    let switch = start(trial, &host, &job)?;
    for socket in VHOST_SOCKETS {
        host.until(&format!("test -S {socket}"))?;
    }
    Ok((switch, job))
}

struct Flooded {
    switch: Box<dyn Forwarder>,
    generator: Testpmd,
}

fn set_up(subject: &Subject, load: &'static Load) -> Option<SetUp> {
    let start = subject.vhost?;
    Some(Box::new(move |trial| {
        let (switch, job) = start_switch(trial, start, load)?;
        let devices = [0, 1].map(|port| {
            let (socket, mac) = (VHOST_SOCKETS[port], format!("02:00:00:00:00:0{}", port + 1));
            format!("net_virtio_user{port},path=$PWD/{socket},mac={mac},queues=1,queue_size=1024")
        });
        let options = format!(
            "--forward-mode flowgen --flowgen-flows {} --txpkts {}",
            job.flows, load.sizes[0]
        );
        let generator =
            Testpmd::start(&trial.lab.host("guest")?, job.spare_core, devices, &options)?;
        let stand = Flooded { switch, generator };
        meter::warm_up(|| stand.counts(), job.flows)?;
        stand.pause()?;
        Ok(Box::new(stand))
    }))
}

impl Flooded {
    /// What the generator has put into the switch's rings, and taken out of them.
    fn counts(&self) -> Result<Counts> {
        let [[back, first], [on, second]] =
            [self.generator.port_counts(0)?, self.generator.port_counts(1)?];
        Ok(Counts { received: first + second, sent: back + on, ..Counts::default() })
    }

    fn pause(&self) -> Result<()> {
        self.generator.pause()?;
        self.switch.pause()
    }
}

impl Stand for Flooded {
    fn turn(&mut self, length: Duration) -> Result<Sample> {
        self.switch.resume()?;
        self.generator.resume()?;
        observe_for(SETTLING)?;
        let rates = meter::measure(|| self.counts(), length)?;
        self.pause()?;
        ensure!(rates.sent > 0.0, "it forwarded none of the frames that it received");
        Ok(Sample::default().with(FORWARDED, rates.sent))
    }
}
