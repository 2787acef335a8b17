//! `sbp.max_memory`, and what happens when the system has less to give.
//!
//! Work is admitted on an estimate, before the memory is used. Behind that, every Rust allocation is
//! counted, and the count is compared with the limit wherever interrupts are checked.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use pgrx::PgSqlErrorCode::{ERRCODE_OUT_OF_MEMORY, ERRCODE_PROGRAM_LIMIT_EXCEEDED};
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, pg_sys};

use super::boundary::ThrowErrorData;
use super::failure::Failure;

const MB: usize = 1 << 20;

/// In kilobytes.
static LIMIT: GucSetting<i32> = GucSetting::<i32>::new(2 * 1024 * 1024);
static IN_USE: AtomicUsize = AtomicUsize::new(0);
static PEAK: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static ADVICE: Cell<&'static str> =
        const { Cell::new("Have a superuser raise sbp.max_memory, or work on part of the tree through a view.") };
}

/// While it lives, a refusal has another HINT.
pub struct Advice(&'static str);

impl Advice {
    pub fn new(hint: &'static str) -> Self {
        Self(ADVICE.replace(hint))
    }
}

impl Drop for Advice {
    fn drop(&mut self) {
        ADVICE.set(self.0);
    }
}

pub fn define_setting() {
    GucRegistry::define_int_guc(
        c"sbp.max_memory",
        c"Sets the most memory that sbp may use in one process.",
        c"Work that would need more is refused.",
        &LIMIT,
        1024,
        i32::MAX,
        GucContext::Suset,
        GucFlags::UNIT_KB,
    );
    // SAFETY: takes a C string, and copies it.
    unsafe { pg_sys::MarkGUCPrefixReserved(c"sbp".as_ptr()) }
}

pub fn in_use() -> usize {
    IN_USE.load(Relaxed)
}

/// Refuses work that will hold `need` bytes at its peak, with what is held now. `explain` is called
/// only then, and returns a better figure for the need, if it has one, and the reason.
pub fn admit(need: usize, explain: impl FnOnce() -> (usize, String)) {
    let limit = LIMIT.get() as usize * 1024;
    if need > limit {
        let (better, reason) = explain();
        let (need, limit) = (better.max(need).div_ceil(MB), pretty(limit));
        Failure::new(
            ERRCODE_PROGRAM_LIMIT_EXCEEDED,
            format!("memory required is {need} MB, sbp.max_memory is {limit}"),
        )
        .detail(reason)
        .hint(ADVICE.get())
        .raise()
    }
    // Ask the system for the rest and give it back untouched, while a refusal can still be an ERROR.
    let Some(rest) = Layout::array::<u8>(need.saturating_sub(in_use())).ok().filter(|rest| rest.size() > MB)
    else {
        return;
    };
    // SAFETY: the size is not 0, and the block is freed with its own layout.
    unsafe {
        let block = std::hint::black_box(System.alloc(rest));
        if block.is_null() {
            Failure::new(ERRCODE_OUT_OF_MEMORY, "out of memory")
                .detail(format!(
                    "sbp needs about {} MB, which the operating system refuses.",
                    need.div_ceil(MB)
                ))
                .hint("Free some memory, or work on part of the tree through a view.")
                .raise()
        }
        System.dealloc(block, rest);
    }
}

/// Refuses to go on if the memory held is over the limit already.
pub fn check() {
    admit(in_use(), || (0, "That much is needed so far; the rest of the work may need more.".into()));
}

/// Runs `work` in a memory context of the server's that ends with it.
pub fn in_scratch<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: after an error the context goes with its parent, and whoever catches it restores the current one.
    unsafe {
        let scratch = new_context(pg_sys::CurrentMemoryContext);
        let result = within(scratch, work);
        pg_sys::MemoryContextDelete(scratch);
        result
    }
}

/// # Safety
/// The parent is live.
pub(in crate::pg) unsafe fn new_context(parent: pg_sys::MemoryContext) -> pg_sys::MemoryContext {
    let (least, most) =
        (pg_sys::ALLOCSET_DEFAULT_INITSIZE as usize, pg_sys::ALLOCSET_DEFAULT_MAXSIZE as usize);
    unsafe { pg_sys::AllocSetContextCreateInternal(parent, c"sbp".as_ptr(), 0, least, most) }
}

/// # Safety
/// The context is live. After an error, whoever catches it restores the current one.
pub(in crate::pg) unsafe fn within<T>(context: pg_sys::MemoryContext, work: impl FnOnce() -> T) -> T {
    unsafe {
        let outer = pg_sys::MemoryContextSwitchTo(context);
        let result = work();
        pg_sys::CurrentMemoryContext = outer;
        result
    }
}

fn pretty(bytes: usize) -> String {
    if bytes.is_multiple_of(MB) { format!("{} MB", bytes / MB) } else { format!("{} kB", bytes / 1024) }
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
        if in_use() < MB / 16 && PEAK.load(Relaxed) > 4 * MB {
            PEAK.store(0, Relaxed);
            give_back();
        }
    }
}

/// A backend has one thread, so the counters need no atomic updates.
#[inline]
fn count(before: usize, now: usize, block: *mut u8) -> *mut u8 {
    if block.is_null() {
        end_session();
    }
    if now >= 4 * MB {
        prefer_huge_pages(block, now);
    }
    IN_USE.store(in_use() - before + now, Relaxed);
    PEAK.store(PEAK.load(Relaxed).max(in_use()), Relaxed);
    block
}

/// The work is mostly random access to large arrays, which small pages slow by half. This is only
/// advice: a system that has transparent huge pages turned off ignores it.
#[cold]
fn prefer_huge_pages(block: *mut u8, size: usize) {
    // SAFETY: the advice changes no contents. It covers whole pages, so that it splits no mapping.
    #[cfg(target_os = "linux")]
    unsafe {
        let offset = block.addr() % libc::sysconf(libc::_SC_PAGESIZE) as usize;
        libc::madvise(
            block.wrapping_sub(offset).cast(),
            offset + size + size_of::<u128>(),
            libc::MADV_HUGEPAGE,
        );
    }
}

/// Rust would abort, and the postmaster would restart every backend. An allocator may not unwind,
/// which rules out an ERROR, but a FATAL ends just this session, cleanly.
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

/// glibc keeps freed blocks for reuse, which an idle connection would hold for good.
#[cold]
fn give_back() {
    // SAFETY: releases only memory that is free.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}
