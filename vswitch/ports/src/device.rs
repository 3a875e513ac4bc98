//! The interface that every kind of port offers to workers.
//!
//! A device has receive queues, each of which one worker reads at a time, and every worker may send
//! to it. The control thread decides who reads which queue, and may move one.

use std::collections::BTreeMap;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use vswitch_packet::{DropCounts, DropReason, Egress, Frame, Pool};

use crate::io::{Channel, Io, Token};

/// The most receive queues of one device.
pub const MAX_QUEUES: usize = 256;

/// Has the control thread look again at [`Device::queues`] and [`Device::condition`]. Any thread
/// may call it.
pub type Herald = Arc<dyn Fn() + Send + Sync>;

/// An open device, shared by all workers.
pub trait Device: Send + Sync {
    /// How many receive queues it has at present. All frames of one flow arrive on one of them.
    fn queues(&self) -> usize;

    /// The means to read a queue. The last reader of that queue has been dropped, and this one goes
    /// on where it stopped. A queue that has ceased to exist yields nothing.
    fn source(&self, queue: usize) -> Source;

    /// The means for the worker with this index to send.
    fn sender(&self, worker: usize) -> Box<dyn Sender>;

    /// The most that the device can take. Its MTU is the caller's to follow.
    fn egress(&self) -> Egress;

    /// How it is doing, as far as the kernel's view of its interface does not tell.
    fn condition(&self) -> Condition {
        Condition::default()
    }

    /// How many frames were lost before any worker saw them, since the last call.
    fn take_overflows(&self) -> u64 {
        0
    }
}

/// What a device says of itself.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Condition {
    /// It cannot carry frames at present.
    pub is_down: bool,
    /// What has gone wrong, for an operator.
    pub fault: Option<String>,
    /// How it works, such as its mode, by name.
    pub details: BTreeMap<&'static str, String>,
}

/// Where a queue's frames come from.
pub enum Source {
    /// The kernel delivers them, through the worker's [`Io`].
    Kernel(Arc<Channel>),
    /// The worker fetches them.
    Polled(Box<dyn Receiver>),
}

/// A queue that lies in memory.
pub trait Receiver {
    /// Adds at most [`BATCH`](vswitch_packet::BATCH) frames to `batch`, and counts in `drops` those
    /// that arrived and cannot be used. It never waits.
    fn receive(&mut self, batch: &mut Vec<Frame>, pool: &mut Pool, drops: &mut DropCounts);

    /// The worker wants to sleep. Returns true if no frame waits, and the next one will make
    /// [`Receiver::alarm`] readable. That holds until the next [`Receiver::receive`].
    fn rest(&mut self) -> bool {
        false
    }

    /// What wakes the worker after [`Receiver::rest`], which is to leave it unreadable. It is asked
    /// for once, and the worker never reads it.
    fn alarm(&self) -> Option<Arc<OwnedFd>> {
        None
    }
}

/// One worker's way out through a device.
pub trait Sender {
    /// Narrows what the port may be sent to what the far end takes at present.
    #[inline]
    fn narrow(&self, egress: Egress) -> Egress {
        egress
    }

    /// Sends `frames` in order, without waiting, and takes them from the list. Those that cannot be
    /// sent stay in it, and the error is their reason. What the kernel refuses later comes back
    /// from `io` with `token`.
    fn send(
        &mut self,
        frames: &mut Vec<Frame>,
        token: Token,
        io: &mut Io,
        pool: &mut Pool,
    ) -> Result<(), DropReason>;

    /// Goes on with sends that the device has accepted and not finished, and says whether some
    /// remain. After a send, the worker calls it in each turn, and stays awake, until none does.
    #[inline]
    fn proceed(&mut self) -> bool {
        false
    }
}
