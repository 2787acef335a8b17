//! Edits the catalogs so that a foreign key references another table.

use pgrx::PgSqlErrorCode::ERRCODE_DATATYPE_MISMATCH;
use pgrx::pg_sys::DependencyType::DEPENDENCY_NORMAL;
use pgrx::pg_sys::{self, Datum, Oid};

use super::constraint::Constraint;
use crate::pg::catalog::objects::Object;
use crate::pg::catalog::relation::relation_name;
use crate::pg::catalog::{cache, system};
use crate::pg::runtime::failure::Failure;
use crate::pg::runtime::locks::Lock;
use crate::pg::sql::parameter::Parameter;
use crate::pg::values::types::Type;

/// The unique index that a foreign key is to rest on.
pub struct Target {
    pub table: Oid,
    pub index: Oid,
    /// The referenced columns, in the order of the foreign key's own columns.
    pub columns: Vec<TargetColumn>,
}

/// A column that a foreign key is to reference.
pub struct TargetColumn {
    pub number: i64,
    /// The column's type, which may be a domain.
    pub declared: Oid,
    pub operator_class: Oid,
}

/// The equality operators of one column of a foreign key.
struct Operators {
    /// Compares a referenced value with a referencing one (`conpfeqop`).
    across: Oid,
    /// Compares two referenced values (`conppeqop`).
    referenced: Oid,
    /// Compares two referencing values (`conffeqop`).
    referencing: Oid,
}

/// Lets the index that a foreign key rests on be dropped. [`point_at`] must follow in the same transaction.
pub fn let_go_of_target(key: Oid) {
    for constraint in Constraint::with_copies(key, Lock::AccessExclusive) {
        forget_target(&constraint);
    }
}

/// Has a foreign key reference another table, which is locked and has no partitions yet. No row is checked.
pub fn point_at(key: Oid, target: &Target) {
    Lock::AccessExclusive.take(target.table);
    let changes = [(c"relhastriggers", Some(true.into()))];
    // SAFETY: the column is a boolean.
    system::CLASS.change(&[target.table], |entry| unsafe { entry.update(&changes) });

    for constraint in Constraint::with_copies(key, Lock::AccessExclusive) {
        drop_copies_for_target(&constraint);
        retarget_constraint(&constraint, target);
        retarget_triggers(&constraint, target);
        // The plans that the key's triggers keep are invalidated along with these tables.
        for table in [constraint.table, constraint.referenced_table, target.table] {
            cache::announce_change(table);
        }
    }
}

/// Deletes a constraint's dependencies on the index and the columns that it references.
fn forget_target(constraint: &Constraint) {
    delete_dependencies(constraint, system::CLASS.class());
    // SAFETY: a command of a transaction that may write is in progress.
    unsafe { pg_sys::CommandCounterIncrement() };
}

/// Deletes a constraint's normal dependencies on the objects of one catalog.
fn delete_dependencies(constraint: &Constraint, class: Oid) {
    let own_class = system::CONSTRAINT.class();
    // SAFETY: the function only deletes rows of pg_depend.
    unsafe {
        pg_sys::deleteDependencyRecordsForClass(own_class, constraint.oid, class, DEPENDENCY_NORMAL as _)
    };
}

/// Drops the copies that a constraint has for the partitions of the table that it references.
fn drop_copies_for_target(constraint: &Constraint) {
    for copy in constraint.copies() {
        if copy.referenced_table != constraint.referenced_table {
            // SAFETY: the copy is first made a constraint in its own right, as in the server's DetachPartitionFinalize.
            unsafe {
                pg_sys::deleteDependencyRecordsFor(system::CONSTRAINT.class(), copy.oid, false);
                pg_sys::CommandCounterIncrement();
            }
            copy.object().remove();
        }
    }
}

