//! AF_XDP ports.

use vswitch_packet::Egress;

use crate::netlink::Interface;
use crate::{Device, Sender, Source};

/// How frames get from the driver to the sockets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XdpMode {
    /// The NIC writes them there.
    ZeroCopy,
    /// The driver copies them.
    Copy,
    /// The kernel's stack copies them, for a driver that has no XDP.
    Generic,
}

/// How a port is set up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct XdpSettings {
    /// How many queues it has, if not as many as the interface.
    pub queues: Option<usize>,
    /// Its mode, if not the best to be had.
    pub mode: Option<XdpMode>,
    /// Whether workers drive the NIC, in place of its interrupts.
    pub busy_poll: bool,
}

/// Why a port cannot be opened.
#[derive(Debug, thiserror::Error)]
#[error("this build has no AF_XDP ports")]
pub struct XdpError;

/// An interface of the host, with a socket for each queue.
pub enum Xdp {}

impl Xdp {
    /// Opens the interface.
    pub fn open(_: &Interface, _: XdpSettings, _workers: usize) -> Result<Xdp, XdpError> {
        Err(XdpError)
    }
}

impl Device for Xdp {
    fn queues(&self) -> usize {
        match *self {}
    }

    fn source(&self, _queue: usize) -> Source {
        match *self {}
    }

    fn sender(&self, _worker: usize) -> Box<dyn Sender> {
        match *self {}
    }

    fn egress(&self) -> Egress {
        match *self {}
    }
}
