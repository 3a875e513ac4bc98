//! AF_XDP ports: an interface whose frames bypass the kernel's stack.
//!
//! ```text
//! NIC queue ─▶ program ─▶ socket's receive ring ─▶ the worker that reads this queue
//! NIC queue ◀──────────── socket's send ring ◀──── worker number w, on socket w mod n
//! ```
//!
//! Every receive queue of the interface has a socket, and every socket has buffers of its own, so
//! queues share nothing and can move between workers freely. `setup` chooses the mode; `receive`
//! and `send` are the way of the frames. `unsafe` is confined to `bpf` and `memory`.

mod bpf;
mod error;
mod memory;
mod nic;
mod program;
mod receive;
mod send;
mod setup;
mod socket;
pub mod unfinished;

use std::collections::BTreeMap;
use std::fmt;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use parking_lot::Mutex;
use vswitch_packet::Egress;
use vswitch_packet::layout::{ETHERNET_LEN, TAG_LEN};

pub use self::error::{Obstacle, Refusal, XdpError};
use self::nic::{Channels, Nic};
use self::program::Program;
use self::receive::XdpReceiver;
use self::send::XdpSender;
use self::setup::{Attachment, Setup};
use self::socket::{BUFFER, RECEIVE_ROOM, Socket};
use crate::netlink::Interface;
use crate::{Condition, Device, Null, Sender, Source};

/// The largest MTU of a port. The kernel sends no chain much longer than 16 buffers.
pub const MAX_MTU: u32 = (16 * BUFFER - ETHERNET_LEN - TAG_LEN) as u32;
/// The largest MTU at which every frame fits one buffer.
const UNCHAINED_MTU: u32 = (RECEIVE_ROOM - ETHERNET_LEN - 2 * TAG_LEN) as u32;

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

impl fmt::Display for XdpMode {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            XdpMode::ZeroCopy => "zero-copy",
            XdpMode::Copy => "copy",
            XdpMode::Generic => "generic",
        })
    }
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

/// What keeps the interface from the host.
struct Hold {
    _link: OwnedFd,
    nic: Nic,
}

/// An interface of the host, with a socket for each queue.
pub struct Xdp {
    hold: Mutex<Option<Hold>>,
    program: Program,
    sockets: Vec<Arc<Socket>>,
    /// The interface's queues when they were given their sockets.
    channels: Option<Channels>,
    mode: XdpMode,
    passed_over: Vec<Refusal>,
    max_mtu: u32,
    mtu: Arc<AtomicU32>,
    /// The losses that have been reported.
    lost: AtomicU64,
}

impl Xdp {
    /// Takes over the interface. It may wait a second for a queue that another socket had.
    pub fn open(interface: &Interface, settings: XdpSettings) -> Result<Xdp, XdpError> {
        let Interface { index, mtu, .. } = *interface;
        if mtu > MAX_MTU {
            return Err(XdpError::Mtu(mtu));
        }
        let (program, mut nic) = (Program::load()?, Nic::new(index)?);
        program::make_room(index)?;
        let Attachment { link, sockets, mode, chains, passed_over } =
            Setup { nic: &nic, program: &program, settings, mtu }.run()?;
        nic.take_over()?;
        Ok(Xdp {
            channels: nic.channels(),
            hold: Mutex::new(Some(Hold { _link: link, nic })),
            // What came before the sockets did was not yet the port's to lose.
            lost: AtomicU64::new(program.strays()),
            program,
            sockets,
            mode,
            passed_over,
            max_mtu: if chains { MAX_MTU } else { UNCHAINED_MTU },
            mtu: Arc::new(AtomicU32::new(mtu)),
        })
    }

    /// Takes note of how the interface is now. Returns false if the sockets no longer suit it, and
    /// it has to be opened afresh.
    pub fn follow(&self, interface: &Interface) -> bool {
        self.mtu.store(interface.mtu, Relaxed);
        interface.mtu <= self.max_mtu
            && self.hold.lock().as_ref().is_some_and(|hold| hold.nic.channels() == self.channels)
            && self.sockets.first().is_some_and(|socket| socket.is_bound())
    }

    /// Gives the interface back to the host now, though workers may still hold the device.
    pub fn release(&self) {
        self.hold.lock().take();
    }

    fn total(&self, count: impl Fn(&Socket) -> u64) -> u64 {
        self.sockets.iter().map(|socket| count(socket)).sum()
    }

    fn busy_polling(&self) -> &'static str {
        if !self.sockets.iter().any(|socket| socket.busy_poll) {
            "off"
        } else if self.sockets.iter().any(|socket| socket.can_be_polled()) {
            "on"
        } else {
            "on, but the driver has offered no queue to poll"
        }
    }
}

impl Device for Xdp {
    fn queues(&self) -> usize {
        self.sockets.len()
    }

    fn source(&self, queue: usize) -> Source {
        let Some(socket) = self.sockets.get(queue).cloned() else { return Null.source(queue) };
        let unfinished_mtu = (self.mode != XdpMode::ZeroCopy).then(|| self.mtu.clone());
        Source::Polled(Box::new(XdpReceiver { socket, unfinished_mtu }))
    }

    /// A socket sends on the queue with its own number, which an interface may lack.
    fn sender(&self, worker: usize) -> Box<dyn Sender> {
        let sending = self.channels.map_or(1, |channels| channels.sending());
        let socket = &self.sockets[worker % sending.clamp(1, self.sockets.len())];
        Box::new(XdpSender::new(socket.clone()))
    }

    fn egress(&self) -> Egress {
        Egress { mtu: self.max_mtu as usize, ..Egress::PLAIN }
    }

    fn condition(&self) -> Condition {
        let refused = self.total(|socket| socket.refused.load(Relaxed) + socket.rejected());
        let mut details = BTreeMap::from([
            ("mode", self.mode.to_string()),
            ("queues", self.sockets.len().to_string()),
            ("busy_poll", self.busy_polling().to_owned()),
            ("max_mtu", self.max_mtu.to_string()),
            ("driver_tx_dropped", refused.to_string()),
        ]);
        if !self.passed_over.is_empty() {
            details.insert("passed_over", error::list(&self.passed_over));
        }
        let strips_tags = self.hold.lock().as_ref().is_some_and(|hold| hold.nic.strips_tags());
        let fault = "the interface strips VLAN tags, so tagged frames arrive as untagged ones; turn \
                     off its rxvlan with ethtool, or use a system port";
        Condition { is_down: false, fault: strips_tags.then(|| fault.to_owned()), details }
    }

    fn take_overflows(&self) -> u64 {
        let lost = self.program.strays() + self.total(Socket::lost);
        lost.saturating_sub(self.lost.fetch_max(lost, Relaxed))
    }
}
