//! `sbp_check_table`, and the warnings and notices of a conversion.

use pgrx::PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE;
use pgrx::pg_sys::Oid;

use super::loading;
use crate::layout::Record;
use crate::pg::objects::schema_name;
use crate::pg::{self, Failure, Lock, Name, On, PLAIN, sql};
use crate::table::convert::obstacles::{self, Keys, is_converted};
use crate::table::convert::{foresight, publications};
use crate::table::finding::Finding;
use crate::table::keys::Directory;
use crate::table::obstacles::hidden_rows;
use crate::table::{Attribute, INBOX, Index, Table, not_ready, ownership, problem};

/// What would stop the conversion of a table or a layout on it, and what its applications would notice.
pub fn check_table(table: Option<Oid>) -> Vec<Finding> {
    let table = ownership::own_table(table, Lock::AccessShare);
    let bin = table.list_key().map_or(Name::new("bin_id"), |bin| bin.name);
    let obstacles = match obstacles::of_kind(&table) {
        None => [obstacles::find(&table, &bin, Keys::Global), foresight::failures(&table, &bin)].concat(),
        Some(_) if is_converted(&table) => Vec::new(),
        Some(wrong_kind) => return vec![Finding::new("obstacle", wrong_kind)],
    };
    let changes = if table.is_partitioned() { Vec::new() } else { changes_for_applications(&table, &bin) };
    let takeover = if table.is_partitioned() { None } else { takeover_warning(&table, &bin) };

    let mut findings = Vec::new();
    findings.extend(Finding::each("application", takeover));
    findings.extend(Finding::each("obstacle", obstacles));
    findings.extend(Finding::each("layout", obstacles_to_layouts(&table, &bin)));
    findings.extend(Finding::each("application", changes));
    findings.extend(Finding::each("loading", loading::advice()));
    findings
}

/// Says that the values of a bin column which no layout has filled will be lost, if it has any.
pub fn takeover_warning(table: &Table, bin: &Name) -> Option<Failure> {
    let fills_it = |record: Record| record.definition.column("bin_col") == Some(&bin.text);
    if !table.column(&bin.text).is_some_and(|column| column.holds_bins())
        || Record::on_table(table.oid).is_some_and(fills_it)
    {
        return None;
    }
    let filled = sql!("SELECT FROM ONLY {table} WHERE {bin} @<> {inbox} LIMIT 1", table, bin, inbox = INBOX);
    // An owner who may not read the table cannot convert it either.
    let filled_rows = pg::attempt(|| table.owner.run_unforced(PLAIN, || filled.run())).ok()?;
    if filled_rows == 0 {
        return None;
    }
    let message =
        format!("sbp takes over column \"{bin}\" of {table}, and will overwrite the values that it has");
    let warning = Failure::remark(message)
        .detail("They count as bins, which runs change, and sbp_revert_table does not bring them back.")
        .hint("If they are not bins, pass another name to sbp_convert_table as bin_col.");
    Some(warning)
}

/// What would keep any layout from running on the converted table, whatever its tree.
pub fn obstacles_to_layouts(table: &Table, bin: &Name) -> Vec<Failure> {
    let owner = table.owner;
    let mut problems = Vec::from_iter(hidden_rows(table, owner));
    if !owner.may("CREATE", On::Schema(table.schema)) {
        let schema = schema_name(table.schema).quoted();
        problems.push(problem(
            ERRCODE_INSUFFICIENT_PRIVILEGE,
            format!("role {owner} may not create its partitions"),
            format!("GRANT CREATE ON SCHEMA {schema} TO {owner}."),
        ));
    }

    let columns = table.columns();
    if !has_usable_key(&columns, &table.indexes(), bin) {
        let hint = "Add one, such as an identity column, or name one that is unique as option leaf_id_col. \
                    It cannot be an array, range or composite, or have a nondeterministic collation.";
        problems.push(not_ready("no single column that a layout can use is known to be its key", hint));
    }

    let bin_column = columns.iter().find(|column| column.name == *bin);
    for key in table.referencing_keys() {
        let references_bin = bin_column.is_some_and(|column| key.referenced_columns.contains(&column.number));
        if references_bin && (!key.cascades_updates || key.table == table.oid) {
            let message = format!(
                "a move would break foreign key \"{}\" of {}",
                key.name,
                pg::relation_name(key.table)
            );
            problems.push(not_ready(message, "Leave the bin column out of it."));
        }
    }
    problems
}

