//! The heap's pages: free ones go back to the system, and full stretches become huge pages.
//!
//! Huge pages spare a lookup its misses in the address cache. Asked for in advance, they would cost an idle node 13 MB
//! and a busy one a tenth more. So a stretch becomes one only once it is full, which takes Linux 6.1. Where the system
//! hands them out unasked, each thread's first allocation would cost 2 MB, so that is forbidden.

use std::collections::HashSet;
use std::ops::Range;
use std::ptr::without_provenance_mut;
use std::time::{Duration, Instant};

use crate::process;

const PAGE: usize = 4096;
const HUGE_PAGE: usize = 2 << 20;
/// How many pages of a stretch may be missing.
const MOST_MISSING: usize = 16;
/// The allocator's mappings are larger than this, and the stacks of threads are not.
const LEAST_HEAP: usize = 128 << 20;
/// A smaller heap fits in the address cache as it is, so an idle node is spared the search.
const LEAST_TO_JOIN: u64 = 8 << 20;
const MADV_COLLAPSE: libc::c_int = 25;
/// The option `page_max_reclaim` of mimalloc 3.3, which its bindings do not name.
const PAGE_MAX_RECLAIM: libc::c_int = 41;

const PERIOD: Duration = Duration::from_millis(500);
/// The allocator keeps free pages for a second, so looks go on for this many periods after the last change.
const LOOKS_AFTER_CHANGE: u32 = 4;
/// Churn can free and fill pages with no change in the count of bytes.
const PERIODS_BETWEEN_LOOKS: u32 = 60;

/// Keeps the kernel from making huge pages in this process, whatever the system's setting is.
pub fn forbid_huge_pages(forbids: bool) {
    #[cfg(target_os = "linux")]
    // SAFETY: it takes no pointer.
    unsafe {
        libc::prctl(libc::PR_SET_THP_DISABLE, libc::c_ulong::from(forbids), 0u64, 0u64, 0u64)
    };
}

pub fn tend(makes_huge_pages: bool) -> std::io::Result<()> {
    let (mut last_used, mut calm, mut joined) = (0, 0, HashSet::new());
    std::thread::Builder::new().name("pages".into()).spawn(move || {
        loop {
            std::thread::sleep(PERIOD);
            calm = (calm + 1) % PERIODS_BETWEEN_LOOKS;
            if super::used().abs_diff(last_used) >= HUGE_PAGE as u64 / 2 {
                (last_used, calm) = (super::used(), 1);
            }
            if (1..=LOOKS_AFTER_CHANGE).contains(&calm) {
                // SAFETY: it takes no pointer, and may be called on any thread.
                unsafe { libmimalloc_sys::mi_collect(false) };
                if !makes_huge_pages || process::anonymous_bytes() < LEAST_TO_JOIN {
                    continue;
                }
                let maps = std::fs::read_to_string("/proc/self/maps").unwrap_or_default();
                maps.lines().filter_map(heap_range).for_each(|range| join_full_stretches(range, &mut joined));
            }
        }
    })?;
    Ok(())
}

/// A thread keeps for itself each page that it frees a block in, where no other can fill or free it. This limits that.
pub(super) fn share_sparse(shares: bool) {
    // SAFETY: it stores a number, and checks that the option exists.
    unsafe { libmimalloc_sys::mi_option_set(PAGE_MAX_RECLAIM, if shares { 8 } else { -1 }) };
}

/// Gives free pages back to the system now.
pub(super) fn release_free() {
    // SAFETY: it takes no pointer, and may be called on any thread.
    unsafe { libmimalloc_sys::mi_collect(true) };
}

/// The whole stretches of a line of `/proc/self/maps`, if it is a part of the heap.
fn heap_range(line: &str) -> Option<Range<usize>> {
    let mut words = line.split_whitespace();
    let ((start, end), rights) = (words.next()?.split_once('-')?, words.next()?);
    let (start, end) = (usize::from_str_radix(start, 16).ok()?, usize::from_str_radix(end, 16).ok()?);
    let is_heap = rights == "rw-p" && words.nth(2)? == "0" && end - start >= LEAST_HEAP;
    is_heap.then(|| start.next_multiple_of(HUGE_PAGE)..end / HUGE_PAGE * HUGE_PAGE)
}

