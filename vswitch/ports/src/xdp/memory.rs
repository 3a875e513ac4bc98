//! The memory that a socket shares with the kernel: its buffers, and its rings.
//!
//! A ring has one producer and one consumer, of which the kernel is one. Each counts the entries
//! that it is done with in an index that runs on and wraps. An index is stored with `Release` and
//! loaded with `Acquire`, which hands over the entries, and the buffers that they name.
//!
//! No reference to a buffer or an entry is ever made: bytes are copied in and out.
#![allow(unsafe_code)]

use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// Mapped memory, with every access checked against its bounds.
pub struct Mapping {
    start: *mut u8,
    len: usize,
}

// SAFETY: The memory belongs to no thread. Indexes are atomic, and an entry or a buffer is touched
// only by the side that the indexes have handed it to.
unsafe impl Send for Mapping {}
// SAFETY: As above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// New memory, of zeros.
    pub fn anonymous(len: usize) -> io::Result<Mapping> {
        Mapping::new(len, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1, 0)
    }

    /// The ring that a socket offers at `offset`.
    pub fn of(socket: &OwnedFd, offset: u64, len: usize) -> io::Result<Mapping> {
        Mapping::new(len, libc::MAP_SHARED | libc::MAP_POPULATE, socket.as_raw_fd(), offset)
    }

    fn new(len: usize, flags: i32, fd: i32, offset: u64) -> io::Result<Mapping> {
        let (anywhere, access) = (std::ptr::null_mut(), libc::PROT_READ | libc::PROT_WRITE);
        // SAFETY: The kernel chooses the address, so nothing that is in use is replaced.
        match unsafe { libc::mmap(anywhere, len, access, flags, fd, offset as libc::off_t) } {
            libc::MAP_FAILED => Err(io::Error::last_os_error()),
            start => Ok(Mapping { start: start.cast(), len }),
        }
    }

    pub fn address(&self) -> u64 {
        self.start as u64
    }

    /// The place of `len` bytes at `at`, if they are all inside.
    #[inline]
    fn place(&self, at: u64, len: usize) -> Option<*mut u8> {
        let end = at.checked_add(len as u64)?;
        (end <= self.len as u64).then(|| self.start.wrapping_add(at as usize))
    }

    /// Fills `bytes` from a buffer that the kernel has handed over, unless that is out of bounds.
    #[inline]
    pub fn read(&self, at: u64, bytes: &mut [u8]) -> Option<()> {
        let from = self.place(at, bytes.len())?;
        // SAFETY: The source is in bounds, and no slice lies in a mapping.
        unsafe { from.copy_to_nonoverlapping(bytes.as_mut_ptr(), bytes.len()) };
        Some(())
    }

    /// Copies `bytes` to a buffer that the kernel does not hold, unless that is out of bounds.
    #[inline]
    pub fn write(&self, at: u64, bytes: &[u8]) -> Option<()> {
        let to = self.place(at, bytes.len())?;
        // SAFETY: The destination is in bounds, and no slice lies in a mapping.
        unsafe { to.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
        Some(())
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: Nothing points into it any more. The kernel has pinned the pages that it uses.
        unsafe { libc::munmap(self.start.cast(), self.len) };
    }
}

/// A frame, or a part of one, in a buffer: the kernel's `struct xdp_desc`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Descriptor {
    pub at: u64,
    pub len: u32,
    pub options: u32,
}

/// What a ring can hold.
///
/// # Safety
/// Any bytes must make a valid value, whose alignment is at most 8.
pub unsafe trait Entry: Copy {}
// SAFETY: It is an integer.
unsafe impl Entry for u64 {}
// SAFETY: It consists of integers.
unsafe impl Entry for Descriptor {}

/// Where a ring's parts are in its mapping.
#[derive(Clone, Copy)]
pub struct Offsets {
    pub produced: u64,
    pub consumed: u64,
    pub entries: u64,
    pub flags: u64,
}

/// A ring whose parts are known to be aligned and within its mapping.
pub struct Ring<T> {
    mapping: Arc<Mapping>,
    offsets: Offsets,
    len: u32,
    entry: PhantomData<T>,
}

impl<T: Entry> Ring<T> {
    pub fn new(mapping: Arc<Mapping>, offsets: Offsets, len: u32) -> io::Result<Ring<T>> {
        let Offsets { produced, consumed, entries, flags } = offsets;
        let is_word = |at: u64| at.is_multiple_of(4) && mapping.place(at, 4).is_some();
        let is_sound = len.is_power_of_two()
            && [produced, consumed, flags].into_iter().all(is_word)
            && entries.is_multiple_of(8)
            && mapping.place(entries, len as usize * size_of::<T>()).is_some();
        let ring = is_sound.then_some(Ring { mapping, offsets, len, entry: PhantomData });
        ring.ok_or_else(|| io::Error::other("the ring has an unknown layout"))
    }

