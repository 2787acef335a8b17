//! Copies parts of one table's definition to another, as parse trees. Printing one and parsing it again can
//! change what it means. The caller owns both tables, and has locked them.

use std::ffi::{CStr, c_char};
use std::ptr::{null, null_mut};

use pgrx::pg_sys::{self, IndexStmt, Node, NodeTag, Oid};

use crate::pg::catalog::expression::{Expression, column_map};
use crate::pg::catalog::objects::Object;
use crate::pg::catalog::system;
use crate::pg::runtime::boundary::guard;
use crate::pg::runtime::text;
use crate::pg::values::name::{Name, name_at};
use crate::pg::values::nodes::{items, list_of, make, string};
use crate::pg::values::types::{Type, Value};

unsafe extern "C-unwind" {
    // pgrx has no binding for it.
    fn generateClonedIndexStmt(
        table: *mut pg_sys::RangeVar,
        index: pg_sys::Relation,
        map: *const pg_sys::AttrMap,
        constraint: *mut Oid,
    ) -> *mut IndexStmt;
}

/// The definition of an index, with its constraint if it has one, for another table. It lasts as long as
/// the current memory context.
pub struct IndexCopy {
    statement: *mut IndexStmt,
    table: Oid,
}

impl IndexCopy {
    /// Unless it is told otherwise, the copy gets a name of the server's choosing and the same tablespace.
    pub fn new(index: Oid, table: Oid) -> Self {
        // SAFETY: as in the server's AttachPartitionEnsureIndexes.
        unsafe {
            let (index, mut constraint) =
                (pg_sys::index_open(index, pg_sys::AccessShareLock as i32), Oid::INVALID);
            let map = column_map((*(*index).rd_index).indrelid, table);
            let statement = guard(|| generateClonedIndexStmt(null_mut(), index, map, &mut constraint));
            pg_sys::index_close(index, pg_sys::NoLock as i32);
            Self { statement, table }
        }
    }

    pub fn name(&mut self, name: &Name) {
        // SAFETY: the statement is this copy's own.
        unsafe { (*self.statement).idxname = string(&name.bytes) }
    }

    pub fn put_in(&mut self, tablespace: &Name) {
        // SAFETY: the statement is this copy's own.
        unsafe { (*self.statement).tableSpace = string(&tablespace.bytes) }
    }

    /// Adds a last column to its key, unless it is one already.
    pub fn widen(&mut self, column: &Name) {
        // SAFETY: the statement is this copy's own.
        unsafe { widen(&mut *self.statement, column) };
    }

    /// Takes the last column from its key.
    pub fn narrow(&mut self) {
        // SAFETY: the statement is this copy's own.
        unsafe { (*self.statement).indexParams = pg_sys::list_delete_last((*self.statement).indexParams) }
    }

    pub fn include_nothing(&mut self) {
        // SAFETY: the statement is this copy's own.
        unsafe { (*self.statement).indexIncludingParams = null_mut() }
    }

    /// For one that is deferrable.
    pub fn defer_initially(&mut self, is_deferred: bool) {
        // SAFETY: the statement is this copy's own.
        unsafe { (*self.statement).initdeferred = is_deferred }
    }

    /// On a partitioned table it adopts the partitions' indexes that match, and builds the others.
    /// It needs no right to create in the schema.
    pub fn create(self) -> Oid {
        let (table, none) = (self.table, Oid::INVALID);
        // SAFETY: the statement is transformed already, and the table is locked.
        unsafe {
            #[cfg(feature = "pg15")]
            let index =
                pg_sys::DefineIndex(table, self.statement, none, none, none, true, false, false, false, true);
            #[cfg(not(feature = "pg15"))]
            let index = pg_sys::DefineIndex(
                table,
                self.statement,
                none,
                none,
                none,
                -1,
                true,
                false,
                false,
                false,
                true,
            );
            pg_sys::CommandCounterIncrement();
            index.objectId
        }
    }
}

