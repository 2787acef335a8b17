//! Errors crossing between C and Rust: a `longjmp` on one side, unwinding on the other.
//!
//! pgrx's own crossing rebuilds an error from UTF-8 text, which drops its context and garbles it in
//! other encodings. These carry the server's `ErrorData` through untouched.

use std::any::Any;
use std::ffi::{CStr, c_char};
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use pgrx::PgSqlErrorCode::ERRCODE_DATA_EXCEPTION;
use pgrx::pg_sys::panic::CaughtError;
use pgrx::pg_sys::{self, ErrorData};

// Declared again because the versions in `pg_sys` would catch the `longjmp` they exist to make.
unsafe extern "C-unwind" {
    pub(super) fn ReThrowError(error: *mut ErrorData) -> !;
    pub(super) fn ThrowErrorData(error: *mut ErrorData);
}

/// An error on its way up through Rust frames. It lives in `CurTransactionContext`.
struct InFlight(*mut ErrorData);

// SAFETY: a backend has one thread.
unsafe impl Send for InFlight {}

/// An error that has been caught, as plain data: its SQLSTATE, then its message, DETAIL and HINT in the
/// database's encoding.
pub(super) struct Caught(pub i32, pub [Option<Vec<u8>>; 3]);

impl Caught {
    /// `None` for a panic that is no error of the server's.
    pub(super) fn new(payload: &(dyn Any + Send)) -> Option<Self> {
        if let Some(CaughtError::PostgresError(report) | CaughtError::ErrorReport(report)) =
            payload.downcast_ref()
        {
            let texts = [Some(report.message()), report.detail(), report.hint()];
            return Some(Self(report.sql_error_code() as i32, texts.map(|text| text.map(Vec::from))));
        }
        // SAFETY: an error in flight is valid until its transaction ends, and its texts are C strings or null.
        unsafe {
            let error = &*payload.downcast_ref::<InFlight>()?.0;
            let text =
                |text: *mut c_char| (!text.is_null()).then(|| CStr::from_ptr(text).to_bytes().to_vec());
            Some(Self(error.sqlerrcode, [error.message, error.detail, error.hint].map(text)))
        }
    }
}

/// Runs Rust code that the server called. Errors leave once every Rust value has been dropped.
#[inline]
pub fn enter<T>(body: impl FnOnce() -> T) -> T {
    match catch_unwind(AssertUnwindSafe(body)).map_err(|payload| payload.downcast::<InFlight>().map(|e| e.0))
    {
        Ok(value) => value,
        // SAFETY: only C and frames with nothing to drop lie between here and the handler.
        Err(Ok(error)) => unsafe { ReThrowError(error) },
        Err(Err(other)) => unsafe { pg_sys::panic::pgrx_extern_c_guard(|| resume_unwind(other)) },
    }
}

/// Runs C code that may raise an error, and turns the error into unwinding.
///
/// # Safety
/// `body` must not panic, nor own anything that needs dropping.
#[inline]
pub(super) unsafe fn guard<T>(body: impl FnOnce() -> T) -> T {
    // SAFETY: this is PG_TRY and PG_CATCH, as elog.h spells them.
    unsafe {
        let saved = (pg_sys::PG_exception_stack, pg_sys::error_context_stack, pg_sys::CurrentMemoryContext);
        let mut result = MaybeUninit::uninit();
        let jumped = cee_scape::call_with_sigsetjmp(false, |buffer| {
            pg_sys::PG_exception_stack = std::ptr::from_ref(buffer).cast_mut().cast();
            result.write(body());
            0
        });
        (pg_sys::PG_exception_stack, pg_sys::error_context_stack) = (saved.0, saved.1);
        if jumped == 0 {
            return result.assume_init();
        }
        pg_sys::CurrentMemoryContext = pg_sys::CurTransactionContext;
        let error = pg_sys::CopyErrorData();
        pg_sys::FlushErrorState();
        pg_sys::CurrentMemoryContext = saved.2;
        resume_unwind(Box::new(InFlight(error)))
    }
}

/// `None` if `body` raises a data exception through [`guard`]. Nothing is rolled back, so the caller
/// must go on to raise an error of its own.
pub(super) fn unless_bad_data<T>(body: impl FnOnce() -> T) -> Option<T> {
    const CLASS: i32 = (1 << 12) - 1;
    // SAFETY: an error in flight is valid until its transaction ends.
    let is_bad_data =
        |error: &InFlight| unsafe { (*error.0).sqlerrcode } & CLASS == ERRCODE_DATA_EXCEPTION as i32;
    match catch_unwind(AssertUnwindSafe(body)) {
        Err(payload) if !payload.downcast_ref().is_some_and(is_bad_data) => resume_unwind(payload),
        result => result.ok(),
    }
}

/// Calls a function of the server through [`guard`], with the signature that pgrx has for it.
macro_rules! server {
    ($name:ident($($argument:expr),* $(,)?)) => {{
        let declared: unsafe fn($($crate::pg::boundary::server!(@any $argument)),*) -> _ = pgrx::pg_sys::$name;
        $crate::pg::boundary::Signature::call(declared, $crate::pg::boundary::unguarded!($name), ($($argument,)*))
    }};
    (@any $argument:expr) => { _ };
}
pub(super) use server;

/// A function of the server itself, and not pgrx's wrapper, as the type of pointer that is expected.
macro_rules! unguarded {
    ($name:ident) => {{
        #[allow(clashing_extern_declarations)]
        unsafe extern "C-unwind" {
            fn $name();
        }
        #[allow(clippy::missing_transmute_annotations, clippy::useless_transmute)]
        let pointer = std::mem::transmute($name as unsafe extern "C-unwind" fn());
        pointer
    }};
}
pub(super) use unguarded;

/// For [`server!`].
pub(super) trait Signature<Arguments> {
    type Output;

    /// # Safety
    /// The C function at `address` has this signature, and may be called with these arguments.
    unsafe fn call(self, address: *const (), arguments: Arguments) -> Self::Output;
}

macro_rules! signatures {
    () => {};
    ($first:ident $($rest:ident)*) => {
        impl<$first, $($rest,)* R> Signature<($first, $($rest,)*)> for unsafe fn($first, $($rest),*) -> R {
            type Output = R;

            #[inline]
            #[allow(non_snake_case)]
            unsafe fn call(self, address: *const (), ($first, $($rest,)*): ($first, $($rest,)*)) -> R {
                unsafe {
                    let function: unsafe extern "C-unwind" fn($first, $($rest),*) -> R = std::mem::transmute(address);
                    guard(|| function($first, $($rest),*))
                }
            }
        }
        signatures!($($rest)*);
    };
}
signatures!(A B C D E F G H I J K);
