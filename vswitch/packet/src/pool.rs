//! Buffers that are used again, so that forwarding does not allocate.

use std::sync::Arc;

use crossbeam::queue::ArrayQueue;

use crate::frame::HEADROOM;
use crate::{Frame, MAX_FRAME};

/// Buffer sizes. Each is an odd number of cache lines, so that frames' headers fall in different
/// cache sets. The large one also has room for what the kernel writes ahead of a received frame.
const SIZES: [usize; 2] = [33 * 64, 1035 * 64];
const _: () = assert!(SIZES[1] >= HEADROOM + 256 + MAX_FRAME);

/// How many buffers of each size a pool keeps at hand, and the depot after that.
const KEPT: [usize; 2] = [1024, 128];

/// Where pools leave their surplus. A frame that one worker hands to another returns this way.
pub struct Depot([ArrayQueue<Box<[u8]>>; 2]);

impl Default for Depot {
    fn default() -> Self {
        Depot(KEPT.map(ArrayQueue::new))
    }
}

/// One thread's free buffers. The last one returned is the first reused, while it is still cached.
#[derive(Default)]
pub struct Pool {
    free: [Vec<Box<[u8]>>; 2],
    depot: Arc<Depot>,
}

impl Pool {
    /// A pool that shares its surplus through `depot`.
    pub fn sharing(depot: Arc<Depot>) -> Pool {
        Pool { free: KEPT.map(Vec::with_capacity), depot }
    }

    /// An empty frame with room for `len` bytes.
    #[inline(always)]
    pub fn take(&mut self, len: usize) -> Frame {
        Frame::within(self.buffer(len))
    }

    #[inline(always)]
    fn buffer(&mut self, len: usize) -> Box<[u8]> {
        if HEADROOM + len <= SIZES[0] {
            self.free[0].pop().unwrap_or_else(|| self.replenish(0))
        } else {
            self.free[1].pop().unwrap_or_else(|| self.replenish(1))
        }
    }

    #[cold]
    fn replenish(&self, class: usize) -> Box<[u8]> {
        self.depot.0[class].pop().unwrap_or_else(|| vec![0; SIZES[class]].into())
    }

    /// A frame that holds `bytes`.
    #[inline(always)]
    pub fn fill(&mut self, bytes: &[u8]) -> Frame {
        if HEADROOM + bytes.len() > SIZES[1] {
            return Frame::new(bytes);
        }
        Frame::holding(self.buffer(bytes.len()), bytes)
    }

    /// A second frame like `frame`.
    #[inline]
    pub fn copy(&mut self, frame: &Frame) -> Frame {
        let mut copy = self.fill(frame);
        copy.offload = frame.offload;
        copy
    }

    /// Moves a short frame out of a large buffer, for when it has to wait in a queue.
    pub fn shrink(&mut self, frame: Frame) -> Frame {
        if frame.footprint() <= SIZES[0] || HEADROOM + frame.len() > SIZES[0] {
            return frame;
        }
        let copy = self.copy(&frame);
        self.give(frame);
        copy
    }

    /// Takes back the buffers of all `frames`, and leaves the list empty.
    #[inline]
    pub fn give_all(&mut self, frames: &mut Vec<Frame>) {
        let small = &mut self.free[0];
        if small.len() + frames.len() <= KEPT[0]
            && frames.iter().all(|frame| frame.footprint() == SIZES[0])
        {
            small.extend(frames.drain(..).map(Frame::into_buffer));
        } else {
            frames.drain(..).for_each(|frame| self.give(frame));
        }
    }

    /// Takes back a frame's buffer.
    #[inline]
    pub fn give(&mut self, frame: Frame) {
        let buffer = frame.into_buffer();
        let Some(class) = SIZES.iter().position(|&size| size == buffer.len()) else { return };
        if self.free[class].len() < KEPT[class] {
            self.free[class].push(buffer);
        } else {
            // With the depot full too, the buffer is freed.
            drop(self.depot.0[class].push(buffer));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_pools_surplus_feeds_another() {
        let depot = Arc::new(Depot::default());
        let (mut receiver, mut sender) = (Pool::sharing(depot.clone()), Pool::sharing(depot));
        let frames: Vec<_> = (0..=KEPT[0]).map(|_| receiver.fill(b"x")).collect();
        let last = frames.last().unwrap().as_ptr();
        frames.into_iter().for_each(|frame| sender.give(frame));
        assert_eq!(receiver.take(1).as_ptr(), last);
    }

    #[test]
    fn a_frame_holds_what_it_was_filled_with_at_any_length() {
        let bytes: Vec<u8> = (0..70_000).map(|at| (at % 251) as u8).collect();
        let mut pool = Pool::default();
        for len in (0..100).chain([SIZES[0] - HEADROOM, SIZES[0], SIZES[1] - HEADROOM, SIZES[1]]) {
            let mut frames = vec![pool.fill(&bytes[len % 7..][..len])];
            assert_eq!(frames[0][..], bytes[len % 7..][..len]);
            pool.give_all(&mut frames);
        }
    }

    #[test]
    fn a_short_frame_shrinks_unchanged() {
        let mut pool = Pool::default();
        let mut frame = pool.take(MAX_FRAME);
        frame.append(b"short");
        let frame = pool.shrink(frame);
        assert_eq!((&*frame, frame.footprint()), (&b"short"[..], SIZES[0]));
    }
}
