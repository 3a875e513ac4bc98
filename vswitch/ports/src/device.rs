//! The interface that every kind of port offers to workers.

use std::sync::Arc;

use vswitch_packet::{Egress, Frame, Pool, vnet};

use crate::io::{Channel, Io, Outgoing, Token};

/// An open device, shared by all workers.
pub trait Device: Send + Sync {
    /// The queue that belongs to the worker with this index. All frames of one flow arrive on one
    /// queue.
    fn queue(&self, worker: usize) -> Box<dyn Queue>;

    /// What the device can take. Its MTU is the caller's to follow.
    fn egress(&self) -> Egress;

    /// How many frames were lost before any worker saw them, since the last call.
    fn take_overflows(&self) -> u64 {
        0
    }
}

/// One worker's part of a device.
pub trait Queue {
    /// The descriptor on which the kernel delivers frames, if it does.
    fn source(&self) -> Option<Arc<Channel>> {
        None
    }

    /// Whether frames come from [`Queue::receive`]. A worker with such a queue does not sleep.
    fn is_polled(&self) -> bool {
        false
    }

    /// Adds at most [`BATCH`](vswitch_packet::BATCH) frames to `batch`.
    fn receive(&mut self, _batch: &mut Vec<Frame>, _pool: &mut Pool) {}

    /// Sends and drains `frames`, which fit [`Device::egress`]. What the kernel refuses comes back
    /// from `io` with `token`.
    fn send(&mut self, frames: &mut Vec<Frame>, _token: Token, _io: &mut Io, pool: &mut Pool) {
        frames.drain(..).for_each(|frame| pool.give(frame));
    }
}

/// What TAP devices and packet sockets can take.
pub(crate) const KERNEL_EGRESS: Egress = Egress { coalesce: true, ..Egress::ANYTHING };

/// A queue of a TAP device or a packet socket.
pub(crate) struct KernelQueue {
    pub reader: Option<Arc<Channel>>,
    pub writer: Arc<Channel>,
}

impl Queue for KernelQueue {
    fn source(&self) -> Option<Arc<Channel>> {
        self.reader.clone()
    }

    fn send(&mut self, frames: &mut Vec<Frame>, token: Token, io: &mut Io, pool: &mut Pool) {
        for mut frame in frames.drain(..) {
            frame.insert(0, &vnet::describe(&frame));
            io.send(token, &self.writer, Outgoing::Frame(frame), pool);
        }
    }
}
