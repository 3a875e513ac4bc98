//! A switch that polls on cores of its own, as the dataplane scenarios see it.

use std::path::PathBuf;

use anyhow::Result;
use vswitch_lab::{Host, Process, Signal};

use crate::trial::Trial;

/// The sockets of ports 1 and 2, in the lab's folder. The switch listens on them.
pub const VHOST_SOCKETS: [&str; 2] = ["v1", "v2"];
/// The name of the port that receives a tape.
pub const INPUT: &str = "in";
/// With its number after this, the name of a port that counts and discards.
pub const OUTPUT: &str = "out";

/// Starts a switch whose port 1 receives a tape over and over.
pub type StartReplay = fn(&Trial, &Host, &Job, &Tape) -> Result<Box<dyn Replayer>>;
/// Starts a switch whose ports are the [`VHOST_SOCKETS`].
pub type StartVhost = fn(&Trial, &Host, &Job) -> Result<Box<dyn Forwarder>>;
/// Makes some edits in one transaction, and returns once the switch has confirmed it.
pub type Editor = Box<dyn FnMut(&[Edit]) -> Result<()> + Send>;

/// What a switch is to do, and where.
pub struct Job {
    /// The file of rules.
    pub rules: PathBuf,
    /// How many distinct flows the traffic has, for a switch that must be tuned to that.
    pub flows: usize,
    /// A core for each worker.
    pub cores: Vec<usize>,
    /// The core for whatever does not forward, such as a generator.
    pub spare_core: usize,
}

/// Frames to replay, and where they may go.
pub struct Tape {
    /// The frames, in order.
    pub frames: Vec<Vec<u8>>,
    /// The numbers of the ports that count and discard.
    pub outputs: Vec<u16>,
}

/// A change to a switch's rules.
#[derive(Debug, PartialEq)]
pub enum Edit {
    /// Add this rule.
    Add(String),
    /// Delete the rule with exactly this priority and match.
    Delete(String),
}

/// Frames that a switch has handled since it started.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counts {
    /// Into it.
    pub received: u64,
    /// Out of it.
    pub sent: u64,
    /// Through its tables, because no cache knew them.
    pub missed: u64,
}

impl Counts {
    /// Adds what a port has received and sent, unless it is one that the switch made for itself.
    pub fn add_port(&mut self, name: &str, received: u64, sent: u64) {
        if name == INPUT || name.starts_with(OUTPUT) {
            self.received += received;
            self.sent += sent;
        }
    }
}

/// A running switch.
pub trait Forwarder {
    /// The process that forwards.
    fn daemon(&self) -> &Process;

    /// Frees its cores for another switch.
    fn pause(&self) -> Result<()> {
        Ok(self.daemon().signal(Signal::SIGSTOP)?)
    }

    /// Lets it go on.
    fn resume(&self) -> Result<()> {
        Ok(self.daemon().signal(Signal::SIGCONT)?)
    }
}

/// A switch that is replaying a tape.
pub trait Replayer: Forwarder {
    /// Its own counters.
    fn counts(&self) -> Result<Counts>;

    /// A way to change its rules from another thread.
    fn editor(&self) -> Result<Editor>;
}
