//! The global allocator: the system's, with a count of the bytes that Rust code holds.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use pgrx::PgSqlErrorCode::ERRCODE_OUT_OF_MEMORY;
use pgrx::pg_sys;

use super::boundary::ThrowErrorData;

pub(super) const MB: usize = 1 << 20;

/// Huge pages are asked for when a block has at least this size.
const LARGE_BLOCK: usize = 4 * MB;

/// Free memory goes back to the system when the count falls below `IDLE` after it was above `BUSY`.
const IDLE: usize = MB / 16;
const BUSY: usize = 4 * MB;

// A backend has one thread, so the counters need no atomic updates.
static IN_USE: AtomicUsize = AtomicUsize::new(0);
/// The highest count since memory last went back to the system.
static PEAK: AtomicUsize = AtomicUsize::new(0);

/// The bytes that Rust code holds now.
pub fn in_use() -> usize {
    IN_USE.load(Relaxed)
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every block comes from `System`, with the caller's layout.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(0, layout.size(), unsafe { System.alloc(layout) })
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(layout.size(), size, unsafe { System.realloc(block, layout, size) })
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe { System.dealloc(block, layout) };
        IN_USE.store(in_use() - layout.size(), Relaxed);
        if in_use() < IDLE && PEAK.load(Relaxed) > BUSY {
            PEAK.store(0, Relaxed);
            give_back();
        }
    }
}

/// Counts a block that the system has just allocated or resized, and returns it.
#[inline]
fn count(old_size: usize, new_size: usize, block: *mut u8) -> *mut u8 {
    if block.is_null() {
        end_session();
    }
    if new_size >= LARGE_BLOCK {
        prefer_huge_pages(block, new_size);
    }
    IN_USE.store(in_use() - old_size + new_size, Relaxed);
    PEAK.store(PEAK.load(Relaxed).max(in_use()), Relaxed);
    block
}

/// Asks for huge pages for a block. The work is mostly random access to large arrays, which small pages slow by half.
/// This is only advice: a system that has transparent huge pages turned off ignores it.
#[cold]
fn prefer_huge_pages(block: *mut u8, size: usize) {
    // SAFETY: the advice changes no contents. It covers whole pages, so that it splits no mapping.
    #[cfg(target_os = "linux")]
    unsafe {
        let offset = block.addr() % libc::sysconf(libc::_SC_PAGESIZE) as usize;
        let page = block.wrapping_sub(offset);
        libc::madvise(page.cast(), offset + size + size_of::<u128>(), libc::MADV_HUGEPAGE);
    }
}

/// Ends the session because an allocation has failed. Rust would abort, and the postmaster would restart every
/// backend. An allocator may not unwind, which rules out an ERROR, but a FATAL ends just this session, cleanly.
#[cold]
fn end_session() {
    let mut error = pg_sys::ErrorData {
        elevel: pg_sys::FATAL as i32,
        sqlerrcode: ERRCODE_OUT_OF_MEMORY as i32,
        filename: c"sbp".as_ptr(),
        message: c"out of memory".as_ptr().cast_mut(),
        hint: c"Set sbp.max_memory to what the operating system can give.".as_ptr().cast_mut(),
        ..Default::default()
    };
    // SAFETY: the server copies the texts into memory that it keeps in reserve, and exits.
    unsafe { ThrowErrorData(&raw mut error) }
}

/// Returns free memory to the system. glibc keeps freed blocks for reuse, which an idle connection would hold for good.
#[cold]
fn give_back() {
    // SAFETY: the call releases only memory that is free.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}