/// Adds a last column to the key of an index, and says whether it was not one already.
pub(in crate::pg) unsafe fn widen(statement: &mut IndexStmt, column: &Name) -> bool {
    unsafe {
        let is_it = |it: *mut pg_sys::IndexElem| name_at((*it).name).as_ref() == Some(column);
        let is_new = !items(statement.indexParams).any(is_it);
        if is_new {
            let element = make::<pg_sys::IndexElem>(NodeTag::T_IndexElem);
            element.name = string(&column.bytes);
            statement.indexParams =
                pg_sys::lappend(statement.indexParams, std::ptr::from_mut(element).cast());
            statement.indexIncludingParams =
                list_of(items(statement.indexIncludingParams).filter(|&it| !is_it(it)));
        }
        is_new
    }
}

/// Gives the successor of a trigger's table the same trigger, in the same state. Returns it.
pub fn trigger(trigger: Oid, table: Oid) -> Oid {
    let read = |entry: &system::Entry| {
        let (kind, old) = (entry.number(c"tgtype") as u32, entry.oid(c"tgrelid"));
        // SAFETY: as in the server's CloneRowTriggersToPartition. Each node has the type of its tag.
        unsafe {
            let text = |name: &Name| pg_sys::makeString(string(&name.bytes));
            let transition = |column, is_new| {
                let node = make::<pg_sys::TriggerTransition>(NodeTag::T_TriggerTransition);
                (node.name, node.isNew, node.isTable) =
                    (string(&entry.optional_name(column)?.bytes), is_new, true);
                Some(std::ptr::from_mut(node))
            };
            let column = |number| pg_sys::makeString(pg_sys::get_attname(old, number as i16, false));
            let new = make::<pg_sys::CreateTrigStmt>(NodeTag::T_CreateTrigStmt);
            new.isconstraint = entry.oid(c"tgconstraint") != Oid::INVALID;
            new.trigname = string(&entry.name(c"tgname").bytes);
            new.args = list_of(entry.arguments().iter().map(text));
            new.row = kind & pg_sys::TRIGGER_TYPE_ROW != 0;
            new.timing = (kind & pg_sys::TRIGGER_TYPE_TIMING_MASK) as i16;
            new.events = (kind & pg_sys::TRIGGER_TYPE_EVENT_MASK) as i16;
            new.columns = list_of(entry.numbers(c"tgattr").into_iter().map(column));
            new.transitionRels = list_of(
                [transition(c"tgoldtable", false), transition(c"tgnewtable", true)].into_iter().flatten(),
            );
            (new.deferrable, new.initdeferred) = (entry.flag(c"tgdeferrable"), entry.flag(c"tginitdeferred"));
            let other = Some(entry.oid(c"tgconstrrelid")).filter(|&other| other != old).unwrap_or(table);
            (
                std::ptr::from_mut(new),
                other,
                entry.oid(c"tgfoid"),
                entry.letter(c"tgenabled"),
                entry.expression(c"tgqual", c"tgrelid"),
            )
        }
    };
    let (statement, other, function, state, condition) =
        system::TRIGGER.one(trigger, read).expect("the table is locked");
    // OLD and NEW are the first two entries of its range table.
    let (condition, none) = (condition.map_or(null_mut(), |it| it.adapted(table, 2, false)), Oid::INVALID);
    // SAFETY: the statement is complete but for what the other arguments give.
    unsafe {
        let state = state as c_char;
        let new = pg_sys::CreateTriggerFiringOn(
            statement,
            null(),
            table,
            other,
            none,
            none,
            function,
            none,
            condition,
            false,
            false,
            state,
        );
        depend_on(Object::new(system::TRIGGER, new.objectId), condition, table, 2);
        new.objectId
    }
}

