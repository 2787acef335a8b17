//! Errors crossing between C and Rust: a `longjmp` on one side, unwinding on the other.
//!
//! An error never crosses C as a panic. Every function that C may call is made here, by [`callback`], [`hook`]
//! or [`export_function!`], and so goes through [`enter`]. No other file defines an `extern` function.
//!
//! pgrx's own crossing rebuilds an error from UTF-8 text, which drops its context and garbles it in other
//! encodings. [`guard`] leaves it on the server's error stack instead, as `PG_CATCH` does.

use std::any::Any;
use std::ffi::{CStr, c_char};
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use pgrx::PgSqlErrorCode::ERRCODE_DATA_EXCEPTION;
use pgrx::pg_sys::panic::CaughtError;
use pgrx::pg_sys::{self, ErrorData};

// Declared again because the versions in `pg_sys` would catch the `longjmp` they exist to make.
unsafe extern "C-unwind" {
    fn pg_re_throw() -> !;
    pub(in crate::pg) fn ReThrowError(error: *mut ErrorData) -> !;
    pub(in crate::pg) fn ThrowErrorData(error: *mut ErrorData);
}

/// The bits of an encoded SQLSTATE that hold its class, which is its first two characters.
pub(super) const SQLSTATE_CLASS: i32 = (1 << 12) - 1;

/// The payload that unwinds through Rust frames while an error is on top of the server's error stack.
struct InFlight;

/// An error that has been caught, as plain data. Its texts are in the database's encoding.
pub(in crate::pg) struct Caught {
    pub code: i32,
    pub message: Option<Vec<u8>>,
    pub detail: Option<Vec<u8>>,
    pub hint: Option<Vec<u8>>,
}

impl Caught {
    /// Takes the error that has unwound this far. Returns `None` for a panic that is not an error of the server's.
    pub(in crate::pg) fn take(payload: &(dyn Any + Send)) -> Option<Self> {
        if let Some(CaughtError::PostgresError(report) | CaughtError::ErrorReport(report)) =
            payload.downcast_ref()
        {
            return Some(Self {
                code: report.sql_error_code() as i32,
                message: Some(report.message().into()),
                detail: report.detail().map(Vec::from),
                hint: report.hint().map(Vec::from),
            });
        }
        if !payload.is::<InFlight>() {
            return None;
        }
        // SAFETY: the error is on the stack, and its texts are C strings or null.
        unsafe {
            let error = pg_sys::CopyErrorData();
            pg_sys::FlushErrorState();
            let text = |text: *mut c_char| {
                if text.is_null() { None } else { Some(CStr::from_ptr(text).to_bytes().to_vec()) }
            };
            let caught = Self {
                code: (*error).sqlerrcode,
                message: text((*error).message),
                detail: text((*error).detail),
                hint: text((*error).hint),
            };
            pg_sys::FreeErrorData(error);
            Some(caught)
        }
    }
}

/// Runs Rust code that the server called. Errors leave once every Rust value has been dropped.
#[inline]
pub fn enter<T>(body: impl FnOnce() -> T) -> T {
    let payload = match catch_unwind(AssertUnwindSafe(body)) {
        Ok(value) => return value,
        Err(payload) => payload,
    };
    // SAFETY: only C and frames with nothing to drop lie between here and the handler.
    unsafe {
        if payload.is::<InFlight>() {
            drop(payload);
            pg_re_throw()
        }
        pg_sys::panic::pgrx_extern_c_guard(|| resume_unwind(payload))
    }
}

/// Makes a function that C may call from a Rust function, or from a closure that captures nothing.
pub(in crate::pg) fn callback<Arguments, F: Callback<Arguments>>(_function: F) -> F::Pointer {
    const { assert!(size_of::<F>() == 0, "a callback can capture nothing") };
    F::POINTER
}

/// A Rust function that [`callback`] can turn into a C function pointer.
pub(in crate::pg) trait Callback<Arguments>: Copy {
    type Pointer;
    const POINTER: Self::Pointer;
}

/// Where a call of a hook is to go.
pub(in crate::pg) enum Way<Pointer> {
    /// To sbp's own function.
    Through,
    /// Straight to the function that would be called without sbp, if there is one.
    Past(Option<Pointer>),
}