fn join_full_stretches(range: Range<usize>, joined: &mut HashSet<usize>) {
    for start in range.step_by(HUGE_PAGE) {
        if !is_full(start) {
            joined.remove(&start);
            continue;
        }
        let began = Instant::now();
        // The ban covers this advice too. It is lifted so briefly that other threads seldom get a huge page.
        forbid_huge_pages(false);
        if joined.insert(start) {
            warm_huge_page();
        }
        // SAFETY: this advice changes no content, and the kernel checks the range.
        unsafe { libc::madvise(without_provenance_mut(start), HUGE_PAGE, MADV_COLLAPSE) };
        forbid_huge_pages(true);
        // Copying a stretch holds up whoever needs it, so the others get most of the time. One that is huge takes none.
        if began.elapsed() > Duration::from_micros(100) {
            std::thread::sleep(began.elapsed() * 9);
        }
    }
}

/// Uses a huge page and frees it, so that it is the next one handed out. A hypervisor can take 8 ms to back a fresh
/// one: here this thread can be preempted meanwhile, but in a collapse it holds up every page fault of the process.
///
/// Idle priority would give way sooner. But on a busy host such a thread is slow to die, and keeps the ports of a
/// killed node open, which delays its failover.
fn warm_huge_page() {
    let (rights, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: it writes only inside a mapping of its own, whose size leaves room to align.
    unsafe {
        let mapping = libc::mmap(std::ptr::null_mut(), 2 * HUGE_PAGE, rights, kind, -1, 0);
        if mapping != libc::MAP_FAILED {
            libc::madvise(mapping, 2 * HUGE_PAGE, libc::MADV_HUGEPAGE);
            mapping.cast::<u8>().map_addr(|start| start.next_multiple_of(HUGE_PAGE)).write_volatile(1);
            libc::munmap(mapping, 2 * HUGE_PAGE);
        }
    }
}

fn is_full(start: usize) -> bool {
    let mut pages = [0; HUGE_PAGE / PAGE];
    // SAFETY: it writes a byte for each page, and no system has smaller pages than `PAGE`. With larger ones it leaves
    // most bytes at 0, so that no stretch is full.
    let failed = unsafe { libc::mincore(without_provenance_mut(start), HUGE_PAGE, pages.as_mut_ptr()) } != 0;
    !failed && pages.iter().filter(|page| *page & 1 == 0).count() <= MOST_MISSING
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_large_private_mappings_of_no_file_are_heap() {
        assert_eq!(heap_range("1000-10300000 rw-p 00000000 00:00 0 "), Some(0x20_0000..0x1020_0000));
        assert!(heap_range("0-10000000 rw-p 00000000 00:00 0   [anon:mimalloc]").is_some());
        for other in ["0-800000 rw-p 0 00:00 0", "0-10000000 rw-p 0 fe:00 77 /data", "0-10000000 ---p 0 00:00 0"] {
            assert_eq!(heap_range(other), None, "{other}");
        }
    }

    #[test]
    fn the_option_has_the_number_that_we_know() {
        // SAFETY: neither takes a pointer.
        let found = unsafe { (libmimalloc_sys::mi_version(), libmimalloc_sys::mi_option_get(PAGE_MAX_RECLAIM)) };
        assert_eq!((found.0 / 100, found.1), (303, -1));
    }

    #[test]
    fn a_stretch_is_full_once_it_has_been_written() {
        let mut bytes = vec![0u8; 1 << 30];
        let offset = bytes.as_ptr().align_offset(HUGE_PAGE) + HUGE_PAGE;
        let start = bytes.as_ptr().addr() + offset;
        assert!(!is_full(start));
        std::hint::black_box(&mut bytes[offset..offset + HUGE_PAGE]).fill(1);
        assert!(is_full(start));
    }
}