/// Gives a policy that has no conditions yet those of another table's, which is its parent or its predecessor.
pub fn conditions(policy: Oid, table: Oid, [using, check]: [Option<&Expression>; 2], is_partition: bool) {
    let conditions = [(c"polqual", using), (c"polwithcheck", check)];
    let adapted = conditions
        .map(|(column, it)| (column, it.map_or(null_mut(), |it| it.adapted(table, 1, is_partition))));
    let mut buffers = [Vec::new(), Vec::new()];
    // SAFETY: as in the server's AlterPolicy. Both columns are stored as text.
    unsafe {
        let stored = |((column, node), buffer): ((&'static CStr, *mut Node), &mut Vec<u64>)| {
            let text =
                (!node.is_null()).then(|| CStr::from_ptr(pg_sys::nodeToString(node.cast())).to_bytes());
            (column, text.map(|text| Type::of(pg_sys::TEXTOID).datum(Value::Bytes(text), buffer)))
        };
        let changes: Vec<_> = adapted.into_iter().zip(&mut buffers).map(stored).collect();
        pg_sys::CacheInvalidateRelcacheByRelid(table);
        system::POLICIES.change(&[table], |entry| {
            if entry.oid(c"oid") == policy {
                entry.update(&changes);
            }
        });
        adapted
            .into_iter()
            .for_each(|(_, node)| depend_on(Object::new(system::POLICIES, policy), node, table, 1));
    }
}

/// Records what an expression uses, whose first `entries` range table entries are `table`.
unsafe fn depend_on(object: Object, expression: *mut Node, table: Oid, entries: usize) {
    unsafe {
        let entry = |_| {
            let entry = make::<pg_sys::RangeTblEntry>(NodeTag::T_RangeTblEntry);
            (entry.rtekind, entry.relid) = (pg_sys::RTEKind::RTE_RELATION, table);
            std::ptr::from_mut(entry)
        };
        let normal = pg_sys::DependencyType::DEPENDENCY_NORMAL;
        pg_sys::recordDependencyOnExpr(
            &object.address(),
            expression,
            list_of((0..entries).map(entry)),
            normal,
        );
        pg_sys::CommandCounterIncrement();
    }
}

/// Marks a constraint of an empty table NOT VALID, as its original is. LIKE makes every copy valid.
pub fn mark_not_valid(table: Oid, constraint: &Name) {
    // SAFETY: the column is a boolean, and claiming less of a constraint is always true.
    unsafe {
        pg_sys::CacheInvalidateRelcacheByRelid(table);
        system::CONSTRAINTS.change(&[table], |entry| {
            if entry.name(c"conname") == *constraint {
                entry.update(&[(c"convalidated", Some(false.into()))]);
            }
        });
    }
}

/// Gives a table's successor the sequences of its serial and identity columns. ALTER TABLE could only make
/// an identity's anew, without its grants, its comment and whatever uses it.
pub fn hand_over_sequences(old: Oid, new: Oid) {
    let class = system::CLASS.class();
    // SAFETY: each value has its column's type. The successor has the same columns by name.
    unsafe {
        let number =
            |old_number: i64| pg_sys::get_attnum(new, pg_sys::get_attname(old, old_number as i16, false));
        system::DEPENDENTS.change(&[class, old], |entry| {
            let is_tie = entry.oid(c"classid") == class
                && entry.number(c"refobjsubid") > 0
                && b"ai".contains(&entry.letter(c"deptype"));
            if is_tie && system::SEQUENCE.one(entry.oid(c"objid"), |_| ()).is_some() {
                pg_sys::LockRelationOid(entry.oid(c"objid"), pg_sys::ShareRowExclusiveLock as i32);
                let column = i32::from(number(entry.number(c"refobjsubid")));
                entry.update(&[(c"refobjid", Some(new.into())), (c"refobjsubid", Some(column.into()))]);
            }
        });
        let mut identities = Vec::new();
        system::ATTRIBUTES.change(&[old], |entry| {
            if entry.letter(c"attidentity") != 0 {
                identities.push((entry.name(c"attname"), entry.letter(c"attidentity")));
                entry.update(&[(c"attidentity", Some(0u8.into()))]);
            }
        });
        system::ATTRIBUTES.change(&[new], |entry| {
            let identity = identities.iter().find(|identity| identity.0 == entry.name(c"attname"));
            identity.inspect(|identity| entry.update(&[(c"attidentity", Some(identity.1.into()))]));
        });
    }
}

/// Replaces the one argument of a trigger that never fires. Making it anew would lock out its table's readers.
pub fn set_argument(trigger: Oid, argument: &str) {
    let (argument, mut buffer) = (text::to_server(argument), Vec::new());
    let stored = Type::of(pg_sys::BYTEAOID).datum(Value::Bytes(argument.as_bytes_with_nul()), &mut buffer);
    // SAFETY: the columns are a bytea of C strings, and their number.
    system::TRIGGER.change(&[trigger], |entry| unsafe {
        entry.update(&[(c"tgargs", Some(stored)), (c"tgnargs", Some(1i16.into()))])
    });
}
