//! A driver's end of a split virtqueue, whose buffers are used in order.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use anyhow::Result;
use rustix::event::{EventfdFlags, eventfd};
use vswitch_lab::guest::{FrontEnd, request};

use super::memory::Memory;

/// How many buffers a ring has: as many as the longest queue of a common NIC.
pub const SIZE: usize = 4096;
/// The memory that a ring takes without its buffers.
pub const FOOTPRINT: usize = 32 * SIZE;

/// Where its parts are, after the descriptors. Each opens with its flags and its index.
const AVAILABLE: usize = 16 * SIZE;
const USED: usize = 20 * SIZE;
const INDEX: usize = 2;
const ENTRIES: usize = 4;
const NO_INTERRUPT: u16 = 1;
const WRITABLE: u64 = 2;

/// One ring.
pub struct Ring {
    start: usize,
    /// The buffers that have been offered so far, and those seen to be used.
    offered: usize,
    used: usize,
    /// Both sides poll, but a switch wants to be given this.
    notifier: OwnedFd,
}

impl Ring {
    /// An empty ring at the address `start`.
    pub fn new(memory: &Memory, start: usize) -> Result<Self> {
        memory.short(start + AVAILABLE).store(NO_INTERRUPT.to_le(), Relaxed);
        for slot in 0..SIZE {
            let entry = memory.short(start + AVAILABLE + ENTRIES + 2 * slot);
            entry.store((slot as u16).to_le(), Relaxed);
        }
        let notifier = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Self { start, offered: 0, used: 0, notifier })
    }

    /// Has a switch run it as the ring with this index, in memory that is said to start at `base`.
    pub fn attach(&self, front_end: &FrontEnd, index: usize, base: u64) -> Result<()> {
        let [table, used, available] =
            [0, USED, AVAILABLE].map(|it| base + (self.start + it) as u64);
        front_end.set(request::SET_VRING_NUM, index, SIZE as u32)?;
        front_end.set(request::SET_VRING_BASE, index, 0)?;
        front_end.send(request::SET_VRING_ADDR, &[index as u64, table, used, available, 0], &[])?;
        for request in [request::SET_VRING_CALL, request::SET_VRING_KICK] {
            front_end.send(request, &[index as u64], &[self.notifier.as_fd()])?;
        }
        Ok(())
    }

    /// How many buffers have been offered since the start.
    pub fn offered(&self) -> usize {
        self.offered
    }

    /// How many more can be offered.
    pub fn room(&self) -> usize {
        SIZE - (self.offered - self.used)
    }

    /// Adds a buffer, which the switch sees after [`Ring::publish`].
    #[inline]
    pub fn offer(&mut self, memory: &Memory, address: usize, len: usize, is_writable: bool) {
        let (descriptor, flags) =
            (self.start + 16 * (self.offered % SIZE), u64::from(is_writable) * WRITABLE);
        for (at, word) in [(descriptor, address as u64), (descriptor + 8, flags << 32 | len as u64)]
        {
            // A word that is left alone stays in the switch's cache.
            if memory.long(at).load(Relaxed) != word.to_le() {
                memory.long(at).store(word.to_le(), Relaxed);
            }
        }
        self.offered += 1;
    }

    /// Lets the switch see what has been offered.
    #[inline]
    pub fn publish(&self, memory: &Memory) {
        memory.short(self.start + AVAILABLE + INDEX).store((self.offered as u16).to_le(), Release);
    }

    /// Takes back up to `most` used buffers, and returns their numbers in the order of offering.
    #[inline]
    pub fn reclaim(&mut self, memory: &Memory, most: usize) -> std::ops::Range<usize> {
        let index = u16::from_le(memory.short(self.start + USED + INDEX).load(Acquire));
        let first = self.used;
        self.used += most.min(index.wrapping_sub(first as u16).into());
        first..self.used
    }
}
