//! One call of a SQL function: its arguments, its result, and an aggregate's state.

use std::ffi::CString;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::{PgMemoryContexts, PgTupleDesc};
use sbp_core::decimal::Decimal;

use super::boundary::guard;
use super::{Failure, Kind, Type, Value, text};
use crate::phase::Phase;

// Declared again because `guard` is cheaper than pgrx's wrapper, and this runs once a row.
unsafe extern "C-unwind" {
    fn tuplestore_putvalues(
        to: *mut pg_sys::Tuplestorestate,
        as_: pg_sys::TupleDesc,
        _: *mut Datum,
        _: *mut bool,
    );
}

/// Exports `$body: fn(&mut Call) -> Datum` under the name that `sql/` declares it by.
macro_rules! sql_function {
    ($name:ident, $body:expr) => {
        #[allow(unsafe_code)]
        const _: () = {
            #[unsafe(export_name = concat!("pg_finfo_", stringify!($name)))]
            extern "C" fn info() -> &'static pgrx::pg_sys::Pg_finfo_record {
                &pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
            }

            #[unsafe(export_name = stringify!($name))]
            unsafe extern "C-unwind" fn call(info: pgrx::pg_sys::FunctionCallInfo) -> pgrx::pg_sys::Datum {
                let body: fn(&mut $crate::pg::Call) -> pgrx::pg_sys::Datum = $body;
                // SAFETY: the function manager passes a valid call.
                $crate::pg::enter(|| body(&mut unsafe { $crate::pg::Call::new(info) }))
            }
        };
    };
}
pub(crate) use sql_function;

/// Callers name the type of each argument, and must agree with the declaration in `sql/`.
pub struct Call {
    pub(super) info: pg_sys::FunctionCallInfo,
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
    fn datum(&self, position: usize) -> Option<Datum> {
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
        self.datum(position).map(|datum| Oid::from(datum.value() as u32))
    }

    pub fn boolean(&self, position: usize) -> bool {
        self.datum(position).is_some_and(|datum| datum.value() as u8 != 0)
    }

    pub fn function_name(&self) -> String {
        // SAFETY: the function exists, so this returns a new C string.
        text::from_server(&unsafe { text::take(pg_sys::get_func_name((*(*self.info).flinfo).fn_oid)) })
    }

    /// The actual type of a polymorphic argument.
    pub fn type_of(&self, position: usize) -> Type {
        // SAFETY: reads the calling expression.
        unsafe {
            Type::new(
                pg_sys::get_fn_expr_argtype((*self.info).flinfo, position as i32),
                (*self.info).fncollation,
            )
        }
    }

    pub fn null(&mut self) -> Datum {
        // SAFETY: the call is in progress.
        unsafe { (*self.info).isnull = true };
        Datum::null()
    }

    /// A result of a built-in type, from its text.
    pub fn parsed(&self, of: Oid, text: &str) -> Datum {
        Type::input(of, &text::to_server(text))
    }

    /// A `bytea` result.
    pub fn bytes(&self, bytes: &[u8]) -> Datum {
        // SAFETY: palloc refuses a length that the header could not hold.
        unsafe {
            let result = pg_sys::palloc(pg_sys::VARHDRSZ + bytes.len()).cast::<u8>();
            pgrx::set_varsize_4b(result.cast(), (pg_sys::VARHDRSZ + bytes.len()) as i32);
            result.add(pg_sys::VARHDRSZ).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            result.into()
        }
    }

    /// Returns the rows that `fill` adds, in materialize mode.
    pub fn rows(&mut self, fill: impl FnOnce(&mut ResultSet)) -> Datum {
        // SAFETY: InitMaterializedSRF checks the caller, and sets up the store and its descriptor.
        let is_scalar = unsafe { !pg_sys::type_is_rowtype(pg_sys::get_fn_expr_rettype((*self.info).flinfo)) };
        let flags = if is_scalar { pg_sys::MAT_SRF_USE_EXPECTED_DESC } else { 0 };
        let mut rows = unsafe {
            pg_sys::InitMaterializedSRF(self.info, flags);
            let result = &*(*self.info).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            let columns = PgTupleDesc::from_pg_unchecked(pg_sys::CreateTupleDescCopy(result.setDesc));
            ResultSet {
                count: 0,
                store: result.setResult,
                descriptor: result.setDesc,
                columns: columns
                    .iter()
                    .map(|column| (column.atttypid, Type::of(column.atttypid), Vec::new()))
                    .collect(),
                scratch: pg_sys::AllocSetContextCreateInternal(
                    pg_sys::CurrentMemoryContext,
                    c"sbp row".as_ptr(),
                    0,
                    pg_sys::ALLOCSET_DEFAULT_INITSIZE as usize,
                    pg_sys::ALLOCSET_DEFAULT_MAXSIZE as usize,
                ),
            }
        };
        let mut phase = Phase::start();
        fill(&mut rows);
        phase.done("emit", rows.count);
        Datum::null()
    }