/// Makes a hook, which is a [`callback`] with a short way past it. `way` gets the same arguments as `function`.
///
/// A short statement pays more for fetching our code than for running it. So `way` should be small enough to be
/// inlined, and the call that goes past leaves no frame of ours to return to.
pub(in crate::pg) fn hook<Arguments, W: Copy, F: Hook<W, Arguments>>(_way: W, _function: F) -> F::Pointer {
    const { assert!(size_of::<W>() == 0 && size_of::<F>() == 0, "a hook can capture nothing") };
    F::HOOK
}

/// A Rust function that [`hook`] can turn into a C function pointer, given a `W` that says which way to go.
pub(in crate::pg) trait Hook<W, Arguments>: Callback<Arguments> {
    const HOOK: Self::Pointer;
}

/// Implements [`Callback`] and [`Hook`] for every number of arguments up to the number of names given.
macro_rules! callbacks {
    () => {};
    ($first:ident $($rest:ident)*) => {
        impl<Body, $first, $($rest,)* R> Callback<($first, $($rest,)*)> for Body
        where
            Body: Fn($first, $($rest),*) -> R + Copy,
        {
            type Pointer = unsafe extern "C-unwind" fn($first, $($rest),*) -> R;

            const POINTER: Self::Pointer = {
                #[allow(non_snake_case, reason = "each argument is named after its type")]
                unsafe extern "C-unwind" fn entry<Body: Fn($first, $($rest),*) -> R, $first, $($rest,)* R>(
                    $first: $first,
                    $($rest: $rest),*
                ) -> R {
                    // SAFETY: `callback` had a value of this type, which has no bytes and may be copied.
                    let body: Body = unsafe { std::mem::zeroed() };
                    enter(|| body($first, $($rest),*))
                }
                entry::<Body, $first, $($rest,)* R>
            };
        }

        impl<W, Body, $first, $($rest,)* R> Hook<W, ($first, $($rest,)*)> for Body
        where
            W: Fn($first, $($rest),*) -> Way<Self::Pointer>,
            Body: Fn($first, $($rest),*) -> R + Copy,
            $first: Copy,
            $($rest: Copy,)*
            R: Default,
        {
            const HOOK: Self::Pointer = {
                // One section keeps all the hooks on one page.
                #[cfg_attr(target_os = "linux", unsafe(link_section = ".text.sbp_hooks"))]
                #[allow(non_snake_case, reason = "each argument is named after its type")]
                unsafe extern "C-unwind" fn entry<W, Body, $first: Copy, $($rest: Copy,)* R: Default>(
                    $first: $first,
                    $($rest: $rest),*
                ) -> R
                where
                    W: Fn($first, $($rest),*) -> Way<Body::Pointer>,
                    Body: Fn($first, $($rest),*) -> R + Copy,
                    Body: Callback<($first, $($rest,)*), Pointer = unsafe extern "C-unwind" fn($first, $($rest),*) -> R>,
                {
                    // SAFETY: `hook` had a value of this type, which has no bytes and may be copied.
                    let way: W = unsafe { std::mem::zeroed() };
                    let next = match enter(|| way($first, $($rest),*)) {
                        Way::Through => std::hint::black_box(Body::POINTER),
                        Way::Past(Some(next)) => next,
                        Way::Past(None) => return R::default(),
                    };
                    // SAFETY: this frame has nothing to drop, so an error may jump over it.
                    unsafe { next($first, $($rest),*) }
                }
                entry::<W, Body, $first, $($rest,)* R>
            };
        }
        callbacks!($($rest)*);
    };
}
callbacks!(A B C D E F G H);

/// Exports `$body: fn(FunctionCallInfo) -> Datum` for the function manager to call by this name.
macro_rules! export_function {
    ($name:ident, $body:expr) => {
        #[allow(unsafe_code, reason = "this expands in modules that deny unsafe code")]
        const _: () = {
            #[unsafe(export_name = concat!("pg_finfo_", stringify!($name)))]
            extern "C" fn info() -> &'static pgrx::pg_sys::Pg_finfo_record {
                &pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
            }

            #[unsafe(export_name = stringify!($name))]
            unsafe extern "C-unwind" fn call(info: pgrx::pg_sys::FunctionCallInfo) -> pgrx::pg_sys::Datum {
                let body: fn(pgrx::pg_sys::FunctionCallInfo) -> pgrx::pg_sys::Datum = $body;
                $crate::pg::runtime::boundary::enter(|| body(info))
            }
        };
    };
}
pub(crate) use export_function;

