//! Devices behind one batch interface, io_uring and netlink.
//!
//! The control thread opens a [`Device`], and deals its receive queues out to workers. Devices
//! that the kernel backs do their reading and writing through a worker's [`io::Io`].
//!
//! `unsafe` is confined to the modules that open with `#![allow(unsafe_code)]`.

mod device;
pub mod io;
mod kernel;
pub mod netlink;
mod null;
mod replay;
mod sys;
mod system;
mod tap;
mod udp;
pub mod vhost;
pub mod xdp;

pub use device::{Condition, Device, Herald, MAX_QUEUES, Receiver, Sender, Source};
pub use null::Null;
pub use replay::{Replay, ReplayError, read_capture};
pub use system::System;
pub use tap::Tap;
pub use udp::{Steering, UdpQueue, UdpSockets, route_to};
