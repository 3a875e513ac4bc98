//! Takes frames from a socket's receive ring.
//!
//! A frame is copied out of its buffers, which go straight back to the kernel. So a frame that
//! waits at another port never starves the NIC.

use std::ops::Range;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use vswitch_packet::{BATCH, DropCounts, DropReason, Frame, MAX_FRAME, Pool};

use super::memory::{Consumer, Descriptor, Mapping, Producer};
use super::socket::{BUFFER, Socket};
use super::unfinished;
use crate::Receiver;

/// The receiving half of a socket.
pub struct Inbox {
    buffers: Arc<Mapping>,
    arrived: Consumer<Descriptor>,
    empty: Producer<u64>,
}

/// The number of descriptors and of bytes in the first frame, if all of it is there.
#[inline]
fn measure(descriptors: impl Iterator<Item = Descriptor>) -> Option<(usize, usize)> {
    let mut len = 0;
    for (index, part) in descriptors.enumerate() {
        len += part.len as usize;
        if part.options & libc::XDP_PKT_CONTD == 0 {
            return Some((index + 1, len));
        }
    }
    None
}

#[inline]
fn gather(
    buffers: &Mapping,
    mut parts: impl Iterator<Item = Descriptor>,
    len: usize,
    pool: &mut Pool,
) -> Option<Frame> {
    if len > MAX_FRAME {
        return None;
    }
    let mut frame = pool.take(len);
    parts.try_for_each(|part| {
        let at = frame.len();
        frame.resize(at + part.len as usize);
        buffers.read(part.at, &mut frame[at..])
    })?;
    Some(frame)
}

impl Inbox {
    /// Hands the kernel the buffers with these numbers.
    pub fn new(
        buffers: Arc<Mapping>,
        numbers: Range<u32>,
        arrived: Consumer<Descriptor>,
        mut empty: Producer<u64>,
    ) -> Inbox {
        numbers.for_each(|number| empty.push(u64::from(number) * BUFFER as u64));
        empty.publish();
        Inbox { buffers, arrived, empty }
    }

    #[inline]
    fn is_empty(&self) -> bool {
        self.arrived.waiting().len() == 0
    }

    #[inline]
    fn take(&mut self, batch: &mut Vec<Frame>, pool: &mut Pool, drops: &mut DropCounts) {
        let (mut waiting, mut used) = (self.arrived.waiting(), 0);
        for _ in 0..BATCH {
            let Some((parts, len)) = measure(waiting.clone()) else { break };
            match gather(&self.buffers, waiting.clone().take(parts), len, pool) {
                Some(frame) => batch.push(frame),
                None => drops.add(DropReason::TooBig, 1),
            }
            for part in waiting.by_ref().take(parts) {
                self.empty.push(part.at & !(BUFFER as u64 - 1));
            }
            used += parts;
        }
        drop(waiting);
        if used != 0 {
            // In this order, so that a buffer is never filled before the ring has room for it.
            self.arrived.release(used);
            self.empty.publish();
        }
    }
}

/// A worker's means to read one queue.
pub struct XdpReceiver {
    pub socket: Arc<Socket>,
    /// The interface's MTU, if its frames may have come from a stack that left work undone.
    pub unfinished_mtu: Option<Arc<AtomicU32>>,
}

impl XdpReceiver {
    /// Runs the driver, or wakes it. If that fails the interface is down, and has no frames.
    fn prompt(&self) {
        let _ = self.socket.receive_nothing();
    }
}

impl Receiver for XdpReceiver {
    fn receive(&mut self, batch: &mut Vec<Frame>, pool: &mut Pool, drops: &mut DropCounts) {
        let (mut inbox, before) = (self.socket.inbox.lock(), batch.len());
        if inbox.is_empty() && (self.socket.busy_poll || inbox.empty.needs_wakeup()) {
            self.prompt();
        }
        inbox.take(batch, pool, drops);
        if let Some(mtu) = &self.unfinished_mtu {
            let mtu = mtu.load(Ordering::Relaxed) as usize;
            batch[before..].iter_mut().for_each(|frame| unfinished::recognise(frame, mtu));
        }
    }

    fn rest(&mut self) -> bool {
        let inbox = self.socket.inbox.lock();
        // A driver that ran out of buffers would deliver nothing, and so never raise the alarm.
        if inbox.empty.needs_wakeup() {
            self.prompt();
        }
        inbox.is_empty()
    }

    /// The socket is readable for as long as its ring holds a frame.
    fn alarm(&self) -> Option<Arc<OwnedFd>> {
        Some(self.socket.fd.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::xdp::memory::both_ends;
    use crate::xdp::socket::RECEIVE_ROOM;

    const BUFFERS: u32 = 128;

    /// An inbox, and the kernel's ends of its rings.
    struct Rig {
        inbox: Inbox,
        arrived: Producer<Descriptor>,
        empty: Consumer<u64>,
        drops: DropCounts,
    }

    impl Rig {
        fn new() -> Rig {
            let buffers = Arc::new(Mapping::anonymous(BUFFERS as usize * BUFFER).unwrap());
            let ((arrived, taken), (filled, empty)) = (both_ends(BUFFERS), both_ends(BUFFERS));
            let inbox = Inbox::new(buffers, 0..BUFFERS, taken, filled);
            Rig { inbox, arrived, empty, drops: DropCounts::default() }
        }

        fn deliver_part(&mut self, bytes: &[u8], goes_on: bool) {
            let buffer = self.empty.waiting().next().unwrap();
            assert!(buffer.is_multiple_of(BUFFER as u64));
            self.empty.release(1);
            let at = buffer + (BUFFER - RECEIVE_ROOM) as u64;
            self.inbox.buffers.write(at, bytes).unwrap();
            self.arrived.push(Descriptor { at, len: bytes.len() as u32, options: goes_on.into() });
            self.arrived.publish();
        }

        fn take(&mut self) -> Vec<Vec<u8>> {
            let mut batch = Vec::new();
            self.inbox.take(&mut batch, &mut Pool::default(), &mut self.drops);
            batch.iter().map(|frame| frame.to_vec()).collect()
        }
    }

    #[test]
    fn frames_come_in_batches_and_every_buffer_goes_back() {
        let mut rig = Rig::new();
        let frames: Vec<_> = (0..100).map(|number| vec![number; 60]).collect();
        for _ in 0..3 {
            frames.iter().for_each(|frame| rig.deliver_part(frame, false));
            assert_eq!(rig.take(), frames[..BATCH]);
            assert_eq!(rig.take(), frames[BATCH..]);
            assert!(rig.inbox.is_empty());
            assert_eq!(rig.empty.waiting().len(), BUFFERS as usize);
        }
    }

    #[test]
    fn a_chain_is_taken_only_when_it_is_whole() {
        let mut rig = Rig::new();
        rig.deliver_part(b"one", false);
        rig.deliver_part(b"tw", true);
        assert_eq!(rig.take(), [b"one"]);
        rig.deliver_part(b"o", false);
        assert_eq!(rig.take(), [b"two"]);
    }

    #[test]
    fn a_chain_longer_than_any_frame_is_dropped_and_counted() {
        let mut rig = Rig::new();
        (0..40).for_each(|part| rig.deliver_part(&[0; RECEIVE_ROOM], part < 39));
        rig.deliver_part(b"next", false);
        assert_eq!(rig.take(), [b"next"]);
        assert_eq!(rig.drops.get(DropReason::TooBig), 1);
        assert_eq!(rig.empty.waiting().len(), BUFFERS as usize);
    }
}
