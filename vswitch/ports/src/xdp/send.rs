//! Puts frames on a socket's send ring, and has the kernel send them.
//!
//! A worker always uses the same socket, so the frames of a flow leave in order.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use rustix::io::Errno;
use rustix::net::{SendFlags, send};
use vswitch_packet::{DropReason, Frame, Pool};

use super::memory::{Consumer, Descriptor, Mapping, Producer};
use super::socket::{BUFFER, Socket};
use crate::Sender;
use crate::io::{Io, Token};

/// For how many turns a worker stays awake for a ring that does not move, as when the link is
/// paused. What is on it then waits for the next send.
const PATIENCE: u32 = 1 << 16;

/// The sending half of a socket.
pub struct Outbox {
    buffers: Arc<Mapping>,
    /// The last one returned is the first reused, while it is still cached.
    free: Vec<u64>,
    queued: Producer<Descriptor>,
    done: Consumer<u64>,
}

impl Outbox {
    /// Sends from the buffers with these numbers.
    pub fn new(
        buffers: Arc<Mapping>,
        numbers: Range<u32>,
        queued: Producer<Descriptor>,
        done: Consumer<u64>,
    ) -> Outbox {
        let free = numbers.map(|number| u64::from(number) * BUFFER as u64).collect();
        Outbox { buffers, free, queued, done }
    }

    /// Queues the first of `frames`, as far as there are buffers, and says how many.
    #[inline]
    fn put(&mut self, frames: &[Frame]) -> usize {
        let before = self.free.len();
        self.free.extend(self.done.waiting());
        self.done.release(self.free.len() - before);
        // The kernel may return a buffer before it says that it has read the descriptor. Then it
        // has read it all the same, so a free buffer always means a free slot.
        let count = frames.iter().take_while(|frame| self.put_one(frame)).count();
        self.queued.publish();
        count
    }

    #[inline]
    fn put_one(&mut self, frame: &[u8]) -> bool {
        let parts = frame.chunks(BUFFER);
        let Some(kept) = self.free.len().checked_sub(parts.len()) else { return false };
        for (to_follow, (part, at)) in
            (0..parts.len()).rev().zip(parts.zip(self.free.drain(kept..)))
        {
            // If it is out of bounds, the kernel rejects the descriptor and counts that.
            let _ = self.buffers.write(at, part);
            let options = if to_follow == 0 { 0 } else { libc::XDP_PKT_CONTD };
            self.queued.push(Descriptor { at, len: part.len() as u32, options });
        }
        true
    }
}

/// One worker's way out through a port.
pub struct XdpSender {
    socket: Arc<Socket>,
    /// Why the kernel would not look at the ring, when it was last asked to.
    failure: Option<DropReason>,
    /// What was on the ring at the last look, and for how many turns it has been so.
    backlog: u32,
    stalled_turns: u32,
}

impl XdpSender {
    pub fn new(socket: Arc<Socket>) -> XdpSender {
        XdpSender { socket, failure: None, backlog: 0, stalled_turns: 0 }
    }

    fn kick(&mut self) {
        // Sending nothing has the kernel work on the ring.
        let errno = send(&self.socket.fd, &[], SendFlags::DONTWAIT).err().map(Errno::raw_os_error);
        self.failure = match errno {
            None | Some(libc::EAGAIN | libc::ENOBUFS | libc::ENOMEM | libc::EINTR) => None,
            Some(libc::EBUSY) => {
                self.socket.refused.fetch_add(1, Ordering::Relaxed);
                None
            }
            Some(libc::ENETDOWN | libc::ENXIO) => Some(DropReason::PortDown),
            Some(_) => Some(DropReason::TxError),
        };
    }

