//! Devices behind one batch interface, io_uring and netlink.
//!
//! The control thread opens a [`Device`], and each worker takes its own [`Queue`] of it. Queues
//! that the kernel backs do their reading and writing through the worker's [`io::Io`].
//!
//! `unsafe` is confined to `sys`, `io::uring` and `io::syscall`.

mod device;
pub mod io;
pub mod netlink;
mod null;
mod replay;
mod sys;
mod system;
mod tap;
mod udp;

pub use device::{Device, Queue};
pub use null::Null;
pub use replay::{Replay, ReplayError};
pub use system::System;
pub use tap::Tap;
pub use udp::{Steering, UdpQueue, UdpSockets, route_to};
