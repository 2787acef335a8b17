//! Points a foreign key at another table by editing the catalogs, and checks its rows without a statement on its table.
//!
//! That table may be another role's. SQL on it would evaluate its index expressions and its partition key as whoever
//! ran the SQL. The key also keeps its OID, so its comment, the state of its triggers and their pending events stay.

use std::ptr::null_mut;

use pgrx::PgSqlErrorCode::ERRCODE_DATATYPE_MISMATCH;
use pgrx::pg_sys::{self, Datum, DependencyType, NodeTag, Oid, Relation, TupleTableSlot};

use crate::pg::catalog::cache;
use crate::pg::catalog::objects::Object;
use crate::pg::catalog::relation::relation_name;
use crate::pg::catalog::roles::Role;
use crate::pg::catalog::system::{self, Catalog, Entry};
use crate::pg::runtime::boundary::{guard, server};
use crate::pg::runtime::failure::Failure;
use crate::pg::runtime::locks::Lock;
use crate::pg::runtime::memory;
use crate::pg::sql::parameter::Parameter;
use crate::pg::values::name::Name;
use crate::pg::values::nodes;
use crate::pg::values::types::Type;

/// The unique index that a foreign key is to rest on.
pub struct Target {
    pub table: Oid,
    pub index: Oid,
    /// In the order of the foreign key's own columns.
    pub columns: Vec<TargetColumn>,
}

pub struct TargetColumn {
    pub number: i64,
    /// With its domain, if it has one.
    pub declared: Oid,
    pub operator_class: Oid,
}

/// A row of `pg_constraint`: a foreign key, or the copy that a partition at either end has of one.
struct Constraint {
    oid: Oid,
    name: Name,
    table: Oid,
    columns: Vec<i64>,
    references: Oid,
    index: Oid,
}

impl Constraint {
    fn get(oid: Oid) -> Self {
        let read = |entry: &Entry| Self {
            oid,
            name: entry.name(c"conname"),
            table: entry.oid(c"conrelid"),
            columns: entry.numbers(c"conkey"),
            references: entry.oid(c"confrelid"),
            index: entry.oid(c"conindid"),
        };
        system::CONSTRAINT.one(oid, read).expect("the table that it references is locked")
    }

    fn object(&self) -> Object {
        Object::new(system::CONSTRAINT, self.oid)
    }

    /// Its triggers, or its copies.
    fn parts(&self, catalog: Catalog) -> Vec<Oid> {
        let read = |entry: &Entry| (entry.oid(c"classid") == catalog.class()).then(|| entry.oid(c"objid"));
        system::DEPENDENTS.all(&[system::CONSTRAINT.class(), self.oid], read).into_iter().flatten().collect()
    }

    /// A foreign key and its copies on the partitions of its own table, each with its table locked.
    fn with_copies(key: Oid, lock: Lock) -> Vec<Self> {
        let mut all = Vec::new();
        let mut pending = vec![Self::get(key)];
        while let Some(constraint) = pending.pop() {
            lock.take(constraint.table);
            let copies = constraint.parts(system::CONSTRAINT).into_iter().map(Self::get);
            pending.extend(copies.filter(|copy| copy.references == constraint.references));
            all.push(constraint);
        }
        all
    }

    /// Forgets that it needs the index and the columns that it references.
    fn let_go_of_target(&self) {
        let normal = DependencyType::DEPENDENCY_NORMAL as _;
        // SAFETY: deletes rows of pg_depend.
        unsafe {
            pg_sys::deleteDependencyRecordsForClass(
                system::CONSTRAINT.class(),
                self.oid,
                system::CLASS.class(),
                normal,
            );
            pg_sys::CommandCounterIncrement();
        }
    }

    /// Drops the copies that it has for the partitions of the table that it references.
    fn drop_copies_for_target(&self) {
        for copy in self.parts(system::CONSTRAINT).into_iter().map(Self::get) {
            if copy.references != self.references {
                // SAFETY: as in the server's DetachPartitionFinalize, it is first made a constraint in its own right.
                unsafe {
                    pg_sys::deleteDependencyRecordsFor(system::CONSTRAINT.class(), copy.oid, false);
                    pg_sys::CommandCounterIncrement();
                }
                copy.object().remove();
            }
        }
    }

