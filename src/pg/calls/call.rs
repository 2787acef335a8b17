//! One call of a SQL function: its arguments, its result, and an aggregate's state.

use std::ptr::null_mut;

use pgrx::PgMemoryContexts;
use pgrx::pg_sys::{self, Datum, Oid};

use crate::pg::runtime::failure::Failure;
use crate::pg::runtime::{memory, text};
use crate::pg::sql::parameter::Parameter;
use crate::pg::values::datum;
use crate::pg::values::types::{Type, Value};

/// A call in progress. Its arguments are counted from 0, and are read as `None` if they are NULL.
///
/// Callers name the type of each argument, and must agree with the declaration in `sql/`.
pub struct Call {
    pub(in crate::pg) info: pg_sys::FunctionCallInfo,
    /// The memory of the argument that [`Self::value`] read last.
    buffer: Vec<u8>,
}

impl Call {
    /// # Safety
    /// `info` is the call in progress.
    #[inline]
    pub unsafe fn new(info: pg_sys::FunctionCallInfo) -> Self {
        Self { info, buffer: Vec::new() }
    }

    #[inline]
    pub(in crate::pg) fn datum(&self, position: usize) -> Option<Datum> {
        // SAFETY: the call has `nargs` arguments.
        let argument = unsafe { (*self.info).args.as_slice((*self.info).nargs as usize)[position] };
        (!argument.isnull).then_some(argument.value)
    }

    #[inline]
    pub fn value(&mut self, position: usize, of: Type) -> Option<Value<'_>> {
        // SAFETY: the argument has this type, and outlives the call.
        self.datum(position).map(|datum| unsafe { of.value(datum, &mut self.buffer) })
    }

    /// An argument of a built-in type, as its output function prints it.
    pub fn text(&mut self, position: usize, of: Oid) -> Option<String> {
        let of = Type::of(of);
        self.value(position, of).map(|value| of.show(value))
    }

    pub fn oid(&self, position: usize) -> Option<Oid> {
        self.datum(position).map(datum::oid)
    }

    pub fn integer(&self, position: usize) -> Option<i32> {
        self.datum(position).map(|datum| datum.value() as i32)
    }

    pub fn boolean(&self, position: usize) -> Option<bool> {
        self.datum(position).map(|datum| datum.value() as u8 != 0)
    }

    /// State that lasts as long as the calling expression. One function must always ask for the same `T`.
    pub fn memo<'a, T>(&self, first: impl FnOnce() -> T) -> &'a mut T {
        // SAFETY: `fn_extra` belongs to the called function, and lives as long as `fn_mcxt`.
        unsafe {
            let function = (*self.info).flinfo;
            if (*function).fn_extra.is_null() {
                let state = self.lasting(first);
                (*function).fn_extra =
                    PgMemoryContexts::For((*function).fn_mcxt).leak_and_drop_on_delete(state).cast();
            }
            &mut *(*function).fn_extra.cast()
        }
    }

    /// Runs `work` in the memory context of [`Self::memo`].
    pub fn lasting<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: the context outlives the call.
        unsafe { memory::within((*(*self.info).flinfo).fn_mcxt, work) }
    }

    pub fn function_name(&self) -> String {
        // SAFETY: the function exists, so get_func_name returns a new C string.
        let name = unsafe { text::take(pg_sys::get_func_name((*(*self.info).flinfo).fn_oid)) };
        text::from_server(&name)
    }

    /// The actual type of a polymorphic argument.
    pub fn type_of(&self, position: usize) -> Type {
        // SAFETY: the call is in progress, and the lookup only reads its expression.
        unsafe {
            let of = pg_sys::get_fn_expr_argtype((*self.info).flinfo, position as i32);
            Type::new(of, (*self.info).fncollation)
        }
    }

    /// A NULL result.
    pub fn null(&mut self) -> Datum {
        // SAFETY: the call is in progress.
        unsafe { (*self.info).isnull = true };
        Datum::null()
    }

    /// A result of a built-in type, from its text.
    pub fn parsed(&self, of: Oid, text: &str) -> Datum {
        Type::input(of, &text::to_server(text))
    }

    /// A result of any type that a statement's parameter can have.
    pub fn result(&mut self, value: Parameter) -> Datum {
        let Some((of, value)) = value.into_value() else { return self.null() };
        of.lasting_datum(value.value())
    }

    /// A `bytea` result.
    pub fn bytes(&self, bytes: &[u8]) -> Datum {
        let size = pg_sys::VARHDRSZ + bytes.len();
        // SAFETY: palloc refuses a length that the header could not hold.
        unsafe {
            let result = pg_sys::palloc(size).cast::<u8>();
            pgrx::set_varsize_4b(result.cast(), size as i32);
            result.add(pg_sys::VARHDRSZ).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            result.into()
        }
    }

    /// An `internal` argument that points to a `T`, such as one from [`Self::keep_for_group`].
    #[inline]
    pub fn state<'a, T>(&self, position: usize) -> Option<&'a mut T> {
        // SAFETY: SQL cannot make a value of type `internal`, so only the server or the aggregate's own
        // functions can have passed it. Its context outlives the call.
        self.datum(position).map(|datum| unsafe { &mut *datum.cast_mut_ptr::<T>() })
    }

    /// Hands `state` to the aggregate's memory context, which will drop it when the group is done.
    pub fn keep_for_group<'a, T>(&self, state: T) -> &'a mut T {
        // SAFETY: the context is live, and the state is dropped only when it is reset.
        unsafe { &mut *PgMemoryContexts::For(self.aggregate_context()).leak_and_drop_on_delete(state) }
    }

    /// Hands an aggregate's `state` to the current memory context, which will drop it.
    pub fn keep_in_current_context<'a, T>(&self, state: T) -> &'a mut T {
        // Only an aggregate may get hold of a state.
        self.aggregate_context();
        // SAFETY: the context is live, and the state is dropped only when it is reset.
        unsafe { &mut *PgMemoryContexts::For(pg_sys::CurrentMemoryContext).leak_and_drop_on_delete(state) }
    }

    /// The memory context of the calling aggregate. Raises an error if the caller is no aggregate.
    fn aggregate_context(&self) -> pg_sys::MemoryContext {
        let mut context = null_mut();
        // SAFETY: the call is valid.
        if unsafe { pg_sys::AggCheckCallContext(self.info, &mut context) } == 0 {
            Failure::invalid("aggregate function called in non-aggregate context").raise();
        }
        context
    }
}

/// Exports `$body: fn(&mut Call) -> Datum` under the name that `sql/` declares it by.
macro_rules! sql_function {
    ($name:ident, $body:expr) => {
        $crate::pg::runtime::boundary::export_function!($name, |info| {
            let body: fn(&mut $crate::pg::calls::call::Call) -> pgrx::pg_sys::Datum = $body;
            // SAFETY: the function manager passes a valid call.
            body(&mut unsafe { $crate::pg::calls::call::Call::new(info) })
        });
    };
}
pub(crate) use sql_function;
