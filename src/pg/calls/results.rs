//! The rows that a function returns.

use std::ffi::CString;

use pgrx::PgTupleDesc;
use pgrx::pg_sys::{self, Datum, Oid};
use sbp_core::decimal::Decimal;

use super::call::Call;
use crate::pg::query::receiver::Row;
use crate::pg::query::statement::scan;
use crate::pg::runtime::boundary::guard;
use crate::pg::runtime::phase::Phase;
use crate::pg::runtime::{memory, text};
use crate::pg::sql::builder::Sql;
use crate::pg::values::types::{Kind, Type, Value};

// Declared again because `guard` is cheaper than pgrx's wrapper, and this runs once a row.
unsafe extern "C-unwind" {
    fn tuplestore_putvalues(
        store: *mut pg_sys::Tuplestorestate,
        descriptor: pg_sys::TupleDesc,
        values: *mut Datum,
        nulls: *mut bool,
    );
}

impl Call {
    /// Returns the rows that `fill` adds, in materialize mode.
    pub fn rows(&mut self, fill: impl FnOnce(&mut ResultSet)) -> Datum {
        let mut rows = ResultSet::new(self);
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

impl<'a> From<Option<&'a str>> for Cell<'a> {
    fn from(text: Option<&'a str>) -> Self {
        text.map_or(Self::Null, Self::Text)
    }
}

/// The rows that a set-returning function has produced so far.
pub struct ResultSet {
    count: usize,
    store: *mut pg_sys::Tuplestorestate,
    descriptor: pg_sys::TupleDesc,
    /// The columns that are not dropped. A result that has a table's row type may have dropped ones.
    columns: Vec<ResultColumn>,
    /// For each column of the descriptor, whether it is dropped.
    dropped: Vec<bool>,
    /// The memory for conversions. It is freed with the context of the call.
    scratch: pg_sys::MemoryContext,
}

struct ResultColumn {
    /// The column's type, which may be a domain.
    declared: Oid,
    /// The type under the domain, or else the column's own.
    base: Type,
    /// The memory of the column's datum in the row that is being added.
    buffer: Vec<u64>,
}

impl ResultColumn {
    fn new(declared: Oid) -> Self {
        Self { declared, base: Type::of(declared), buffer: Vec::new() }
    }
}

impl ResultSet {
    fn new(call: &Call) -> Self {
        // SAFETY: InitMaterializedSRF checks the caller, and sets up the store and its descriptor.
        unsafe {
            let is_scalar = !pg_sys::type_is_rowtype(pg_sys::get_fn_expr_rettype((*call.info).flinfo));
            let flags = if is_scalar { pg_sys::MAT_SRF_USE_EXPECTED_DESC } else { 0 };
            pg_sys::InitMaterializedSRF(call.info, flags);

            let result = &*(*call.info).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            let attributes = PgTupleDesc::from_pg_unchecked(pg_sys::CreateTupleDescCopy(result.setDesc));
            let live = attributes.iter().filter(|attribute| !attribute.attisdropped);
            Self {
                count: 0,
                store: result.setResult,
                descriptor: result.setDesc,
                dropped: attributes.iter().map(|attribute| attribute.attisdropped).collect(),
                columns: live.map(|attribute| ResultColumn::new(attribute.atttypid)).collect(),
                scratch: memory::new_context(pg_sys::CurrentMemoryContext),
            }
        }
    }

    /// Adds the rows of a query that has the result's columns, as the calling statement sees them.
    pub fn extend(&mut self, query: &Sql) {
        let types: Vec<_> = self.columns.iter().map(|column| column.base).collect();
        let live_positions: Vec<_> = (0..self.dropped.len()).filter(|&at| !self.dropped[at]).collect();
        let mut values = vec![Datum::null(); self.dropped.len()];
        let mut nulls = self.dropped.clone();
        scan(query, &types, |row: &mut Row| {
            for (from, &to) in live_positions.iter().enumerate() {
                values[to] = row.values[from];
                nulls[to] = row.nulls[from];
            }
            self.count += 1;
            // SAFETY: the scan has checked the types.
            unsafe { self.store_row(&mut values, &mut nulls) }
        });
    }

    /// Adds a row, which has a cell for each column.
    #[inline]
    pub fn push<const N: usize>(&mut self, cells: [Cell; N]) {
        sbp_core::interrupt::poll();
        self.count += 1;
        assert!(N == self.columns.len() && N == self.dropped.len());

        let mut values = [Datum::null(); N];
        for ((column, cell), value) in self.columns.iter_mut().zip(cells).zip(&mut values) {
            let ResultColumn { declared, base, buffer } = column;
            *value = match cell {
                Cell::Null => continue,
                Cell::Integer(word) if fits(*declared, word) => word.into(),
                Cell::Typed(of, Value::Word(word)) if of.kind == Kind::Integer && fits(*declared, word) => {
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
        // SAFETY: each value has its column's type.
        unsafe { self.store_row(&mut values, &mut nulls) }
    }

    /// Copies a row into the store.
    ///
    /// # Safety
    /// Both slices have an element for each column of the descriptor, and each value has its column's type.
    #[inline]
    unsafe fn store_row(&self, values: &mut [Datum], nulls: &mut [bool]) {
        unsafe {
            guard(|| {
                tuplestore_putvalues(self.store, self.descriptor, values.as_mut_ptr(), nulls.as_mut_ptr());
            });
        }
    }
}

/// Whether an integer is a valid datum of a column's type as it is.
#[inline]
fn fits(column: Oid, word: i64) -> bool {
    column == pg_sys::INT8OID || (column == pg_sys::INT4OID && i32::try_from(word).is_ok())
}

/// Converts a cell to a column's type, in general through its text. The datum lives in `buffer`.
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
