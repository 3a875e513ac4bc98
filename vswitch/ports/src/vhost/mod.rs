//! vhost-user ports: the switch is the network device of a virtual machine or a DPDK program.
//!
//! A *front end*, such as QEMU, shares the guest's memory and says where its rings are, over a Unix
//! socket. A thread of the port's own holds that conversation. Workers copy frames to and from the
//! rings.
//!
//! ```text
//! socket ─▶ connection ─▶ message ─▶ session          the attendant's thread
//!                                       │ starts and stops rings
//!                                    shared
//!                                       │
//!              receiver, sender ─▶ virtqueue ─▶ ring ─▶ memory, mapping      workers
//! ```
//!
//! Neither the guest nor its front end is trusted. What they do wrong becomes a fault, which stops
//! this port alone. `unsafe` is in `mapping` and `notify`.

mod attendant;
mod connection;
mod fault;
mod features;
mod mapping;
mod memory;
mod message;
mod notify;
mod receiver;
mod ring;
mod sender;
mod session;
mod shared;
mod socket;
mod virtqueue;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::{io, thread};

use parking_lot::Mutex;
use vswitch_packet::{Egress, MAX_FRAME};

use self::attendant::{Attendant, vacancy};
use self::features::Features;
use self::notify::Caller;
use self::receiver::FromGuest;
use self::sender::ToGuest;
use self::shared::Shared;
use self::socket::{Endpoint, SocketFile};
use crate::{Condition, Device, Herald, Sender, Source};

/// The protocol names a ring in eight bits.
const MAX_PAIRS: usize = 128;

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
    /// What a guest is offered.
    pub terms: Terms,
}

/// The settings that may change while a port is open.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    /// Whether a guest is offered checksum and segmentation offloads.
    pub offloads: bool,
    /// The largest MTU that a guest may have, and that its frames are sent with.
    pub mtu: Option<u32>,
}

impl Terms {
    fn most_mtu(self) -> usize {
        self.mtu.map_or(MAX_FRAME, |mtu| mtu as usize)
    }
}

/// Why a port cannot be opened.
#[derive(Debug, thiserror::Error)]
pub enum VhostError {
    /// The number of queue pairs is impossible.
    #[error("a vhost-user port has 1 to {MAX_PAIRS} queue pairs, not {0}")]
    Queues(usize),
    /// The path does not fit a socket's address.
    #[error("the path of a socket has at most 107 bytes")]
    PathTooLong,
    /// Something else is at the path.
    #[error("it exists, and is not a socket")]
    NotSocket,
    /// The socket at the path is alive.
    #[error("another program is listening on it")]
    InUse,
    /// The kernel lacks the means by which guests are notified.
    #[error("the kernel gives no asynchronous I/O context; see fs.aio-max-nr: {0}")]
    NoCaller(io::Error),
    /// The kernel refused something else.
    #[error(transparent)]
    System(#[from] io::Error),
}

/// A guest's network device.
pub struct Vhost {
    shared: Arc<Shared>,
    file: Mutex<Option<SocketFile>>,
}

impl Vhost {
    /// Opens the port. It is down until a guest has started a ring.
    pub fn open(settings: VhostSettings, herald: Herald) -> Result<Vhost, VhostError> {
        if !(1..=MAX_PAIRS).contains(&settings.queues) {
            return Err(VhostError::Queues(settings.queues));
        }
        let caller = Caller::get().map_err(VhostError::NoCaller)?;
        let shared = Arc::new(Shared::new(settings.queues, settings.terms, caller, herald)?);
        *shared.standing.lock() = vacancy(None);
        let (endpoint, file) = Endpoint::open(&settings.path, settings.role)?;
        let attendant = Attendant { shared: shared.clone(), endpoint };
        thread::Builder::new().name("vhost".to_owned()).spawn(|| attendant.run())?;
        Ok(Vhost { shared, file: Mutex::new(file) })
    }

    /// Changes [`Device::egress`] now, and what is offered from the next front end on.
    pub fn set_terms(&self, terms: Terms) {
        *self.shared.terms.lock() = terms;
    }

    /// Frees the socket's path now, though workers may still hold the device. The thread is not
    /// waited for: a front end's files can hold it up.
    pub fn release(&self) {
        self.file.lock().take();
        self.shared.is_closed.store(true, Ordering::Release);
        self.shared.wake();
    }
}

impl Drop for Vhost {
    fn drop(&mut self) {
        self.release();
    }
}

impl Device for Vhost {
    fn queues(&self) -> usize {
        self.shared.standing.lock().queues
    }

    fn source(&self, queue: usize) -> Source {
        Source::Polled(Box::new(FromGuest { shared: self.shared.clone(), pair: queue }))
    }

    fn sender(&self, _worker: usize) -> Box<dyn Sender> {
        Box::new(ToGuest::new(self.shared.clone()))
    }

    fn egress(&self) -> Egress {
        let terms = *self.shared.terms.lock();
        Features::offered(terms.offloads).egress(terms.most_mtu())
    }

    fn condition(&self) -> Condition {
        self.shared.standing.lock().condition.clone()
    }
}