    /// Has the kernel work on the ring for as long as that shortens it. Where frames are copied,
    /// one call sends at most 32.
    fn flush(&mut self) {
        let mut before = u32::MAX;
        loop {
            let outbox = self.socket.outbox.lock();
            let is_due = self.socket.busy_poll || outbox.queued.needs_wakeup();
            self.backlog = outbox.queued.backlog();
            drop(outbox);
            if !is_due || self.backlog == 0 || self.backlog >= before {
                return;
            }
            before = self.backlog;
            self.kick();
        }
    }
}

impl Sender for XdpSender {
    fn send(
        &mut self,
        frames: &mut Vec<Frame>,
        _: Token,
        _: &mut Io,
        pool: &mut Pool,
    ) -> Result<(), DropReason> {
        // Frames are not piled up to be sent when the interface is back, long after their time.
        if self.failure.is_some() {
            self.kick();
            self.failure.map_or(Ok(()), Err)?;
        }
        self.stalled_turns = 0;
        let mut is_first = true;
        while !frames.is_empty() {
            let queued = self.socket.outbox.lock().put(frames);
            if queued == 0 && !is_first {
                return Err(self.failure.unwrap_or(DropReason::TxQueueFull));
            }
            frames.drain(..queued).for_each(|frame| pool.give(frame));
            self.flush();
            is_first = false;
        }
        Ok(())
    }

    fn proceed(&mut self) -> bool {
        let before = self.backlog;
        if before == 0 || self.failure.is_some() {
            return false;
        }
        self.flush();
        self.stalled_turns = if self.backlog == before { self.stalled_turns + 1 } else { 0 };
        self.backlog != 0 && self.stalled_turns < PATIENCE
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::xdp::memory::both_ends;

    const BUFFERS: u32 = 8;

    /// An outbox, and the kernel's ends of its rings.
    struct Rig {
        outbox: Outbox,
        queued: Consumer<Descriptor>,
        done: Producer<u64>,
    }

    impl Rig {
        fn new() -> Rig {
            let buffers = Arc::new(Mapping::anonymous(BUFFERS as usize * BUFFER).unwrap());
            let ((put, queued), (done, reaped)) = (both_ends(BUFFERS), both_ends(BUFFERS));
            Rig { outbox: Outbox::new(buffers, 0..BUFFERS, put, reaped), queued, done }
        }

        fn transmit(&mut self) -> Vec<Frame> {
            let (mut frames, mut bytes) = (Vec::new(), Vec::new());
            let parts: Vec<_> = self.queued.waiting().collect();
            for part in &parts {
                let at = bytes.len();
                bytes.resize(at + part.len as usize, 0);
                self.outbox.buffers.read(part.at, &mut bytes[at..]).unwrap();
                if part.options != libc::XDP_PKT_CONTD {
                    frames.push(Frame::new(&std::mem::take(&mut bytes)));
                }
                self.done.push(part.at);
            }
            assert!(bytes.is_empty(), "a chain has no end");
            self.queued.release(parts.len());
            self.done.publish();
            frames
        }
    }

    fn frames(lens: &[usize]) -> Vec<Frame> {
        let bytes = |len: usize| (0..len).map(|at| (at % 251 + len) as u8).collect::<Vec<_>>();
        lens.iter().map(|&len| Frame::new(&bytes(len))).collect()
    }

    #[test]
    fn long_frames_leave_as_chains() {
        let (mut rig, frames) = (Rig::new(), frames(&[60, BUFFER, BUFFER + 1, 3 * BUFFER]));
        assert_eq!(rig.outbox.put(&frames), 4);
        assert_eq!(rig.transmit(), frames);
    }

    #[test]
    fn no_frame_overtakes_one_that_has_to_wait_for_buffers() {
        let (mut rig, frames) = (Rig::new(), frames(&[9000, 9001, 60]));
        assert_eq!(rig.outbox.put(&frames), 1);
        assert_eq!(rig.outbox.put(&frames[1..]), 0);
        assert_eq!(rig.transmit(), frames[..1]);
        assert_eq!(rig.outbox.put(&frames[1..]), 2);
        assert_eq!(rig.transmit(), frames[1..]);
    }
}