    /// An `internal` argument that points to a `T`, such as one from [`Self::keep`].
    #[inline]
    pub fn state<'a, T>(&self, position: usize) -> Option<&'a mut T> {
        // SAFETY: SQL cannot make a value of type `internal`, so only the server or the aggregate's own
        // functions can have passed it. Its context outlives the call.
        self.datum(position).map(|datum| unsafe { &mut *datum.cast_mut_ptr::<T>() })
    }

    /// Hands `state` to the aggregate's memory context, or to the current one, which will drop it.
    pub fn keep<'a, T>(&self, state: T, for_the_group: bool) -> &'a mut T {
        let mut context = null_mut();
        // SAFETY: the context is live, and the state is dropped only when it is reset.
        unsafe {
            if pg_sys::AggCheckCallContext(self.info, &mut context) == 0 {
                Failure::invalid("aggregate function called in non-aggregate context").raise();
            }
            let context = if for_the_group { context } else { pg_sys::CurrentMemoryContext };
            &mut *PgMemoryContexts::For(context).leak_and_drop_on_delete(state)
        }
    }
}

/// One field of a result row. It is converted to its column's type as a cast through text would.
#[derive(Clone, Copy)]
pub enum Cell<'a> {
    Null,
    Integer(i64),
    Text(&'a str),
    Decimal(Decimal),
    Typed(Type, Value<'a>),
}

impl From<Option<i32>> for Cell<'_> {
    fn from(integer: Option<i32>) -> Self {
        integer.map_or(Self::Null, |integer| Self::Integer(integer.into()))
    }
}

pub struct ResultSet {
    count: usize,
    store: *mut pg_sys::Tuplestorestate,
    descriptor: pg_sys::TupleDesc,
    columns: Vec<(Oid, Type, Vec<u64>)>,
    /// For conversions. It goes with the context of the call.
    scratch: pg_sys::MemoryContext,
}

impl ResultSet {
    #[inline]
    pub fn push<const N: usize>(&mut self, cells: [Cell; N]) {
        sbp_core::interrupt::poll();
        self.count += 1;
        assert_eq!(N, self.columns.len());
        let mut values = [Datum::null(); N];
        for (((declared, base, buffer), cell), value) in self.columns.iter_mut().zip(cells).zip(&mut values) {
            *value = match cell {
                Cell::Null => continue,
                Cell::Integer(word) if holds(*declared, word) => word.into(),
                Cell::Typed(of, Value::Word(word)) if of.kind == Kind::Integer && holds(*declared, word) => {
                    word.into()
                }
                Cell::Typed(of, value) if of.oid == *declared && of.kind != Kind::Integer => {
                    of.datum(value, buffer)
                }
                Cell::Typed(of, value) if of.kind == Kind::Integer && *declared == pg_sys::TEXTOID => {
                    base.datum(Value::Bytes(&of.print(value)), buffer)
                }
                _ => convert(cell, *declared, *base, buffer, self.scratch),
            };
        }
        let mut nulls = cells.map(|cell| matches!(cell, Cell::Null));
        // SAFETY: each value has its column's type, and the store copies them.
        unsafe {
            guard(|| {
                tuplestore_putvalues(self.store, self.descriptor, values.as_mut_ptr(), nulls.as_mut_ptr())
            })
        }
    }
}

#[inline]
fn holds(column: Oid, word: i64) -> bool {
    column == pg_sys::INT8OID || (column == pg_sys::INT4OID && i32::try_from(word).is_ok())
}

fn convert(
    cell: Cell,
    declared: Oid,
    base: Type,
    buffer: &mut Vec<u64>,
    scratch: pg_sys::MemoryContext,
) -> Datum {
    // SAFETY: the new datum has the type `base`, and is copied out before its context is reset.
    // After an error, whoever catches it restores the current context.
    unsafe {
        let outer = pg_sys::MemoryContextSwitchTo(scratch);
        let input = |text: Vec<u8>| {
            Type::input(declared, &CString::new(text).expect("output functions print C strings"))
        };
        let datum = match cell {
            Cell::Null => unreachable!("NULL needs no conversion"),
            Cell::Integer(word) => input(word.to_string().into()),
            Cell::Decimal(Decimal { digits, exponent: 0 })
                if declared == pg_sys::NUMERICOID && digits <= i64::MAX as u128 =>
            {
                pg_sys::int64_to_numeric(digits as i64).into()
            }
            Cell::Decimal(number) => input(number.to_string().into()),
            Cell::Text(text) => input(text::to_server(text).into()),
            Cell::Typed(of, value) => input(of.print(value)),
        };
        let datum = base.datum(base.value(datum, &mut Vec::new()), buffer);
        pg_sys::MemoryContextSwitchTo(outer);
        pg_sys::MemoryContextReset(scratch);
        datum
    }
}
