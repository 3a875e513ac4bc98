//! The rules, traffic and cores that a case gives a switch.

use std::collections::HashSet;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use vswitch_lab::workload::{self, Flows};
use vswitch_packet::layout::flow_hash;

use crate::cores;
use crate::subjects::forwarder::{Job, Tape};
use crate::trial::Trial;

/// The number of rules in the usual [`ACL`].
pub const ACL_RULES: u32 = 10_000;

/// Two rules and one flow: the least that a switch can do.
pub const WIRE: Load = Load {
    rules: workload::wire,
    flows: Flows::Destinations(1),
    sizes: &[64],
    workers: 1,
    changes_per_second: 0,
    is_own: false,
};
/// Five tables, with routing and rewriting.
pub const GATEWAY: Load =
    Load { rules: workload::gateway, flows: Flows::Destinations(65_000), ..WIRE };
/// One table of many rules and shapes.
pub const ACL: Load = Load { rules: || workload::acl(ACL_RULES), ..GATEWAY };

/// What a case gives a switch.
pub struct Load {
    /// Makes the rules.
    pub rules: fn() -> String,
    /// The traffic.
    pub flows: Flows,
    /// The sizes of its frames, in equal shares.
    pub sizes: &'static [usize],
    /// How many cores the switch has.
    pub workers: usize,
    /// How many rules are added to the [`ACL`] or deleted from it each second.
    pub changes_per_second: u32,
    /// Whether the user's files take the place of the rules and the traffic.
    pub is_own: bool,
}

impl Load {
    /// The job of a switch that is given the generated rules. Its workers have the quietest cores.
    pub fn job(&self, trial: &Trial) -> Result<Job> {
        let allowed = cores::quietest_last()?;
        let (have, need) = (allowed.len(), self.workers);
        ensure!(have >= need, "it needs {need} cores, and may use {have}");
        Ok(Job {
            rules: trial.lab.write("rules", (self.rules)())?,
            flows: self.flows.count() as usize,
            cores: allowed[have - need..].to_vec(),
            spare_core: allowed[0],
        })
    }

    /// The job and the tape of a switch that replays.
    pub fn replayed(&self, trial: &Trial) -> Result<(Job, Tape)> {
        let job = self.job(trial)?;
        let Some(own) = trial.own.filter(|_| self.is_own) else {
            return Ok((job, Tape { frames: self.flows.frames(self.sizes), outputs: vec![2] }));
        };
        let frames = read_capture(&own.capture)
            .with_context(|| format!("cannot replay {}", own.capture.display()))?;
        let flows = frames.iter().map(|frame| flow_hash(frame)).collect::<HashSet<_>>().len();
        Ok((
            Job { rules: own.rules.clone(), flows, ..job },
            Tape { frames, outputs: own.outputs.clone() },
        ))
    }
}

fn read_capture(path: &Path) -> Result<Vec<Vec<u8>>> {
    let mut frames = Vec::new();
    vswitch_ports::read_capture(&fs::read(path)?, |frame| {
        frames.push(frame.to_vec());
        Ok(())
    })?;
    ensure!(!frames.is_empty(), "it holds no frames");
    Ok(frames)
}