/// Whether a column that is unique or is called `id` has a type that a layout can use as its key.
fn has_usable_key(columns: &[Attribute], indexes: &[Index], bin: &Name) -> bool {
    let mut candidates: Vec<_> = indexes.iter().filter_map(|index| sole_unique_column(index, bin)).collect();
    candidates.push(Name::new("id"));
    columns.iter().any(|column| {
        candidates.contains(&column.name) && column.of.is_scalar() && column.of.is_deterministic()
    })
}

/// The column of a unique index that is not partial, if it has only one besides the bin column.
fn sole_unique_column(index: &Index, bin: &Name) -> Option<Name> {
    let mut names = index.key_names();
    names.retain(|name| name.as_ref() != Some(bin));
    match &names[..] {
        [only] if index.is_unique && index.predicate.is_none() => only.clone(),
        _ => None,
    }
}

/// What the users of a table would notice once it is converted.
fn changes_for_applications(table: &Table, bin: &Name) -> Vec<Failure> {
    let mut changes = Vec::new();
    if table.column(&bin.text).is_none() {
        let hint = "SELECT * returns it, so statements that were prepared before must be prepared again.";
        changes.push(Failure::remark(format!("it gains column \"{bin}\"")).hint(hint));
    }
    if has_primary_key(table) {
        changes.push(wider_key(table, bin));
    }
    for key in table.referencing_keys() {
        let referrer = pg::relation_name(key.table);
        let message = format!("foreign key \"{}\" of {referrer} will point at its key directory", key.name);
        let hint = "It acts as before. Its errors, and tools that read the schema, name that table.";
        changes.push(Failure::remark(message).hint(hint));
    }
    for trigger in table.triggers() {
        if trigger.is_for_rows && !trigger.is_internal {
            let message = format!("trigger \"{}\" will fire on its partitions", trigger.name);
            let hint = "TG_TABLE_NAME is then a partition's; pg_partition_root(TG_RELID) is the table. \
                        A move fires none.";
            changes.push(Failure::remark(message).hint(hint));
        }
    }
    changes.push(
        Failure::remark("CREATE INDEX CONCURRENTLY and pg_dump -t will need its partitions named")
            .hint("docs/applications.md has both commands."),
    );
    if table.indexes().iter().filter(|index| index.is_unique).count() > 1 {
        let hint =
            format!("To leave its rows out of a dump, leave out those of _sbp_{}_keys too.", table.name);
        changes.push(Failure::remark("its key directory will have a copy of each unique column").hint(hint));
    }
    changes.extend(publications::advice(table, bin));
    changes
}

fn has_primary_key(table: &Table) -> bool {
    table.indexes().iter().any(|index| index.is_primary)
}

fn wider_key(table: &Table, bin: &Name) -> Failure {
    let hint = "GROUP BY the key alone covers no other column, and an ORM may need to be told the key. \
                See docs/applications.md.";
    Failure::remark(format!("the catalogs show column \"{bin}\" in the primary key of {table}")).hint(hint)
}

/// Tells what a conversion has done to a table's primary key, if it has one.
pub fn announce_conversion(table: &Table, bin: &Name) {
    if !has_primary_key(table) {
        return;
    }
    if let Some(directory) = Directory::of(table.oid) {
        wider_key(table, bin)
            .detail(format!("{} keeps its keys unique across all bins.", directory.store))
            .notice();
    } else {
        let detail = "PostgreSQL keeps the old key unique within each bin only, \
                      and ON CONFLICT must name the bin column too.";
        Failure::remark(format!("the primary key of {table} now includes column \"{bin}\""))
            .detail(detail)
            .hint("Take keys from a sequence or a uuid; sbp_check finds duplicates.")
            .notice();
    }
    if let Some(advice) = loading::advice() {
        advice.notice();
    }
}
