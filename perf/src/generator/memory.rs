//! Memory that the generator shares with a switch.
#![allow(unsafe_code)]

use std::fs::File;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicU16, AtomicU64};

use anyhow::{Context, Result};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

/// A file in memory, and its mapping. An address is an offset in it.
pub struct Memory {
    /// What the switch is given.
    pub file: File,
    /// Its length.
    pub len: usize,
    base: NonNull<u8>,
}

// SAFETY: The mapping belongs to no thread, and is reached only through atomics.
unsafe impl Send for Memory {}

impl Memory {
    /// At least `len` bytes of zeros.
    pub fn new(len: usize) -> Result<Self> {
        let len = len.next_multiple_of(2 << 20);
        let file = File::from(memfd_create("generator", MemfdFlags::CLOEXEC)?);
        file.set_len(len as u64)?;
        let (access, flags) =
            (ProtFlags::READ | ProtFlags::WRITE, MapFlags::SHARED | MapFlags::POPULATE);
        // SAFETY: The kernel chooses the addresses, so nothing is replaced.
        let base = unsafe { mmap(ptr::null_mut(), len, access, flags, &file, 0) }?;
        Ok(Self { file, len, base: NonNull::new(base.cast()).context("no mapping")? })
    }

    /// The 16 bits at `address`.
    #[inline]
    pub fn short(&self, address: usize) -> &AtomicU16 {
        // SAFETY: The pointer is aligned and within the mapping, which lasts as long as `self`.
        unsafe { AtomicU16::from_ptr(self.pointer(address)) }
    }

    /// The 64 bits at `address`.
    #[inline]
    pub fn long(&self, address: usize) -> &AtomicU64 {
        // SAFETY: As above.
        unsafe { AtomicU64::from_ptr(self.pointer(address)) }
    }

    #[inline]
    fn pointer<T>(&self, address: usize) -> *mut T {
        assert!(address < self.len && address.is_multiple_of(size_of::<T>()));
        self.base.as_ptr().wrapping_add(address).cast()
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // SAFETY: The range is the one that was mapped, and nothing borrows it any more.
        let _ = unsafe { munmap(self.base.as_ptr().cast(), self.len) };
    }
}
