//! A guest's memory in this process, and the only code that touches it.
//!
//! All regions are mapped into one reserved range of addresses, so that an offset names any byte.
//! The guest writes to them at any time. Nothing therefore borrows their bytes: they are copied, or
//! accessed as atomics.
//!
//! The files' owner can shorten them, and touching a lost page raises SIGBUS. The handler puts
//! blank memory in their place, so that the access completes, and [`Mapping::visit`] then fails.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::marker::PhantomData;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Once;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, AtomicU64, Ordering, compiler_fence};
use std::{io, ptr};

use super::fault::Flaw;

const BLANK: c_int = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
const READ_WRITE: c_int = libc::PROT_READ | libc::PROT_WRITE;

thread_local! {
    /// The mapping that this thread is visiting, for the signal handler.
    static VISITED: Cell<*const Mapping> = const { Cell::new(ptr::null()) };
}

/// Some bytes of a [`Mapping`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    pub at: usize,
    pub len: usize,
}

/// A range of addresses, and the files that have been placed in it.
pub struct Mapping {
    base: *mut u8,
    len: usize,
    /// The largest page size of its files. `base + start` is a multiple of it.
    grain: usize,
    start: usize,
    is_withdrawn: AtomicBool,
}

// SAFETY: The range belongs to no thread, and all access to it allows for concurrent writers.
unsafe impl Send for Mapping {}
// SAFETY: As above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Reserves room for `len` bytes of files, whose pages have at most `grain` bytes.
    pub fn reserve(len: usize, grain: usize) -> io::Result<Mapping> {
        static HANDLER: Once = Once::new();
        HANDLER.call_once(catch_bus_errors);
        let len = len + grain;
        // SAFETY: The kernel chooses the addresses, so nothing is replaced.
        let base = unsafe { libc::mmap(ptr::null_mut(), len, libc::PROT_NONE, BLANK, -1, 0) };
        if base == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let start = base.addr().next_multiple_of(grain) - base.addr();
        Ok(Mapping { base: base.cast(), len, grain, start, is_withdrawn: AtomicBool::new(false) })
    }

    /// The first offset at which a file may be placed.
    pub fn start(&self) -> usize {
        self.start
    }

    /// Maps `file`, from `offset` on, at `span`.
    pub fn place(&mut self, span: Span, file: BorrowedFd<'_>, offset: i64) -> io::Result<()> {
        let to = self.window().pointer(span.at, span.len).cast();
        let flags = libc::MAP_SHARED | libc::MAP_FIXED;
        // SAFETY: Only reserved addresses are replaced, and `&mut self` shows that none is in use.
        if unsafe { libc::mmap(to, span.len, READ_WRITE, flags, file.as_raw_fd(), offset) } != to {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: The advice only keeps the guest's secrets out of a core dump.
        unsafe { libc::madvise(to, span.len, libc::MADV_DONTDUMP) };
        Ok(())
    }

    #[inline]
    fn window(&self) -> Window<'_> {
        Window { base: self.base, len: self.len, mapping: PhantomData }
    }

    /// Lets `work` at the memory. If some of it is gone, what `work` has read is not to be used.
    #[inline]
    pub fn visit<T>(&self, work: impl FnOnce(Window<'_>) -> Result<T, Flaw>) -> Result<T, Flaw> {
        struct Leave(*const Mapping);
        impl Drop for Leave {
            #[inline]
            fn drop(&mut self) {
                compiler_fence(Ordering::SeqCst);
                VISITED.set(self.0);
            }
        }
        let leave = Leave(VISITED.replace(self));
        compiler_fence(Ordering::SeqCst);
        let outcome = work(self.window());
        drop(leave);
        if self.is_withdrawn.load(Ordering::Acquire) { Err(Flaw::Withdrawn) } else { outcome }
    }

    /// Makes the offset `at` safe to touch again, and says whether that worked.
    fn blank_out(&self, at: usize) -> bool {
        self.is_withdrawn.store(true, Ordering::SeqCst);
        let page = self.start + at.saturating_sub(self.start) / self.grain * self.grain;
        // A host that never overcommits may refuse to replace the whole.
        [(0, self.len), (page, self.grain.min(self.len - page))].into_iter().any(|(at, len)| {
            let to = self.base.wrapping_add(at).cast();
            // SAFETY: The addresses are this mapping's, and its users expect their bytes to change.
            unsafe { libc::mmap(to, len, READ_WRITE, BLANK | libc::MAP_FIXED, -1, 0) == to }
        })
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: The range is the one that was reserved, and no window outlives the mapping.
        unsafe { libc::munmap(self.base.cast(), self.len) };
    }
}

fn catch_bus_errors() {
    // SAFETY: All zeros is a valid `sigaction`, and the handler has the form that its flags name.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = on_bus_error as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
        libc::sigaction(libc::SIGBUS, &action, ptr::null_mut());
    }
}

