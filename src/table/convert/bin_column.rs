//! Gives a table that is to be converted its bin column, NOT NULL DEFAULT -1.

use crate::pg::grants::Grants;
use crate::pg::{Failure, Fire, Name, Object, Snapshot, sql, system};
use crate::table::access::Policy;
use crate::table::catalog::partitions::INBOX;
use crate::table::catalog::parts::Attribute;
use crate::table::catalog::relation::Table;

/// Says whether any row has a bin already.
pub fn prepare(table: &Table, name: &Name) -> bool {
    let add = |of| table.alter(sql!("ADD {name} {of} NOT NULL DEFAULT {inbox}", name, of, inbox = INBOX));
    let Some(column) = table.column(&name.text) else {
        add(sql!("@int4"));
        return false;
    };
    let count = sql!(
        "SELECT @count(*), @count({name}), @count(*) FILTER (WHERE {name} @<> {inbox}) FROM ONLY {table}",
        name,
        inbox = INBOX,
        table
    );
    let counts =
        table.owner.run_unforced(&[], || count.rows(|row| [0, 1, 2].map(|at| row.integer(at).unwrap_or(0))));
    let [rows, not_null, placed] = counts[0];
    if rows > 0 && not_null == 0 && is_bare(table, &column) {
        // A new column has its default in every row without a write.
        table.alter(sql!("DROP {name}", name));
        add(sql!("{of}", of = column.of));
        return false;
    }
    if rows > not_null {
        Failure::remark(format!("rewriting the {} rows of {table} whose bin is null", rows - not_null))
            .detail("The primary key allows no null, and -1 means the same.")
            .notice();
        let update =
            sql!("UPDATE ONLY {table} SET {name} = {inbox} WHERE {name} IS NULL", table, name, inbox = INBOX);
        table.owner.run_unforced(&[], || update.under(Snapshot::Latest).firing(Fire::Constraints).run());
    }
    table.alter(sql!("ALTER {name} SET DEFAULT {inbox}, ALTER {name} SET NOT NULL", name, inbox = INBOX));
    placed > 0
}

/// Whether dropping the column and adding it again would leave the table as it is.
fn is_bare(table: &Table, column: &Attribute) -> bool {
    let object = Object { column: column.number as i32, ..table.object() };
    let dependents = system::DEPENDENTS.all(&[object.class, object.id], |entry| entry.number(c"refobjsubid"));
    table.columns().last().is_some_and(|last| last.number == column.number)
        && !dependents.contains(&column.number)
        && (column.declared, column.options.is_empty(), column.statistics_target < 0)
            == (column.of.oid, true, true)
        && !Policy::all_of(table).iter().any(Policy::reads_own_table)
        && object.comment().is_none()
        && Grants::of(table.oid).on_columns.iter().all(|grants| grants.0 != column.name)
}