/// Has the server call `$body: fn()` when it loads the library.
macro_rules! on_load {
    ($body:expr) => {
        #[unsafe(no_mangle)]
        extern "C-unwind" fn _PG_init() {
            $crate::pg::runtime::boundary::enter($body)
        }
    };
}
pub(crate) use on_load;

/// Runs C code that may raise an error, and turns the error into unwinding.
///
/// # Safety
/// `body` must not panic, nor own anything that needs dropping.
#[inline]
pub(in crate::pg) unsafe fn guard<T>(body: impl FnOnce() -> T) -> T {
    let mut body = Some(body);
    let mut result = MaybeUninit::uninit();
    unsafe {
        pg_try(&mut || {
            result.write(body.take().unwrap_unchecked()());
        });
        result.assume_init()
    }
}

/// The work of [`guard`], which is compiled only once. It calls `body` once.
unsafe fn pg_try(body: &mut dyn FnMut()) {
    // SAFETY: this is PG_TRY and PG_CATCH, as elog.h spells them.
    unsafe {
        let exception_stack = pg_sys::PG_exception_stack;
        let context_stack = pg_sys::error_context_stack;
        let memory_context = pg_sys::CurrentMemoryContext;
        let jumped = cee_scape::call_with_sigsetjmp(false, |buffer| {
            pg_sys::PG_exception_stack = std::ptr::from_ref(buffer).cast_mut().cast();
            body();
            0
        });
        pg_sys::PG_exception_stack = exception_stack;
        pg_sys::error_context_stack = context_stack;
        if jumped != 0 {
            pg_sys::CurrentMemoryContext = memory_context;
            resume_unwind(Box::new(InFlight))
        }
    }
}

/// Runs `body`, and returns `None` if it raises a data exception through [`guard`]. Nothing is rolled back, so the
/// caller must go on to raise an error of its own.
pub(in crate::pg) fn unless_bad_data<T>(body: impl FnOnce() -> T) -> Option<T> {
    let payload = match catch_unwind(AssertUnwindSafe(body)) {
        Ok(value) => return Some(value),
        Err(payload) => payload,
    };
    // SAFETY: an error in flight is on the server's error stack.
    let is_bad_data = payload.is::<InFlight>()
        && unsafe { pg_sys::geterrcode() } & SQLSTATE_CLASS == ERRCODE_DATA_EXCEPTION as i32;
    if !is_bad_data {
        resume_unwind(payload)
    }
    // SAFETY: the error is on the stack, and nothing will throw it again.
    unsafe { pg_sys::FlushErrorState() };
    None
}

/// Calls a function of the server through [`guard`], with the signature that pgrx has for it.
macro_rules! server {
    ($name:ident($($argument:expr),* $(,)?)) => {{
        let declared: unsafe fn($($crate::pg::runtime::boundary::server!(@any $argument)),*) -> _ =
            pgrx::pg_sys::$name;
        $crate::pg::runtime::boundary::Signature::call(
            declared,
            $crate::pg::runtime::boundary::unguarded!($name),
            ($($argument,)*),
        )
    }};
    (@any $argument:expr) => { _ };
}
pub(in crate::pg) use server;

/// The address of the server's own function, and not of pgrx's wrapper, as whatever type of pointer is expected.
macro_rules! unguarded {
    ($name:ident) => {{
        #[allow(clashing_extern_declarations, reason = "only the address is taken from this declaration")]
        unsafe extern "C-unwind" {
            fn $name();
        }
        #[allow(
            clippy::missing_transmute_annotations,
            clippy::useless_transmute,
            reason = "the caller's context gives the type"
        )]
        let pointer = std::mem::transmute($name as unsafe extern "C-unwind" fn());
        pointer
    }};
}
pub(in crate::pg) use unguarded;

/// The type of one of pgrx's wrappers, from which [`server!`] learns how to call the C function behind it.
pub(in crate::pg) trait Signature<Arguments> {
    type Output;

    /// # Safety
    /// The C function at `address` has this signature, and may be called with these arguments.
    unsafe fn call(self, address: *const (), arguments: Arguments) -> Self::Output;
}

/// Implements [`Signature`] for every number of arguments up to the number of names given.
macro_rules! signatures {
    () => {};
    ($first:ident $($rest:ident)*) => {
        impl<$first, $($rest,)* R> Signature<($first, $($rest,)*)> for unsafe fn($first, $($rest),*) -> R {
            type Output = R;

            #[inline]
            #[allow(non_snake_case, reason = "each argument is named after its type")]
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
