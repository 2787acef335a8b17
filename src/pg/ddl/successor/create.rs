//! Creates the successor of a table, with the same column numbers and the same checks.

use std::ffi::{CStr, c_char};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, List, Node, NodeTag, Oid};

use crate::pg::catalog::roles::Role;
use crate::pg::catalog::system::{self, Entry};
use crate::pg::ddl::utility;
use crate::pg::runtime::boundary::{guard, server};
use crate::pg::runtime::memory;
use crate::pg::sql::builder::Sql;
use crate::pg::values::nodes::{cast, copied, items, make, range_var, string};

// pgrx has no bindings for these.
unsafe extern "C-unwind" {
    fn NewRelationCreateToastTable(table: Oid, options: pg_sys::Datum);
    fn transformCreateStmt(statement: *mut pg_sys::CreateStmt, text: *const c_char) -> *mut List;
    fn expandTableLikeClause(table: *mut pg_sys::RangeVar, clause: *mut pg_sys::TableLikeClause)
    -> *mut List;
}

/// Runs a `CREATE TABLE … (LIKE old …)`, with a dropped column wherever `old` has one. Returns the table.
pub fn create_like(command: &Sql, old: Oid, Role(owner): Role) -> Oid {
    let (text, _) = command.render();
    let gaps = dropped_columns(old);
    // SAFETY: the steps are those of the server's ProcessUtilitySlow. LIKE gives one ColumnDef for each column that
    // is not dropped.
    memory::in_scratch(|| unsafe {
        let statement = utility::parse(&text).cast();
        let mut steps = items::<Node>(guard(|| transformCreateStmt(statement, text.as_ptr())));
        let create = &mut *steps.next().expect("it creates a table").cast::<pg_sys::CreateStmt>();

        // Each gap is filled with a placeholder column, which is dropped as soon as the table exists.
        for &gap in &gaps {
            let name = string(format!("........sbp.gap.{gap}").as_bytes());
            let column = pg_sys::makeColumnDef(name, pg_sys::INT4OID, -1, Oid::INVALID);
            create.tableElts = pg_sys::list_insert_nth(create.tableElts, gap as i32 - 1, column.cast());
        }
        let kind = pg_sys::RELKIND_RELATION as c_char;
        let new = server!(DefineRelation(&raw mut *create, kind, owner, null_mut(), text.as_ptr())).objectId;
        pg_sys::CommandCounterIncrement();
        for &gap in &gaps {
            pg_sys::RemoveAttributeById(new, gap as i16);
        }
        pg_sys::CommandCounterIncrement();

        create_toast_table(new, create.options);
        run_steps(steps.collect(), new, &text);
        new
    })
}

/// The numbers of a table's dropped columns, in ascending order.
fn dropped_columns(table: Oid) -> Vec<i64> {
    let number_if_dropped = |entry: &Entry| entry.flag(c"attisdropped").then(|| entry.number(c"attnum"));
    system::ATTRIBUTES.all(&[table], number_if_dropped).into_iter().flatten().collect()
}

/// Gives a new table a TOAST table, if it needs one, with those of the options that start with `toast.`.
///
/// # Safety
/// The options are those of the table's CreateStmt.
unsafe fn create_toast_table(table: Oid, options: *mut List) {
    let toast = c"toast".as_ptr().cast_mut();
    let mut namespaces = [toast, null_mut()];
    let no_old_options = pg_sys::Datum::null();
    unsafe {
        let toast_options = pg_sys::transformRelOptions(
            no_old_options,
            options,
            toast,
            namespaces.as_mut_ptr().cast(),
            true,
            false,
        );
        guard(|| NewRelationCreateToastTable(table, toast_options));
        pg_sys::CommandCounterIncrement();
    }
}

/// Gives a table the checks of another, without checking its rows.
pub fn copy_checks(old: Oid, new: Oid) {
    // SAFETY: the clause is as transformTableLikeClause leaves it, and the caller has locked both tables.
    memory::in_scratch(|| unsafe {
        let clause = make::<pg_sys::TableLikeClause>(NodeTag::T_TableLikeClause);
        clause.relation = range_var(old);
        clause.relationOid = old;
        clause.options = pg_sys::TableLikeOption::CREATE_TABLE_LIKE_CONSTRAINTS
            | pg_sys::TableLikeOption::CREATE_TABLE_LIKE_COMMENTS;
        run_steps(vec![std::ptr::from_mut(clause).cast()], new, c"");
    });
}

/// Runs the commands that a CREATE TABLE leaves for when the table exists, and expands its LIKE clauses into more.
///
/// # Safety
/// Each step is a utility command or a TableLikeClause for `table`, and `text` is what they came from.
unsafe fn run_steps(steps: Vec<*mut Node>, table: Oid, text: &CStr) {
    for step in steps {
        unsafe {
            if let Some(like) = cast::<pg_sys::TableLikeClause>(step, NodeTag::T_TableLikeClause) {
                let name = range_var(table);
                let expanded = guard(|| expandTableLikeClause(name, like));
                run_steps(items(expanded).collect(), table, text);
            } else {
                take_constraints_as_valid(step);
                utility::execute(
                    copied(step),
                    text,
                    pg_sys::ProcessUtilityContext::PROCESS_UTILITY_SUBCOMMAND,
                );
            }
        }
    }
}

/// If a command is an ALTER TABLE, has it add its constraints as valid without checking any row.
///
/// # Safety
/// The command is a node that may be changed.
unsafe fn take_constraints_as_valid(command: *mut Node) {
    unsafe {
        let Some(alter) = cast::<pg_sys::AlterTableStmt>(command, NodeTag::T_AlterTableStmt) else { return };
        for subcommand in items::<pg_sys::AlterTableCmd>(alter.cmds) {
            if let Some(constraint) = cast::<pg_sys::Constraint>((*subcommand).def, NodeTag::T_Constraint) {
                constraint.skip_validation = true;
                constraint.initially_valid = true;
            }
        }
    }
}
