//! Runs a statement, and hands over each row as the executor makes it, with no copy in between.
//!
//! This does SPI's job because SPI cannot choose a statement's snapshot or keep its triggers from firing,
//! and adds the statement's text to the CONTEXT of every error.

use std::ffi::{CStr, c_char, c_int};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, DestReceiver, List, Oid, ParamListInfo, PlannedStmt};

use super::firing::{Fire, Firing};
use super::own;
use super::receiver::{Receiver, Row};
use crate::pg::catalog::tripwire;
use crate::pg::runtime::boundary::server;
use crate::pg::runtime::memory;
use crate::pg::runtime::settings::with_settings;
use crate::pg::sql::builder::Sql;
use crate::pg::values::nodes::items;
use crate::pg::values::types::Type;

/// Which rows a statement sees.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Snapshot {
    /// The rows that the calling statement sees. This takes no transaction id, so it works on a standby.
    Caller,
    /// The rows that a new statement of this transaction would see.
    Transaction,
    /// All rows that are committed once the statement has its locks, at any isolation level.
    Latest,
}

/// A statement, or several, run with the current role's privileges and row security.
pub struct Statement<'a> {
    sql: &'a Sql,
    snapshot: Snapshot,
    firing: Firing,
    /// The settings that hold while the statement is planned.
    planning: &'a [(&'a CStr, &'a str)],
}

impl Sql {
    /// Makes a statement of this text, which is to run under `snapshot`.
    pub fn under(&self, snapshot: Snapshot) -> Statement<'_> {
        Statement { sql: self, snapshot, firing: Firing::of(Fire::All), planning: &[] }
    }

    /// Runs the statement under [`Snapshot::Latest`], and returns how many rows it wrote or gave.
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

impl<'a> Statement<'a> {
    /// Chooses which of the user's triggers fire.
    pub fn firing(self, fire: Fire) -> Self {
        Self { firing: Firing { fire, ..self.firing }, ..self }
    }

    /// Keeps the key directory from hearing of the statement, which writes only copies of rows.
    pub fn of_copies(self) -> Self {
        Self { firing: Firing { keeps_keys: false, ..self.firing }, ..self }
    }

    /// Keeps every foreign key from acting, for a statement whose caller checks them.
    pub fn without_foreign_keys(self) -> Self {
        Self { firing: Firing { fires_constraints: false, ..self.firing }, ..self }
    }

    /// Gives the statement settings for its own plan, which the triggers that it fires do not see.
    pub fn planned_with(self, planning: &'a [(&'a CStr, &'a str)]) -> Self {
        Self { planning, ..self }
    }

    /// Runs the statement, and returns how many rows it wrote or gave.
    pub fn run(self) -> u64 {
        // SAFETY: the receiver is the server's own, which takes anything.
        unsafe { self.send_to(pg_sys::CreateDestReceiver(pg_sys::CommandDest::DestNone)) }
    }

    /// Runs the statement, and collects what `read` makes of each row.
    pub fn rows<T>(self, mut read: impl FnMut(&mut Row) -> T) -> Vec<T> {
        let mut all = Vec::new();
        self.scan(&[], |row: &mut Row| all.push(read(row)));
        all
    }

    /// Runs the statement, and calls `visit` for each row. The columns must have these types, if any are given.
    pub fn scan<F: FnMut(&mut Row)>(self, types: &[Type], visit: F) {
        let mut receiver = Receiver::new(types, visit);
        // SAFETY: the receiver outlives the statement.
        unsafe { self.send_to((&raw mut receiver).cast()) };
    }

    /// Parses, plans and runs each statement of the text, and returns how many rows the last one wrote or gave.
    ///
    /// # Safety
    /// The receiver lives until this returns.
    unsafe fn send_to(self, receiver: *mut DestReceiver) -> u64 {
        let (text, parameters) = self.sql.render();
        let mut buffers = vec![Vec::new(); parameters.len()];
        let bound: Vec<_> =
            parameters.iter().zip(&mut buffers).map(|(parameter, buffer)| parameter.bind(buffer)).collect();
        let types: Vec<Oid> = bound.iter().map(|parameter| parameter.ptype).collect();

        let mut count = 0;
        // SAFETY: this follows the server's _SPI_execute_plan. After an error the abort releases all of it.
        memory::in_scratch(|| unsafe {
            let text = text.as_ptr();
            let parameters = parameter_list(&bound);
            for raw in items::<pg_sys::RawStmt>(pg_sys::pg_parse_query(text)) {
                self.advance();
                let queries = analyze(raw, text, &types);
                let plans = with_settings(self.planning, || plan_queries(queries, text, parameters));
                for plan in items::<PlannedStmt>(plans) {
                    count = self.execute(plan, text, parameters, receiver);
                    self.advance();
                }
            }
        });
        count
    }

