//! The ring of buffers that io_uring receives into.
//!
//! A turn takes in as many frames as the ring has buffers, so it is given only the next batch's.
#![allow(unsafe_code)]

use std::ptr::NonNull;
use std::sync::atomic::{AtomicU16, Ordering};

use io_uring::types::BufRingEntry;
use vswitch_packet::{BATCH, Frame, MAX_FRAME, Pool, next_batch};

/// The ring must start a page, and pages are as large as 64 KiB.
#[repr(C, align(65536))]
struct Entries([BufRingEntry; BATCH]);

pub struct Buffers {
    entries: NonNull<Entries>,
    tail: u16,
    /// By ID, those that the kernel has.
    lent: Vec<Option<Frame>>,
    free_ids: Vec<u16>,
    /// The buffers that have been taken since the last refill, and their bytes.
    taken: (usize, usize),
}

impl Buffers {
    pub fn new() -> Buffers {
        // SAFETY: An entry is plain numbers, so all zeros is valid.
        let entries = NonNull::from(Box::leak(unsafe { Box::new_zeroed().assume_init() }));
        let (lent, free_ids) = (vec![None; BATCH], (0..BATCH as u16).collect());
        Buffers { entries, tail: 0, lent, free_ids, taken: (1, 0) }
    }

    /// Where the ring is. It has [`BATCH`] entries, and lives for as long as this does.
    pub fn address(&self) -> u64 {
        self.entries.as_ptr() as u64
    }

    /// Makes up for what has been taken. By now, the pool has got those same buffers back.
    #[inline]
    pub fn refill(&mut self, pool: &mut Pool) {
        let (count @ 1.., bytes) = std::mem::take(&mut self.taken) else { return };
        let wanted = next_batch(count, bytes);
        while BATCH - self.free_ids.len() < wanted
            && let Some(id) = self.free_ids.pop()
        {
            self.offer(id, pool.take(MAX_FRAME));
        }
    }

    fn offer(&mut self, id: u16, frame: Frame) {
        let (room, first) =
            (self.lent[usize::from(id)].insert(frame).tailroom(), self.entries.cast());
        // SAFETY: The index is within the ring, and the kernel does not read past the tail.
        let entry: &mut BufRingEntry =
            unsafe { first.add(usize::from(self.tail) % BATCH).as_mut() };
        entry.set_addr(room.as_mut_ptr() as u64);
        entry.set_len(room.len() as u32);
        entry.set_bid(id);
        self.tail = self.tail.wrapping_add(1);
        // SAFETY: The tail is an aligned field of the first entry, which nothing else here writes.
        let tail = unsafe { AtomicU16::from_ptr(BufRingEntry::tail(first.as_ptr()).cast_mut()) };
        tail.store(self.tail, Ordering::Release);
    }

    /// Takes the buffer into which the kernel put `len` bytes.
    #[inline]
    pub fn take(&mut self, id: u16, len: usize) -> Option<Frame> {
        let mut frame = self.lent[usize::from(id)].take()?;
        self.free_ids.push(id);
        self.taken = (self.taken.0 + 1, self.taken.1 + len);
        let room = frame.tailroom().len();
        frame.resize(len.min(room));
        Some(frame)
    }
}

impl Drop for Buffers {
    fn drop(&mut self) {
        // SAFETY: The pointer came from a box, and the ring that used it is dropped first.
        drop(unsafe { Box::from_raw(self.entries.as_ptr()) });
    }
}