    fn point_at(&self, target: &Target) {
        let pairs = self.columns.iter().zip(&target.columns);
        let operators: Vec<_> = pairs.map(|(&own, theirs)| self.operators(own, theirs)).collect();
        let oids = |pick: fn(&Operators) -> Oid| {
            array(pg_sys::OIDOID, operators.iter().map(|all| pick(all).to_u32().into()))
        };
        let changes = [
            (c"confrelid", Some(target.table.into())),
            (c"conindid", Some(target.index.into())),
            (c"confkey", array(pg_sys::INT2OID, target.columns.iter().map(|column| column.number))),
            (c"conpfeqop", oids(|all| all.across)),
            (c"conppeqop", oids(|all| all.of_target)),
            (c"conffeqop", oids(|all| all.of_own)),
        ];
        self.let_go_of_target();
        // SAFETY: each value has its column's type. The dependencies are those of the server's CreateConstraintEntry.
        unsafe {
            system::CONSTRAINT.change(&[self.oid], |entry| entry.update(&changes));
            let normal = DependencyType::DEPENDENCY_NORMAL;
            pg_sys::deleteDependencyRecordsForClass(
                system::CONSTRAINT.class(),
                self.oid,
                pg_sys::OperatorRelationId,
                normal as _,
            );
            let table = Object::new(system::CLASS, target.table);
            let columns =
                target.columns.iter().map(|column| Object { column: column.number as i32, ..table });
            let operators = operators.iter().flat_map(|all| [all.across, all.of_target, all.of_own]);
            let operators = operators.map(|id| Object { class: pg_sys::OperatorRelationId, id, column: 0 });
            for needed in columns.chain([Object::new(system::CLASS, target.index)]).chain(operators) {
                pg_sys::recordDependencyOn(&self.object().address(), &needed.address(), normal);
            }
        }
        for trigger in self.parts(system::TRIGGER) {
            // SAFETY: the columns hold OIDs.
            system::TRIGGER.change(&[trigger], |entry| unsafe {
                let is_action =
                    pg_sys::RI_FKey_trigger_type(entry.oid(c"tgfoid")) == pg_sys::RI_TRIGGER_PK as i32;
                let column = if is_action { c"tgrelid" } else { c"tgconstrrelid" };
                entry.update(&[
                    (column, Some(target.table.into())),
                    (c"tgconstrindid", Some(target.index.into())),
                ]);
            });
        }
        // The plans that its triggers keep go with these.
        for table in [self.table, self.references, target.table] {
            cache::announce_change(table);
        }
    }

    /// Chosen as in the server's ATAddForeignKeyConstraint, since the type that it references may have changed.
    fn operators(&self, column: i64, target: &TargetColumn) -> Operators {
        // SAFETY: catalog lookups, the last on two arrays of two elements.
        unsafe {
            let family = pg_sys::get_opclass_family(target.operator_class);
            let indexed = pg_sys::get_opclass_input_type(target.operator_class);
            let declared = pg_sys::get_atttype(self.table, column as i16);
            let own = Type::of(declared).oid;
            let equality = |left, right| {
                pg_sys::get_opfamily_member(family, left, right, pg_sys::BTEqualStrategyNumber as i16)
            };
            let of_target = equality(indexed, indexed);
            let exact = Operators { across: equality(indexed, own), of_target, of_own: equality(own, own) };
            if exact.across != Oid::INVALID && exact.of_own != Oid::INVALID {
                return exact;
            }
            let (given, wanted) = ([target.declared, declared], [indexed; 2]);
            if !pg_sys::can_coerce_type(
                2,
                given.as_ptr(),
                wanted.as_ptr(),
                pg_sys::CoercionContext::COERCION_IMPLICIT,
            ) {
                let [theirs, ours] = given.map(|of| Type::of(of).name());
                Failure::new(
                    ERRCODE_DATATYPE_MISMATCH,
                    format!("foreign key constraint \"{}\" cannot be implemented", self.name),
                )
                .detail(format!(
                    "Its column in {} has type {ours}, and the key has type {theirs}.",
                    relation_name(self.table)
                ))
                .hint("Drop the foreign key, change both columns, and add it again.")
                .raise()
            }
            Operators { across: of_target, of_target, of_own: of_target }
        }
    }

    /// Visits the rows of its table that are committed by now, until `visit` is true of one. Says whether it was.
    fn any_row(&self, mut visit: impl FnMut(Relation, *mut TupleTableSlot) -> bool) -> bool {
        // SAFETY: as in the server's validateForeignKeyConstraint. After an error the abort ends the scan.
        unsafe {
            let table = pg_sys::table_open(self.table, Lock::AccessShare as i32);
            let mut is_found = false;
            // A partitioned table has no rows of its own.
            if let Some(method) = (*table).rd_tableam.as_ref() {
                let snapshot = pg_sys::RegisterSnapshot(pg_sys::GetLatestSnapshot());
                let slot = pg_sys::table_slot_create(table, null_mut());
                let scan = pg_sys::table_beginscan(table, snapshot, 0, null_mut());
                let next = method.scan_getnextslot.expect("every access method has it");
                while !is_found && guard(|| next(scan, pg_sys::ScanDirection::ForwardScanDirection, slot)) {
                    pgrx::check_for_interrupts!();
                    is_found = visit(table, slot);
                }
                pg_sys::ExecDropSingleTupleTableSlot(slot);
                pg_sys::table_endscan(scan);
                pg_sys::UnregisterSnapshot(snapshot);
            }
            pg_sys::table_close(table, pg_sys::NoLock as i32);
            is_found
        }
    }

