//! vhost-user ports.

use std::path::PathBuf;

use vswitch_packet::Egress;

use crate::{Device, Herald, Sender, Source};

/// Which end of the socket the switch is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It listens.
    Server,
    /// It connects.
    Client,
}

/// How a port is set up.
#[derive(Clone, Debug)]
pub struct VhostSettings {
    /// The socket.
    pub path: PathBuf,
    /// Which end of it the switch is.
    pub role: Role,
    /// The most queue pairs that a guest may use.
    pub queues: usize,
    /// Whether a guest is offered checksum and segmentation offloads.
    pub offloads: bool,
    /// The MTU that a guest is told.
    pub mtu: Option<u32>,
}

/// Why a port cannot be opened.
#[derive(Debug, thiserror::Error)]
#[error("this build has no vhost-user ports")]
pub struct VhostError;

/// A guest's network device.
pub enum Vhost {}

impl Vhost {
    /// Opens the port.
    pub fn open(_: VhostSettings, _workers: usize, _: Herald) -> Result<Vhost, VhostError> {
        Err(VhostError)
    }
}

impl Device for Vhost {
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
