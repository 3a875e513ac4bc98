//! DPDK's testpmd, which passes frames on without looking at them: the cost of the ports alone.

use anyhow::Result;
use vswitch_lab::{Host, Process};

use super::forwarder::{Forwarder, Job, VHOST_SOCKETS};
use super::{Role, Subject};
use crate::dpdk::{TESTPMD, Testpmd};
use crate::trial::Trial;

/// The reference for vhost-user ports.
pub const SUBJECT: Subject = Subject {
    role: Role::Reference,
    programs: &[TESTPMD],
    vhost: Some(vhost),
    ..Subject::peer("testpmd", "dpkg-query --show --showformat='DPDK ${Version}' dpdk-dev")
};

fn vhost(_: &Trial, host: &Host, job: &Job) -> Result<Box<dyn Forwarder>> {
    let device = |port| format!("net_vhost{port},iface=$PWD/{}", VHOST_SOCKETS[port]);
    Ok(Box::new(Testpmd::start(host, job.cores[0], [0, 1].map(device), "--forward-mode io")?))
}

impl Forwarder for Testpmd {
    fn daemon(&self) -> &Process {
        &self.process
    }
}
