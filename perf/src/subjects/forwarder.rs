//! A switch that polls on cores of its own, as the dataplane scenarios see it.

use std::path::PathBuf;

use anyhow::{Result, bail};
use vswitch_lab::{Control, Host, Process, Signal};

use crate::trial::Trial;

/// The sockets of ports 1 and 2, in the lab's folder. The switch listens on them.
pub const VHOST_SOCKETS: [&str; 2] = ["v1", "v2"];

/// Starts a switch whose port 1 receives a tape over and over.
pub type StartReplay = fn(&Trial, &Host, &Job, &Tape) -> Result<Box<dyn Forwarder>>;
/// Starts a switch whose ports are the [`VHOST_SOCKETS`].
pub type StartVhost = fn(&Trial, &Host, &Job) -> Result<Box<dyn Forwarder>>;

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

/// Frames that a switch has handled since it started.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    /// On port 1.
    pub received: u64,
    /// On any port that the scenario made.
    pub sent: u64,
}

impl Counts {
    /// Sums up the ports, each given as its number, what it received and what it sent.
    pub fn of_ports(ports: &[[u64; 3]]) -> Self {
        const LOCAL: u64 = 65_534;
        let made = || ports.iter().filter(|[number, ..]| *number != LOCAL);
        Self {
            received: made()
                .filter(|[number, ..]| *number == 1)
                .map(|[_, received, _]| received)
                .sum(),
            sent: made().map(|[.., sent]| sent).sum(),
        }
    }
}

/// A running switch.
pub trait Forwarder {
    /// The process that forwards.
    fn daemon(&self) -> &Process;

    /// Its own counters.
    fn counts(&self) -> Result<Counts>;

    /// A connection to vswitch's control socket.
    fn control(&self) -> Result<Control> {
        bail!("only vswitch has a control socket")
    }

    /// Frees its cores for another switch.
    fn pause(&self) -> Result<()> {
        Ok(self.daemon().signal(Signal::SIGSTOP)?)
    }

    /// Lets it go on.
    fn resume(&self) -> Result<()> {
        Ok(self.daemon().signal(Signal::SIGCONT)?)
    }
}
