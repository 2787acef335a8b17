//! `sbp.max_memory`, what happens when the system has less to give, and the server's memory contexts.
//!
//! Work is admitted on an estimate, before the memory is used. Behind that, every Rust allocation is
//! counted, and the count is compared with the limit wherever interrupts are checked.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use pgrx::PgSqlErrorCode::{ERRCODE_OUT_OF_MEMORY, ERRCODE_PROGRAM_LIMIT_EXCEEDED};
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, pg_sys};

use super::allocator::MB;
pub use super::allocator::in_use;
use super::failure::Failure;

/// The value of `sbp.max_memory`, in kilobytes.
static LIMIT: GucSetting<i32> = GucSetting::<i32>::new(2 * 1024 * 1024);

thread_local! {
    /// The HINT of a refusal.
    static ADVICE: Cell<&'static str> =
        const { Cell::new("Have a superuser raise sbp.max_memory, or work on part of the tree through a view.") };
}

/// A guard that gives every refusal another HINT for as long as it lives.
pub struct Advice {
    previous: &'static str,
}

impl Advice {
    pub fn new(hint: &'static str) -> Self {
        Self { previous: ADVICE.replace(hint) }
    }
}

impl Drop for Advice {
    fn drop(&mut self) {
        ADVICE.set(self.previous);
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
    // SAFETY: the call takes a C string, and copies it.
    unsafe { pg_sys::MarkGUCPrefixReserved(c"sbp".as_ptr()) }
}

/// Why work needs more memory than it may have.
pub struct Explanation {
    /// The DETAIL of the error.
    pub reason: String,
    /// A better figure for the need, in bytes.
    pub estimate: Option<usize>,
}

impl Explanation {
    /// An explanation that has no better figure.
    pub fn new(reason: impl Into<String>) -> Self {
        Self { reason: reason.into(), estimate: None }
    }
}

/// Refuses work that will hold `need` bytes at its peak, counting what is held now, if that is too much. `explain` is
/// called only if the need is over the limit.
pub fn admit(need: usize, explain: impl FnOnce() -> Explanation) {
    let limit = LIMIT.get() as usize * 1024;
    if need > limit {
        let Explanation { reason, estimate } = explain();
        let megabytes = estimate.unwrap_or(need).max(need).div_ceil(MB);
        let message = format!("memory required is {megabytes} MB, sbp.max_memory is {}", pretty(limit));
        Failure::new(ERRCODE_PROGRAM_LIMIT_EXCEEDED, message).detail(reason).hint(ADVICE.get()).raise()
    }
    if system_refuses(need.saturating_sub(in_use())) {
        Failure::new(ERRCODE_OUT_OF_MEMORY, "out of memory")
            .detail(format!("sbp needs about {} MB, which the operating system refuses.", need.div_ceil(MB)))
            .hint("Free some memory, or work on part of the tree through a view.")
            .raise()
    }
}

/// Asks the system for so many bytes and gives them back untouched, while a refusal can still be an ERROR. A megabyte
/// or less is not asked for.
fn system_refuses(bytes: usize) -> bool {
    if bytes <= MB {
        return false;
    }
    let Ok(layout) = Layout::array::<u8>(bytes) else { return false };
    // SAFETY: the size is not 0.
    let block = std::hint::black_box(unsafe { System.alloc(layout) });
    if block.is_null() {
        return true;
    }
    // SAFETY: the block is freed with its own layout.
    unsafe { System.dealloc(block, layout) };
    false
}

/// Refuses to go on if the memory held is over the limit already.
pub fn check() {
    admit(in_use(), || Explanation::new("That much is needed so far; the rest of the work may need more."));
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

/// Makes a memory context under `parent`.
///
/// # Safety
/// The parent is live.
pub(in crate::pg) unsafe fn new_context(parent: pg_sys::MemoryContext) -> pg_sys::MemoryContext {
    let first_block = pg_sys::ALLOCSET_DEFAULT_INITSIZE as usize;
    let largest_block = pg_sys::ALLOCSET_DEFAULT_MAXSIZE as usize;
    unsafe { pg_sys::AllocSetContextCreateInternal(parent, c"sbp".as_ptr(), 0, first_block, largest_block) }
}

/// Runs `work` with `context` as the current memory context.
///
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

/// A size for a message, in the larger of MB and kB that shows it exactly.
fn pretty(bytes: usize) -> String {
    if bytes.is_multiple_of(MB) { format!("{} MB", bytes / MB) } else { format!("{} kB", bytes / 1024) }
}
