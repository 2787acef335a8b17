//! Runs a statement, and hands over each row as the executor makes it, with no copy in between.
//!
//! This does SPI's job because SPI cannot choose a statement's snapshot or keep its triggers from firing,
//! and adds the statement's text to the CONTEXT of every error.

use std::ffi::{CStr, c_char, c_int};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid, ParamListInfo, PlannedStmt};
use pgrx::{PgSqlErrorCode, PgTupleDesc};

use super::firing::{Fire, Firing};
use super::own;
use crate::pg::catalog::tripwire;
use crate::pg::runtime::boundary::{callback, server};
use crate::pg::runtime::failure::Failure;
use crate::pg::runtime::memory;
use crate::pg::runtime::settings::with_settings;
use crate::pg::sql::builder::Sql;
use crate::pg::values::datum;
use crate::pg::values::fields::Fields;
use crate::pg::values::nodes::items;
use crate::pg::values::types::{Type, Value};

/// Which rows a statement sees.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Snapshot {
    /// Those that the calling statement does. It takes no transaction id, so it runs on a standby.
    Caller,
    /// Those that a new statement of this transaction would.
    Transaction,
    /// All that are committed once it has its locks, at any isolation level.
    Latest,
}

pub struct Row<'a> {
    pub(in crate::pg) types: &'a [Type],
    pub(in crate::pg) values: &'a [Datum],
    pub(in crate::pg) nulls: &'a [bool],
    buffer: &'a mut Vec<u8>,
}

impl Row<'_> {
    #[inline(always)]
    pub fn get(&mut self, column: usize) -> Option<Value<'_>> {
        // SAFETY: the types are those of the result, and the slot outlives the row.
        (!self.nulls[column]).then(|| unsafe { self.types[column].value(self.values[column], self.buffer) })
    }

    pub fn integer(&mut self, column: usize) -> Option<i64> {
        self.get(column).map(Value::word)
    }

    /// Reads a column of type `oid`, or of one like it such as `regclass`. NULL gives 0.
    pub fn oid(&mut self, column: usize) -> Oid {
        if self.nulls[column] { Oid::INVALID } else { datum::oid(self.values[column]) }
    }

    pub fn fields(&mut self) -> Fields {
        (0..self.types.len()).map(|column| self.get(column).map(Into::into)).collect()
    }

    pub fn flag(&mut self, column: usize) -> bool {
        self.integer(column).is_some_and(|word| word != 0)
    }

    /// As its type prints it.
    pub fn text(&mut self, column: usize) -> Option<String> {
        let of = self.types[column];
        self.get(column).map(|value| of.show(value))
    }
}

/// A statement, or several, run with the current role's privileges and row security.
pub struct Statement<'a> {
    sql: &'a Sql,
    view: Snapshot,
    firing: Firing,
    planning: &'a [(&'a CStr, &'a str)],
}

impl Sql {
    pub fn under(&self, view: Snapshot) -> Statement<'_> {
        Statement { sql: self, view, firing: Firing::of(Fire::All), planning: &[] }
    }

    /// Runs it under [`Snapshot::Latest`], and returns how many rows it wrote or gave.
    pub fn run(&self) -> u64 {
        self.under(Snapshot::Latest).run()
    }

    /// Reads each row under [`Snapshot::Latest`].
    pub fn rows<T>(&self, read: impl FnMut(&mut Row) -> T) -> Vec<T> {
        self.under(Snapshot::Latest).rows(read)
    }
}

/// Runs a SELECT whose columns have these types, under the calling statement's snapshot.
pub fn scan<F: FnMut(&mut Row)>(sql: &Sql, types: &[Type], visit: F) {
    sql.under(Snapshot::Caller).scan(types, visit);
}

#[repr(C)]
struct Receiver<F> {
    base: pg_sys::DestReceiver,
    /// Those that the result must have, or until it starts none, if any will do.
    types: Vec<Type>,
    buffer: Vec<u8>,
    visit: F,
}