    /// As the trigger that checks a new row is described.
    fn check_trigger(&self) -> pg_sys::Trigger {
        pg_sys::Trigger {
            tgname: nodes::string(self.name.as_bytes()),
            tgenabled: pg_sys::TRIGGER_FIRES_ON_ORIGIN as _,
            tgisinternal: true,
            tgconstrrelid: self.references,
            tgconstrindid: self.index,
            tgconstraint: self.oid,
            ..Default::default()
        }
    }

    /// Checks its rows by one join, as the current role. False if that lacks a right, and nothing was checked.
    fn check_by_join(&self) -> bool {
        let mut trigger = self.check_trigger();
        // SAFETY: as in the server's validateForeignKeyConstraint.
        unsafe {
            let [own, target] =
                [self.table, self.references].map(|oid| pg_sys::table_open(oid, Lock::AccessShare as i32));
            let is_checked = server!(RI_Initial_Check(&raw mut trigger, own, target));
            pg_sys::table_close(own, pg_sys::NoLock as i32);
            pg_sys::table_close(target, pg_sys::NoLock as i32);
            is_checked
        }
    }

    /// Checks each row as if it had just been inserted, which reads the target as the owner of that.
    fn check_by_row(&self) {
        let mut trigger = self.check_trigger();
        // SAFETY: as in the server's validateForeignKeyConstraint.
        self.any_row(|table, slot| unsafe {
            memory::in_scratch(|| {
                let mut event = pg_sys::TriggerData {
                    type_: NodeTag::T_TriggerData,
                    tg_event: pg_sys::TRIGGER_EVENT_INSERT | pg_sys::TRIGGER_EVENT_ROW,
                    tg_relation: table,
                    tg_trigtuple: pg_sys::ExecFetchSlotHeapTuple(slot, false, null_mut()),
                    tg_trigslot: slot,
                    tg_trigger: &raw mut trigger,
                    ..Default::default()
                };
                let mut call = pg_sys::FunctionCallInfoBaseData {
                    context: (&raw mut event).cast(),
                    ..Default::default()
                };
                server!(RI_FKey_check_ins(&raw mut call));
            });
            false
        });
    }
}

/// The equalities of one column of a foreign key.
struct Operators {
    across: Oid,
    of_target: Oid,
    of_own: Oid,
}

fn array(of: Oid, words: impl Iterator<Item = i64>) -> Option<Datum> {
    let (of, array) = Parameter::words(of, words).into_value()?;
    Some(of.lasting_datum(array.value()))
}

/// Lets the index that a foreign key rests on be dropped. [`point_at`] must follow in the same transaction.
pub fn let_go_of_target(key: Oid) {
    for constraint in Constraint::with_copies(key, Lock::AccessExclusive) {
        constraint.let_go_of_target();
    }
}

/// Has a foreign key reference another table, which is locked and has no partitions yet. No row is checked.
pub fn point_at(key: Oid, target: &Target) {
    Lock::AccessExclusive.take(target.table);
    // SAFETY: the column is a boolean.
    system::CLASS
        .change(&[target.table], |entry| unsafe { entry.update(&[(c"relhastriggers", Some(true.into()))]) });
    for constraint in Constraint::with_copies(key, Lock::AccessExclusive) {
        constraint.drop_copies_for_target();
        constraint.point_at(target);
    }
}

/// Whether a foreign key's table has any row. Its writers are kept out from now on.
pub fn has_rows(key: Oid) -> bool {
    Constraint::with_copies(key, Lock::ShareRowExclusive)
        .iter()
        .any(|constraint| constraint.any_row(|_, _| true))
}

/// Raises an error if a row of a foreign key's table references none.
pub fn check(key: Oid) {
    for constraint in Constraint::with_copies(key, Lock::ShareRowExclusive) {
        let is_callers = |entry: &Entry| {
            entry.letter(c"relkind") == b'r' && Role(entry.oid(c"relowner")) == Role::current()
        };
        if system::CLASS.one(constraint.table, is_callers) != Some(true) || !constraint.check_by_join() {
            constraint.check_by_row();
        }
    }
}
