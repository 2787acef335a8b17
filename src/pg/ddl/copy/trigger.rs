//! Copies a trigger to another table, and replaces a trigger's argument.

use std::ffi::c_char;
use std::ptr::{null, null_mut};

use pgrx::pg_sys::{self, NodeTag, Oid};

use super::dependency::record_dependencies;
use crate::pg::catalog::expression::{Expression, Target};
use crate::pg::catalog::objects::Object;
use crate::pg::catalog::system::{self, Entry};
use crate::pg::runtime::text;
use crate::pg::values::nodes::{list_of, make, string};
use crate::pg::values::types::{Type, Value};

/// OLD and NEW are the first two entries of the range table of a trigger's condition.
const OLD_AND_NEW: i32 = 2;

/// What `CreateTriggerFiringOn` needs to make a trigger again.
struct Definition {
    statement: *mut pg_sys::CreateTrigStmt,
    /// The table in the FROM clause of a constraint trigger.
    from_table: Oid,
    function: Oid,
    /// The trigger's `tgenabled`.
    enabled: c_char,
    condition: Option<Expression>,
}

impl Definition {
    /// Reads a row of `pg_trigger`. A FROM clause that names the trigger's own table comes to name `successor`.
    fn read(entry: &Entry, successor: Oid) -> Self {
        let from_table = entry.oid(c"tgconstrrelid");
        Self {
            statement: statement_of(entry),
            from_table: if from_table == entry.oid(c"tgrelid") { successor } else { from_table },
            function: entry.oid(c"tgfoid"),
            enabled: entry.letter(c"tgenabled") as c_char,
            condition: entry.expression(c"tgqual", c"tgrelid"),
        }
    }
}

/// Gives the successor of a trigger's table the same trigger, in the same state. Returns the new trigger.
pub fn trigger(trigger: Oid, table: Oid) -> Oid {
    let definition =
        system::TRIGGER.one(trigger, |entry| Definition::read(entry, table)).expect("the table is locked");
    let condition = definition
        .condition
        .map_or(null_mut(), |condition| condition.adapted(Target::Successor(table), OLD_AND_NEW));
    let none = Oid::INVALID;
    // SAFETY: the statement is complete but for what the other arguments give.
    unsafe {
        let new = pg_sys::CreateTriggerFiringOn(
            definition.statement,
            null(),
            table,
            definition.from_table,
            none,
            none,
            definition.function,
            none,
            condition,
            false,
            false,
            definition.enabled,
        );
        record_dependencies(Object::new(system::TRIGGER, new.objectId), condition, table, OLD_AND_NEW);
        new.objectId
    }
}

/// The CREATE TRIGGER for a row of `pg_trigger`, without its tables, its function and its condition.
fn statement_of(entry: &Entry) -> *mut pg_sys::CreateTrigStmt {
    let kind = entry.number(c"tgtype") as u32;
    let table = entry.oid(c"tgrelid");
    // SAFETY: the statement is built as in the server's CloneRowTriggersToPartition. Each node has the type of its tag.
    unsafe {
        let statement = make::<pg_sys::CreateTrigStmt>(NodeTag::T_CreateTrigStmt);
        statement.isconstraint = entry.oid(c"tgconstraint") != Oid::INVALID;
        statement.trigname = string(&entry.name(c"tgname").bytes);
        statement.row = kind & pg_sys::TRIGGER_TYPE_ROW != 0;
        statement.timing = (kind & pg_sys::TRIGGER_TYPE_TIMING_MASK) as i16;
        statement.events = (kind & pg_sys::TRIGGER_TYPE_EVENT_MASK) as i16;
        statement.deferrable = entry.flag(c"tgdeferrable");
        statement.initdeferred = entry.flag(c"tginitdeferred");

        let arguments = entry.arguments();
        statement.args =
            list_of(arguments.iter().map(|argument| pg_sys::makeString(string(&argument.bytes))));
        let column_name = |number| pg_sys::makeString(pg_sys::get_attname(table, number as i16, false));
        statement.columns = list_of(entry.numbers(c"tgattr").into_iter().map(column_name));

        for (column, is_new) in [(c"tgoldtable", false), (c"tgnewtable", true)] {
            if let Some(name) = entry.optional_name(column) {
                let transition = make::<pg_sys::TriggerTransition>(NodeTag::T_TriggerTransition);
                transition.name = string(&name.bytes);
                transition.isNew = is_new;
                transition.isTable = true;
                statement.transitionRels =
                    pg_sys::lappend(statement.transitionRels, std::ptr::from_mut(transition).cast());
            }
        }
        statement
    }
}

/// Replaces the one argument of a trigger that never fires. Making it anew would lock out its table's readers.
pub fn set_argument(trigger: Oid, argument: &str) {
    let argument = text::to_server(argument);
    let mut buffer = Vec::new();
    let stored = Type::of(pg_sys::BYTEAOID).datum(Value::Bytes(argument.as_bytes_with_nul()), &mut buffer);
    let changes = [(c"tgargs", Some(stored)), (c"tgnargs", Some(1i16.into()))];
    // SAFETY: `tgargs` is a bytea of C strings, and `tgnargs` is their number.
    system::TRIGGER.change(&[trigger], |entry| unsafe { entry.update(&changes) });
}
