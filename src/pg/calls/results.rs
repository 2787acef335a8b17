//! The rows that a function returns.

use std::ffi::CString;

use pgrx::PgTupleDesc;
use pgrx::pg_sys::{self, Datum, Oid};
use sbp_core::decimal::Decimal;

use super::call::Call;
use crate::pg::query::statement::{Row, scan};
use crate::pg::runtime::boundary::guard;
use crate::pg::runtime::phase::Phase;
use crate::pg::runtime::{memory, text};
use crate::pg::sql::builder::Sql;
use crate::pg::values::types::{Kind, Type, Value};

// Declared again because `guard` is cheaper than pgrx's wrapper, and this runs once a row.
unsafe extern "C-unwind" {
    fn tuplestore_putvalues(
        to: *mut pg_sys::Tuplestorestate,
        as_: pg_sys::TupleDesc,
        _: *mut Datum,
        _: *mut bool,
    );
}

impl Call {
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
                dropped: columns.iter().map(|column| column.attisdropped).collect(),
                columns: (columns.iter().filter(|column| !column.attisdropped))
                    .map(|column| (column.atttypid, Type::of(column.atttypid), Vec::new()))
                    .collect(),
                scratch: memory::new_context(pg_sys::CurrentMemoryContext),
            }
        };
        let mut phase = Phase::start();
        fill(&mut rows);
        phase.done("emit", rows.count);
        Datum::null()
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
    /// Less those that were dropped from a table whose rows these are.
    columns: Vec<(Oid, Type, Vec<u64>)>,
    dropped: Vec<bool>,
    /// For conversions. It goes with the context of the call.
    scratch: pg_sys::MemoryContext,
}

impl<'a> From<Option<&'a str>> for Cell<'a> {
    fn from(text: Option<&'a str>) -> Self {
        text.map_or(Self::Null, Self::Text)
    }
}

impl ResultSet {
    /// Adds the rows of a query that has the result's columns, as the calling statement sees them.
    pub fn extend(&mut self, query: &Sql) {
        let types: Vec<_> = self.columns.iter().map(|column| column.1).collect();
        let (mut values, mut nulls) = (vec![Datum::null(); self.dropped.len()], self.dropped.clone());
        let kept: Vec<_> = (0..nulls.len()).filter(|&at| !nulls[at]).collect();
        scan(query, &types, |row: &mut Row| {
            for (from, &to) in kept.iter().enumerate() {
                (values[to], nulls[to]) = (row.values[from], row.nulls[from]);
            }
            self.count += 1;
            // SAFETY: the scan has checked the types, and the store copies the values.
            unsafe {
                guard(|| {
                    tuplestore_putvalues(self.store, self.descriptor, values.as_mut_ptr(), nulls.as_mut_ptr())
                })
            }
        });
    }

    #[inline]
    pub fn push<const N: usize>(&mut self, cells: [Cell; N]) {
        sbp_core::interrupt::poll();
        self.count += 1;
        assert!(N == self.columns.len() && N == self.dropped.len());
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
