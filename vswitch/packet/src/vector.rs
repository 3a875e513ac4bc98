//! Instructions that not every processor has.
//!
//! Vector code is written once, as plain loops that the compiler can widen. [`widest`] compiles it a
//! second time for x86-64 with AVX2, and chooses at run time. ARM64 always has its vectors.

#![expect(unsafe_code, reason = "only a check at run time makes these instructions safe")]

/// Runs `work` with the widest vectors that this processor has. That takes in the code that is
/// inlined into it, so the closure and what it calls are to be `#[inline(always)]`.
#[inline(always)]
pub fn widest<R>(work: impl FnOnce() -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    if *x86::HAS_AVX2 {
        // SAFETY: the processor has every feature that the function is compiled for.
        return unsafe { x86::with_avx2(work) };
    }
    work()
}

/// Starts to bring the first bytes of `item` into the processor's cache.
#[inline(always)]
pub fn prefetch<T>(item: &T) {
    let address = std::ptr::from_ref(item);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE, and a prefetch changes nothing.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: every ARM64 processor has this instruction, and a prefetch changes nothing.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly));
    }
    let _ = address;
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::is_x86_feature_detected as has;
    use std::sync::LazyLock;

    pub static HAS_AVX2: LazyLock<bool> = LazyLock::new(|| {
        has!("avx2")
            && has!("bmi1")
            && has!("bmi2")
            && has!("lzcnt")
            && has!("movbe")
            && has!("popcnt")
    });

    #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,movbe,popcnt")]
    pub fn with_avx2<R>(work: impl FnOnce() -> R) -> R {
        work()
    }
}