/// Rewrites a constraint's row in `pg_constraint`, and its dependencies.
fn retarget_constraint(constraint: &Constraint, target: &Target) {
    let pairs = constraint.columns.iter().zip(&target.columns);
    let operators: Vec<_> =
        pairs.map(|(&column, referenced)| choose_operators(constraint, column, referenced)).collect();
    let operator_array = |pick: fn(&Operators) -> Oid| {
        array(pg_sys::OIDOID, operators.iter().map(|column| pick(column).to_u32().into()))
    };
    let changes = [
        (c"confrelid", Some(target.table.into())),
        (c"conindid", Some(target.index.into())),
        (c"confkey", array(pg_sys::INT2OID, target.columns.iter().map(|column| column.number))),
        (c"conpfeqop", operator_array(|column| column.across)),
        (c"conppeqop", operator_array(|column| column.referenced)),
        (c"conffeqop", operator_array(|column| column.referencing)),
    ];

    forget_target(constraint);
    // SAFETY: each value has its column's type.
    system::CONSTRAINT.change(&[constraint.oid], |entry| unsafe { entry.update(&changes) });
    delete_dependencies(constraint, pg_sys::OperatorRelationId);

    // SAFETY: the dependencies are those of the server's CreateConstraintEntry.
    let depend_on = |needed: Object| unsafe {
        pg_sys::recordDependencyOn(&constraint.object().address(), &needed.address(), DEPENDENCY_NORMAL);
    };
    for column in &target.columns {
        depend_on(Object { column: column.number as i32, ..Object::new(system::CLASS, target.table) });
    }
    depend_on(Object::new(system::CLASS, target.index));
    for column in &operators {
        for id in [column.across, column.referenced, column.referencing] {
            depend_on(Object { class: pg_sys::OperatorRelationId, id, column: 0 });
        }
    }
}

/// Moves a constraint's action triggers to the target, and has its check triggers name the target.
fn retarget_triggers(constraint: &Constraint, target: &Target) {
    for trigger in constraint.triggers() {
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
}

/// Chooses the operators for one column of a foreign key, as the server's ATAddForeignKeyConstraint does. The old
/// ones cannot be kept, since the type that the column references may have changed.
fn choose_operators(constraint: &Constraint, column: i64, target: &TargetColumn) -> Operators {
    // SAFETY: all the calls are catalog lookups, and can_coerce_type is given two arrays of two elements.
    unsafe {
        let family = pg_sys::get_opclass_family(target.operator_class);
        let indexed = pg_sys::get_opclass_input_type(target.operator_class);
        let declared = pg_sys::get_atttype(constraint.table, column as i16);
        let base = Type::of(declared).oid;

        let equality = |left, right| {
            pg_sys::get_opfamily_member(family, left, right, pg_sys::BTEqualStrategyNumber as i16)
        };
        let referenced = equality(indexed, indexed);
        let across = equality(indexed, base);
        let referencing = equality(base, base);
        if across != Oid::INVALID && referencing != Oid::INVALID {
            return Operators { across, referenced, referencing };
        }

        // The family has no operators for the column's type, so both sides must be cast to the index's type.
        let given = [target.declared, declared];
        let wanted = [indexed; 2];
        let implicit = pg_sys::CoercionContext::COERCION_IMPLICIT;
        if !pg_sys::can_coerce_type(2, given.as_ptr(), wanted.as_ptr(), implicit) {
            type_mismatch(constraint, declared, target.declared).raise()
        }
        Operators { across: referenced, referenced, referencing: referenced }
    }
}

fn type_mismatch(constraint: &Constraint, column_type: Oid, key_type: Oid) -> Failure {
    let key_type = Type::of(key_type).name();
    let column_type = Type::of(column_type).name();
    let table = relation_name(constraint.table);
    let message = format!("foreign key constraint \"{}\" cannot be implemented", constraint.name);
    Failure::new(ERRCODE_DATATYPE_MISMATCH, message)
        .detail(format!("Its column in {table} has type {column_type}, and the key has type {key_type}."))
        .hint("Drop the foreign key, change both columns, and add it again.")
}

/// An array whose elements have the integer or OID type `of`.
fn array(of: Oid, words: impl Iterator<Item = i64>) -> Option<Datum> {
    let (of, array) = Parameter::words(of, words).into_value()?;
    Some(of.lasting_datum(array.value()))
}