    /// Makes what this transaction has written visible, unless the statement keeps to the caller's snapshot.
    fn advance(&self) {
        if self.snapshot != Snapshot::Caller {
            // SAFETY: the function may be called at any time outside parallel mode, which it checks.
            unsafe { pg_sys::CommandCounterIncrement() }
        }
    }

    /// Runs one plan under the statement's snapshot, and returns how many rows it wrote or gave. A utility command
    /// counts none.
    ///
    /// # Safety
    /// The plan was made from this text and these parameters, and the receiver is live.
    unsafe fn execute(
        &self,
        plan: *mut PlannedStmt,
        text: *const c_char,
        parameters: ParamListInfo,
        to: *mut DestReceiver,
    ) -> u64 {
        unsafe {
            pg_sys::PushActiveSnapshot(match self.snapshot {
                Snapshot::Caller => pg_sys::GetActiveSnapshot(),
                Snapshot::Transaction => pg_sys::GetTransactionSnapshot(),
                Snapshot::Latest => pg_sys::GetLatestSnapshot(),
            });
            let count = if (*plan).utilityStmt.is_null() {
                let snapshot = pg_sys::GetActiveSnapshot();
                let query =
                    pg_sys::CreateQueryDesc(plan, text, snapshot, null_mut(), to, parameters, null_mut(), 0);
                self.run_executor(query)
            } else {
                let context = tripwire::utility_context();
                server!(ProcessUtility(plan, text, false, context, parameters, null_mut(), to, null_mut()));
                0
            };
            pg_sys::PopActiveSnapshot();
            count
        }
    }

    /// Takes a query through the executor with only the chosen triggers on, frees it, and returns its count of rows.
    ///
    /// # Safety
    /// The query has not been started, and is not used again.
    unsafe fn run_executor(&self, query: *mut pg_sys::QueryDesc) -> u64 {
        unsafe {
            server!(ExecutorStart(query, 0));
            for table in items::<pg_sys::ResultRelInfo>((*(*query).estate).es_opened_result_relations) {
                self.firing.apply(&mut *table);
            }

            #[cfg(not(feature = "pg18"))]
            server!(ExecutorRun(query, pg_sys::ScanDirection::ForwardScanDirection, 0, true));
            #[cfg(feature = "pg18")]
            server!(ExecutorRun(query, pg_sys::ScanDirection::ForwardScanDirection, 0));
            let count = (*(*query).estate).es_processed;

            server!(ExecutorFinish(query));
            server!(ExecutorEnd(query));
            pg_sys::FreeQueryDesc(query);
            count
        }
    }
}

/// Analyzes and rewrites a statement whose parameters have these types, and returns a list of queries.
///
/// # Safety
/// The statement was parsed from this text.
unsafe fn analyze(raw: *mut pg_sys::RawStmt, text: *const c_char, types: &[Oid]) -> *mut List {
    let count = types.len() as c_int;
    unsafe { server!(pg_analyze_and_rewrite_fixedparams(raw, text, types.as_ptr(), count, null_mut())) }
}

/// Plans a list of queries as sbp's own, and returns a list of plans.
///
/// # Safety
/// The queries were made from this text, and take these parameters.
unsafe fn plan_queries(queries: *mut List, text: *const c_char, parameters: ParamListInfo) -> *mut List {
    unsafe {
        // A utility command does not reach the planner's hook, which would leave the mark for another statement.
        if items::<pg_sys::Query>(queries).any(|query| (*query).commandType != pg_sys::CmdType::CMD_UTILITY) {
            own::next_is_own();
        }
        server!(pg_plan_queries(queries, text, pg_sys::CURSOR_OPT_PARALLEL_OK as c_int, parameters))
    }
}

/// Copies parameters to a list in the current context. Without any the list is null, as the server's own callers pass
/// it, because Citus reads the first parameter of any list.
fn parameter_list(parameters: &[pg_sys::ParamExternData]) -> ParamListInfo {
    if parameters.is_empty() {
        return null_mut();
    }
    // SAFETY: the list is made with room for all of the parameters.
    unsafe {
        let list = pg_sys::makeParamList(parameters.len() as c_int);
        (*list).params.as_mut_ptr().copy_from_nonoverlapping(parameters.as_ptr(), parameters.len());
        list
    }
}
