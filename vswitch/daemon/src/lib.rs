//! Makes the running switch match the stored configuration.
//!
//! One thread does all of it. A request that changes something takes these steps:
//!
//! 1. `server` reads it, and `dispatch` finds its handler.
//! 2. `edit` makes the change on a clone of the `config`.
//! 3. `commit` has `devices` open what is new, stores the change, and publishes it to the workers.
//! 4. The client is answered.
//!
//! Between requests the thread follows the host's interfaces, expires rules, and runs each
//! `network`'s control plane. A request about a policy goes through `steering`, since it waits for
//! other nodes.

mod clock;
mod commit;
mod config;
mod devices;
mod dispatch;
mod edit;
mod errands;
mod network;
mod report;
mod run;
mod server;
mod start;
mod steering;

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

pub use vswitch_ports::io::Engine;
use vswitch_ports::netlink::Monitor;
use vswitch_store::Store;
pub use vswitch_workers::{Cores, PollMode};
use vswitch_workers::{Crew, Port};

use crate::clock::Clock;
use crate::config::Config;
pub use crate::config::LoadError;
use crate::devices::{Devices, Placement};
use crate::errands::Errands;
use crate::network::{Binder, Nodes};
use crate::run::Timers;
pub use crate::run::{RunError, Stopper};
use crate::server::Server;
pub use crate::start::{Options, StartError};
use crate::steering::Steering;

/// A running switch. Its fields are dropped in order: workers stop before their devices are given
/// back, and the lock goes last.
pub struct Daemon {
    crew: Crew,
    /// The ports as the workers have them.
    ports: Arc<Vec<Option<Port>>>,
    placement: Placement,
    devices: Devices,
    /// Some device has something new to say.
    heralded: Arc<AtomicBool>,
    nodes: Nodes,
    steering: Steering,
    config: Config,
    store: Store,
    server: Server,
    errands: Errands,
    binder: Binder,
    clock: Clock,
    timers: Timers,
    poll_mode: PollMode,
    poll: mio::Poll,
    monitor: Monitor,
    stopper: Stopper,
    _lock: File,
}