    /// The word at one of the offsets that `new` has checked.
    #[inline]
    fn word(&self, which: impl Fn(&Offsets) -> u64) -> &AtomicU32 {
        let place = self.mapping.start.wrapping_add(which(&self.offsets) as usize);
        // SAFETY: It is aligned and within the mapping, and both sides access it atomically.
        unsafe { AtomicU32::from_ptr(place.cast()) }
    }

    #[inline]
    fn produced(&self) -> &AtomicU32 {
        self.word(|offsets| offsets.produced)
    }

    #[inline]
    fn consumed(&self) -> &AtomicU32 {
        self.word(|offsets| offsets.consumed)
    }

    #[inline]
    fn slot(&self, index: u32) -> *mut T {
        let entries = self.mapping.start.wrapping_add(self.offsets.entries as usize);
        entries.cast::<T>().wrapping_add((index & (self.len - 1)) as usize)
    }
}

/// The end of a ring that entries are put into. Its user sees to it that they fit.
pub struct Producer<T> {
    ring: Ring<T>,
    next: u32,
}

impl<T: Entry> Producer<T> {
    pub fn new(ring: Ring<T>) -> Producer<T> {
        Producer { next: ring.produced().load(Relaxed), ring }
    }

    /// How many entries the consumer has yet to take.
    #[inline]
    pub fn backlog(&self) -> u32 {
        self.next.wrapping_sub(self.ring.consumed().load(Acquire))
    }

    /// Adds an entry, which the consumer sees after [`Producer::publish`].
    #[inline]
    pub fn push(&mut self, entry: T) {
        // SAFETY: Every slot is aligned and within the mapping.
        unsafe { self.ring.slot(self.next).write_volatile(entry) };
        self.next = self.next.wrapping_add(1);
    }

    #[inline]
    pub fn publish(&mut self) {
        self.ring.produced().store(self.next, Release);
    }

    /// Whether the kernel will not look at the ring until a system call tells it to.
    #[inline]
    pub fn needs_wakeup(&self) -> bool {
        self.ring.word(|offsets| offsets.flags).load(Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }
}

/// The end of a ring that entries are taken from.
pub struct Consumer<T> {
    ring: Ring<T>,
    next: u32,
}

impl<T: Entry> Consumer<T> {
    pub fn new(ring: Ring<T>) -> Consumer<T> {
        Consumer { next: ring.consumed().load(Relaxed), ring }
    }

    /// The entries that wait at present. They stay until [`Consumer::release`].
    #[inline]
    pub fn waiting(&self) -> impl ExactSizeIterator<Item = T> + Clone {
        let count = self.ring.produced().load(Acquire).wrapping_sub(self.next);
        (0..count).map(|ahead| {
            // SAFETY: Every slot is aligned and within the mapping, and any bytes make an entry.
            unsafe { self.ring.slot(self.next.wrapping_add(ahead)).read_volatile() }
        })
    }

    /// Gives the places of the first `count` entries back to the producer.
    #[inline]
    pub fn release(&mut self, count: usize) {
        self.next = self.next.wrapping_add(count as u32);
        self.ring.consumed().store(self.next, Release);
    }
}

/// Both ends of a ring, so that a test can play the kernel. Its indexes are about to wrap.
#[cfg(test)]
pub fn both_ends<T: Entry>(len: u32) -> (Producer<T>, Consumer<T>) {
    let offsets = Offsets { produced: 0, consumed: 64, flags: 128, entries: 192 };
    let mapping = Arc::new(Mapping::anonymous(192 + len as usize * size_of::<T>()).unwrap());
    let ring = || Ring::<T>::new(mapping.clone(), offsets, len).unwrap();
    ring().produced().store(u32::MAX - 2, Relaxed);
    ring().consumed().store(u32::MAX - 2, Relaxed);
    (Producer::new(ring()), Consumer::new(ring()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_cross_between_threads_in_order_as_the_indexes_wrap() {
        const COUNT: u64 = 2000;
        let (mut producer, mut consumer) = both_ends::<u64>(64);
        let sending = std::thread::spawn(move || {
            for number in 0..COUNT {
                while producer.backlog() == 64 {
                    std::thread::yield_now();
                }
                producer.push(number);
                producer.publish();
            }
        });
        let mut seen = Vec::new();
        while seen.len() < COUNT as usize {
            let before = seen.len();
            seen.extend(consumer.waiting());
            consumer.release(seen.len() - before);
            std::thread::yield_now();
        }
        sending.join().unwrap();
        assert!(seen.into_iter().eq(0..COUNT));
    }

    #[test]
    fn nothing_outside_a_mapping_can_be_reached() {
        let mapping = Arc::new(Mapping::anonymous(4096).unwrap());
        assert_eq!(mapping.write(4094, b"ab"), Some(()));
        assert_eq!(mapping.write(4095, b"ab"), None);
        assert_eq!(mapping.read(u64::MAX, &mut [0; 2]), None);
        let offsets = Offsets { produced: 0, consumed: 4, flags: 8, entries: 16 };
        assert!(Ring::<u64>::new(mapping.clone(), offsets, 256).is_ok());
        assert!(Ring::<u64>::new(mapping, offsets, 512).is_err());
    }
}