impl<'a> Statement<'a> {
    pub fn firing(self, fire: Fire) -> Self {
        Self { firing: Firing { fire, ..self.firing }, ..self }
    }

    /// For one that writes only copies of rows, which the key directory is not to hear of.
    pub fn of_copies(self) -> Self {
        Self { firing: Firing { keeps_keys: false, ..self.firing }, ..self }
    }

    /// For one whose caller checks the foreign keys, so that none of them acts.
    pub fn without_foreign_keys(self) -> Self {
        Self { firing: Firing { fires_constraints: false, ..self.firing }, ..self }
    }

    /// With settings for its own plan, which the triggers that it fires do not see.
    pub fn planned_with(self, planning: &'a [(&'a CStr, &'a str)]) -> Self {
        Self { planning, ..self }
    }

    pub fn run(self) -> u64 {
        // SAFETY: the server's own receiver, which takes anything.
        unsafe { self.send_to(pg_sys::CreateDestReceiver(pg_sys::CommandDest::DestNone)) }
    }

    pub fn rows<T>(self, mut read: impl FnMut(&mut Row) -> T) -> Vec<T> {
        let mut all = Vec::new();
        self.scan(&[], |row: &mut Row| all.push(read(row)));
        all
    }

    /// The columns must have these types, if any are given.
    pub fn scan<F: FnMut(&mut Row)>(self, types: &[Type], visit: F) {
        let base = pg_sys::DestReceiver {
            receiveSlot: Some(callback(receive::<F>)),
            rStartup: Some(callback(check_types::<F>)),
            rShutdown: Some(callback(|_| {})),
            rDestroy: Some(callback(|_| {})),
            mydest: pg_sys::CommandDest::DestTuplestore,
        };
        let mut receiver = Receiver { base, types: types.to_vec(), buffer: Vec::new(), visit };
        // SAFETY: the receiver outlives the statement.
        unsafe { self.send_to((&raw mut receiver).cast()) };
    }

    unsafe fn send_to(self, receiver: *mut pg_sys::DestReceiver) -> u64 {
        let (text, parameters) = self.sql.render();
        let (mut buffers, mut count) = (vec![Vec::new(); parameters.len()], 0);
        let bound: Vec<_> = parameters.iter().zip(&mut buffers).map(|(it, buffer)| it.bind(buffer)).collect();
        let types: Vec<Oid> = bound.iter().map(|parameter| parameter.ptype).collect();
        // SAFETY: as in the server's _SPI_execute_plan. After an error the abort releases all of it.
        memory::in_scratch(|| unsafe {
            let list = parameter_list(&bound);
            for raw in items::<pg_sys::RawStmt>(pg_sys::pg_parse_query(text.as_ptr())) {
                self.advance();
                let (text, length) = (text.as_ptr(), types.len() as c_int);
                let queries = server!(pg_analyze_and_rewrite_fixedparams(
                    raw,
                    text,
                    types.as_ptr(),
                    length,
                    null_mut()
                ));
                let plan = || {
                    let is_planned =
                        |it: *mut pg_sys::Query| (*it).commandType != pg_sys::CmdType::CMD_UTILITY;
                    items(queries).any(is_planned).then(own::next_is_own);
                    server!(pg_plan_queries(queries, text, pg_sys::CURSOR_OPT_PARALLEL_OK as c_int, list))
                };
                for plan in items::<PlannedStmt>(with_settings(self.planning, plan)) {
                    count = self.execute(plan, text, list, receiver);
                    self.advance();
                }
            }
        });
        count
    }

    /// Makes what this transaction has written visible.
    fn advance(&self) {
        if self.view != Snapshot::Caller {
            // SAFETY: may be called at any time outside parallel mode, which it checks.
            unsafe { pg_sys::CommandCounterIncrement() }
        }
    }

