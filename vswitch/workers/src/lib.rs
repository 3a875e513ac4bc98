//! The pinned poll loop.
//!
//! The control thread describes the whole [`Switch`] and hands it to the [`Crew`]. Each worker owns
//! its queues, buffers, flow caches, counters and links, and runs every batch to completion. Workers
//! meet only where a frame needs a link that another one runs.

pub mod balance;
mod cores;
mod crew;
mod load;
mod mailbox;
mod networks;
mod pins;
mod pops;
mod ports;
mod published;
mod queues;
mod sockets;
mod spin;
mod switch;
mod worker;

pub use cores::{CoreError, Cores};
pub use crew::{Crew, CrewError, Options, WorkerInfo};
pub use load::{BATCH_CLASSES, Load, QueueLoad};
pub use mailbox::{Command, LinkCommand, LinkReport, News, Report};
pub use pins::{PinError, Pins};
pub use spin::PollMode;
pub use switch::{
    Backing, MAX_PATCH_HOPS, Network, NetworkId, Pop, Port, PortCounters, Queue, Switch, TurnOutlet,
};