extern "C" fn on_bus_error(signal: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: The kernel passes a valid `info`. `VISITED` is null, or borrowed by the `visit` that
    // this signal has interrupted.
    let (address, mapping) = unsafe { ((*info).si_addr().addr(), VISITED.get().as_ref()) };
    let is_mended = mapping.is_some_and(|mapping| {
        let at = address.wrapping_sub(mapping.base.addr());
        at < mapping.len && mapping.blank_out(at)
    });
    if !is_mended {
        // SAFETY: Both calls are allowed in a handler. They end the process as if there were none.
        unsafe {
            libc::signal(signal, libc::SIG_DFL);
            libc::raise(signal);
        }
    }
}

/// An atomic integer.
///
/// # Safety
/// Every bit pattern must be valid, and it must be sound to change them through `&self`.
pub unsafe trait Word {}
// SAFETY: It is an atomic integer.
unsafe impl Word for AtomicU16 {}
// SAFETY: It is an atomic integer.
unsafe impl Word for AtomicU32 {}
// SAFETY: It is an atomic integer.
unsafe impl Word for AtomicU64 {}

/// Access to a mapping during a visit. Offsets come from spans that have been checked against its
/// regions, so one outside it is a bug of ours, and panics.
#[derive(Clone, Copy)]
pub struct Window<'a> {
    base: *mut u8,
    len: usize,
    mapping: PhantomData<&'a Mapping>,
}

impl<'a> Window<'a> {
    #[inline]
    fn pointer(self, at: usize, len: usize) -> *mut u8 {
        assert!(at <= self.len && len <= self.len - at);
        self.base.wrapping_add(at)
    }

    /// The words in `span`, which is aligned for them.
    #[inline]
    pub fn words<W: Word>(self, span: Span) -> &'a [W] {
        let first = self.pointer(span.at, span.len).cast::<W>();
        assert!(first.is_aligned());
        // SAFETY: They are aligned, within the mapping, and may hold and change to anything.
        unsafe { std::slice::from_raw_parts(first, span.len / size_of::<W>()) }
    }

    /// Fills `to` with the bytes at `at`.
    #[inline]
    pub fn read(self, at: usize, to: &mut [u8]) {
        // SAFETY: The source is within the mapping, which no slice of bytes overlaps. A guest that
        // writes meanwhile only garbles the copy, which is checked afterwards.
        unsafe { copy(self.pointer(at, to.len()), to.as_mut_ptr(), to.len()) }
    }

    /// The `N` bytes at `at`, read once.
    #[inline]
    pub fn array<const N: usize>(self, at: usize) -> [u8; N] {
        // SAFETY: They are within the mapping, and need no alignment.
        let bytes = unsafe { self.pointer(at, N).cast::<[u8; N]>().read_unaligned() };
        // Keeps the compiler from going back to the guest's memory in place of the copy.
        compiler_fence(Ordering::SeqCst);
        bytes
    }

    /// Writes `from` at `at`.
    #[inline]
    pub fn write(self, at: usize, from: &[u8]) {
        // SAFETY: The target is within the mapping, which no slice of bytes overlaps.
        unsafe { copy(from.as_ptr(), self.pointer(at, from.len()), from.len()) }
    }

    /// Starts to fetch the cache line at `at`, and to own it if it is to be written.
    #[inline]
    pub fn prefetch<const WRITE: bool>(self, at: usize) {
        let line = self.base.wrapping_add(at).addr();
        macro_rules! hint {
            ($instruction:literal) => {
                // SAFETY: A prefetch changes nothing, and no address makes it fault.
                unsafe {
                    std::arch::asm!($instruction, in(reg) line, options(nomem, nostack, preserves_flags))
                }
            };
        }
        #[cfg(target_arch = "x86_64")]
        if WRITE {
            hint!("prefetchw [{}]")
        } else {
            hint!("prefetcht0 [{}]")
        }
        #[cfg(target_arch = "aarch64")]
        if WRITE { hint!("prfm pstl1keep, [{}]") } else { hint!("prfm pldl1keep, [{}]") }
    }
}

/// Copies the shortest frames with two moves of a fixed size, which is quicker than a call.
///
/// # Safety
/// As for [`ptr::copy_nonoverlapping`].
#[inline]
unsafe fn copy(from: *const u8, to: *mut u8, len: usize) {
    const HALF: usize = 32;
    // SAFETY: Each move is within the `len` bytes that the caller vouches for.
    unsafe {
        if (HALF..=2 * HALF).contains(&len) {
            ptr::copy_nonoverlapping(from, to, HALF);
            ptr::copy_nonoverlapping(from.add(len - HALF), to.add(len - HALF), HALF);
        } else {
            ptr::copy_nonoverlapping(from, to, len);
        }
    }
}