    unsafe fn execute(
        &self,
        plan: *mut PlannedStmt,
        text: *const c_char,
        parameters: ParamListInfo,
        to: *mut pg_sys::DestReceiver,
    ) -> u64 {
        unsafe {
            pg_sys::PushActiveSnapshot(match self.view {
                Snapshot::Caller => pg_sys::GetActiveSnapshot(),
                Snapshot::Transaction => pg_sys::GetTransactionSnapshot(),
                Snapshot::Latest => pg_sys::GetLatestSnapshot(),
            });
            let mut count = 0;
            if (*plan).utilityStmt.is_null() {
                let snapshot = pg_sys::GetActiveSnapshot();
                let query =
                    pg_sys::CreateQueryDesc(plan, text, snapshot, null_mut(), to, parameters, null_mut(), 0);
                own::next_is_own();
                server!(ExecutorStart(query, 0));
                for table in items::<pg_sys::ResultRelInfo>((*(*query).estate).es_opened_result_relations) {
                    self.firing.apply(&mut *table);
                }
                #[cfg(not(feature = "pg18"))]
                server!(ExecutorRun(query, pg_sys::ScanDirection::ForwardScanDirection, 0, true));
                #[cfg(feature = "pg18")]
                server!(ExecutorRun(query, pg_sys::ScanDirection::ForwardScanDirection, 0));
                count = (*(*query).estate).es_processed;
                server!(ExecutorFinish(query));
                server!(ExecutorEnd(query));
                pg_sys::FreeQueryDesc(query);
            } else {
                let context = tripwire::utility_context();
                server!(ProcessUtility(plan, text, false, context, parameters, null_mut(), to, null_mut()));
            }
            pg_sys::PopActiveSnapshot();
            count
        }
    }
}

/// Null for none, as the server's own callers pass. Citus reads the first parameter of any list.
fn parameter_list(parameters: &[pg_sys::ParamExternData]) -> ParamListInfo {
    if parameters.is_empty() {
        return null_mut();
    }
    // SAFETY: the list has room for so many.
    unsafe {
        let list = pg_sys::makeParamList(parameters.len() as c_int);
        (*list).params.as_mut_ptr().copy_from_nonoverlapping(parameters.as_ptr(), parameters.len());
        list
    }
}

fn check_types<F>(this: *mut pg_sys::DestReceiver, _: c_int, found: pg_sys::TupleDesc) {
    // SAFETY: `this` is the receiver that `scan` made.
    unsafe {
        let expected = &mut (*this.cast::<Receiver<F>>()).types;
        let found = PgTupleDesc::from_pg_unchecked(pg_sys::CreateTupleDescCopy(found));
        let found: Vec<_> =
            found.iter().map(|column| Type::new(column.atttypid, column.attcollation)).collect();
        if expected.is_empty() {
            *expected = found;
        } else if !found.iter().map(|of| of.oid).eq(expected.iter().map(|of| of.oid)) {
            Failure::new(
                PgSqlErrorCode::ERRCODE_DATATYPE_MISMATCH,
                "a column changed its type while it was being read",
            )
            .hint("Run the statement again in a new transaction.")
            .raise();
        }
    }
}

fn receive<F: FnMut(&mut Row)>(slot: *mut pg_sys::TupleTableSlot, this: *mut pg_sys::DestReceiver) -> bool {
    // SAFETY: `this` is the receiver that `scan` made, and the slot has one attribute for each type.
    unsafe {
        let Receiver { types, buffer, visit, .. } = &mut *this.cast::<Receiver<F>>();
        if ((*slot).tts_nvalid as usize) < types.len() {
            pg_sys::slot_getsomeattrs_int(slot, types.len() as c_int);
        }
        let (values, nulls) = match types.len() {
            0 => (&[][..], &[][..]),
            count => (
                std::slice::from_raw_parts((*slot).tts_values, count),
                std::slice::from_raw_parts((*slot).tts_isnull, count),
            ),
        };
        visit(&mut Row { types, values, nulls, buffer });
    }
    true
}
