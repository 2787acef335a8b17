//! Gives a table that is to be converted its bin column, NOT NULL DEFAULT -1.

use crate::pg::grants::Grants;
use crate::pg::{Failure, Fire, Name, Object, Row, Snapshot, Sql, sql, system};
use crate::table::access::Policy;
use crate::table::catalog::columns::Attribute;
use crate::table::catalog::partitions::INBOX;
use crate::table::catalog::relation::Table;

/// Adds the bin column, or adapts the one that the table has. Says whether any row has a bin already.
pub fn prepare(table: &Table, name: &Name) -> bool {
    let Some(column) = table.column(&name.text) else {
        add(table, name, sql!("@int4"));
        return false;
    };

    let counts = Counts::of(table, name);
    if counts.rows > 0 && counts.not_null == 0 && is_bare(table, &column) {
        // A new column has its default in every row without a write.
        table.alter(sql!("DROP {name}", name));
        add(table, name, sql!("{of}", of = column.of));
        return false;
    }
    if counts.rows > counts.not_null {
        replace_nulls(table, name, counts.rows - counts.not_null);
    }
    table.alter(sql!("ALTER {name} SET DEFAULT {inbox}, ALTER {name} SET NOT NULL", name, inbox = INBOX));
    counts.placed > 0
}

/// How many rows a table has, by what is in their bin column.
struct Counts {
    rows: i64,
    not_null: i64,
    /// The rows whose bin is neither null nor the inbox.
    placed: i64,
}

impl Counts {
    fn of(table: &Table, bin: &Name) -> Self {
        let query = sql!(
            "SELECT @count(*), @count({bin}), @count(*) FILTER (WHERE {bin} @<> {inbox}) FROM ONLY {table}",
            bin,
            inbox = INBOX,
            table
        );
        let read = |row: &mut Row| Self {
            rows: row.integer(0).unwrap_or(0),
            not_null: row.integer(1).unwrap_or(0),
            placed: row.integer(2).unwrap_or(0),
        };
        table.owner.run_unforced(&[], || query.rows(read)).remove(0)
    }
}

fn add(table: &Table, name: &Name, of: Sql) {
    table.alter(sql!("ADD {name} {of} NOT NULL DEFAULT {inbox}", name, of, inbox = INBOX));
}

fn replace_nulls(table: &Table, bin: &Name, count: i64) {
    Failure::remark(format!("rewriting the {count} rows of {table} whose bin is null"))
        .detail("The primary key allows no null, and -1 means the same.")
        .notice();
    let update =
        sql!("UPDATE ONLY {table} SET {bin} = {inbox} WHERE {bin} IS NULL", table, bin, inbox = INBOX);
    table.owner.run_unforced(&[], || update.under(Snapshot::Latest).firing(Fire::Constraints).run());
}

/// Whether dropping the column and adding it again would leave the table as it is.
fn is_bare(table: &Table, column: &Attribute) -> bool {
    let object = Object { column: column.number as i32, ..table.object() };
    let depended_on =
        system::DEPENDENTS.all(&[object.class, object.id], |entry| entry.number(c"refobjsubid"));
    table.columns().last().is_some_and(|last| last.number == column.number)
        && !depended_on.contains(&column.number)
        && column.declared == column.of.oid
        && column.options.is_empty()
        && !column.has_statistics_target()
        && !Policy::all_of(table).iter().any(Policy::reads_own_table)
        && object.comment().is_none()
        && Grants::of(table.oid).on_columns.iter().all(|list| list.column != column.name)
}
