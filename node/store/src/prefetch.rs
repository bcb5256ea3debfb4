//! A hint that memory will be read soon.
#![allow(unsafe_code)]

use std::num::NonZero;

/// The address of up to 64 bytes that will be read soon. It is never followed, so it may outlive them.
#[derive(Clone, Copy, Debug)]
pub struct Hint(NonZero<usize>);

/// The places that a lookup in a table reads, the first of which leads to the second.
#[derive(Clone, Copy, Debug)]
pub enum Stage {
    Home,
    Item,
}

impl Hint {
    #[inline]
    pub(crate) fn at<T>(address: *const T) -> Option<Self> {
        NonZero::new(address.addr()).map(Self)
    }

    #[inline]
    pub fn prefetch(self) {
        let start = std::ptr::without_provenance::<u8>(self.0.get());
        prefetch(start);
        prefetch(start.wrapping_add(56));
    }
}

#[inline]
pub(crate) fn prefetch<T>(address: *const T) {
    // SAFETY: a prefetch never faults and has no effect that a program can see, whatever the address.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    // SAFETY: as above.
    #[cfg(target_arch = "aarch64")]
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}
