//! `sbp_check_table`, and what a conversion says of itself.

use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::Oid;

use super::loading;
use crate::layout::Record;
use crate::pg::objects::schema_name;
use crate::pg::{self, Failure, Lock, Name, On, PLAIN, sql};
use crate::table::convert::obstacles::{self, Keys, is_converted};
use crate::table::convert::publications;
use crate::table::keys::Directory;
use crate::table::{Constraint, INBOX, Index, Table, not_ready, ownership, problem};

/// Each finding with its kind.
pub fn check(table: Option<Oid>) -> Vec<(&'static str, Failure)> {
    let table = ownership::own_table(table, Lock::AccessShare);
    let bin = table.list_key().map_or(Name::new("bin_id"), |bin| bin.name);
    let stops = match obstacles::of_kind(&table) {
        None => obstacles::find(&table, &bin, Keys::Global),
        Some(_) if is_converted(&table) => Vec::new(),
        Some(wrong) => return vec![("obstacle", wrong)],
    };
    let changes = if table.is_partitioned() { Vec::new() } else { for_applications(&table, &bin) };
    let takeover = if table.is_partitioned() { None } else { takeover(&table, &bin) };
    let kinds = [
        ("application", Vec::from_iter(takeover)),
        ("obstacle", stops),
        ("layout", for_layouts(&table, &bin)),
        ("application", changes),
        ("loading", Vec::from_iter(loading::missing())),
    ];
    kinds.into_iter().flat_map(|(kind, all)| all.into_iter().map(move |it| (kind, it))).collect()
}

/// Says that the values of a bin column which no layout has filled will be lost.
pub fn takeover(table: &Table, bin: &Name) -> Option<Failure> {
    let is_layouts = |record: Record| record.definition.column("bin_col") == Some(&bin.text);
    if !table.column(&bin.text).is_some_and(|column| column.holds_bins())
        || Record::on_table(table.oid).is_some_and(is_layouts)
    {
        return None;
    }
    let filled = sql!("SELECT FROM ONLY {table} WHERE {bin} @<> {inbox} LIMIT 1", table, bin, inbox = INBOX);
    // An owner who may not read the table cannot convert it either.
    let is_filled =
        pg::attempt(|| table.owner.run_unforced(PLAIN, || filled.run())).is_ok_and(|rows| rows > 0);
    is_filled.then(|| {
        Failure::remark(format!(
            "sbp takes over column \"{bin}\" of {table}, and will overwrite the values that it has"
        ))
        .detail("They count as bins, which runs change, and sbp_revert_table does not bring them back.")
        .hint("If they are not bins, pass another name to sbp_convert_table as bin_col.")
    })
}

/// What would keep any layout from running on the converted table, whatever its tree.
pub fn for_layouts(table: &Table, bin: &Name) -> Vec<Failure> {
    let (owner, mut problems) =
        (table.owner, Vec::from_iter(crate::table::obstacles::hidden_rows(table, table.owner)));
    if !owner.may("CREATE", On::Schema(table.schema)) {
        let schema = schema_name(table.schema).quoted();
        problems.push(problem(
            ERRCODE_INSUFFICIENT_PRIVILEGE,
            format!("role {owner} may not create its partitions"),
            format!("GRANT CREATE ON SCHEMA {schema} TO {owner}."),
        ));
    }
    let (columns, indexes) = (table.columns(), table.indexes());
    let alone = |index: &Index| {
        let mut names = index.key_names();
        names.retain(|name| name.as_ref() != Some(bin));
        names.pop().flatten().filter(|_| names.is_empty() && index.is_unique && index.predicate.is_none())
    };
    let candidates: Vec<_> = indexes.iter().filter_map(alone).chain([Name::new("id")]).collect();
    if !columns
        .iter()
        .any(|it| candidates.contains(&it.name) && it.of.is_scalar() && it.of.is_deterministic())
    {
        let hint = "Add one, such as an identity column, or name one that is unique as option leaf_id_col. \
                    It cannot be an array, range or composite, or have a nondeterministic collation.";
        problems.push(not_ready("no single column that a layout can use is known to be its key", hint));
    }
    let has_bin = |key: &&Constraint| {
        columns.iter().any(|it| it.name == *bin && key.referenced_columns.contains(&it.number))
    };
    for key in table
        .referencing_keys()
        .iter()
        .filter(has_bin)
        .filter(|it| !it.cascades_updates || it.table == table.oid)
    {
        let message =
            format!("a move would break foreign key \"{}\" of {}", key.name, pg::relation_name(key.table));
        problems.push(not_ready(message, "Leave the bin column out of it."));
    }
    problems
}

fn for_applications(table: &Table, bin: &Name) -> Vec<Failure> {
    let note = |what: String, hint: &str| Failure::remark(what).hint(hint);
    let mut notes = Vec::from_iter(table.column(&bin.text).is_none().then(|| {
        note(
            format!("it gains column \"{bin}\""),
            "SELECT * returns it, so statements that were prepared before must be prepared again.",
        )
    }));
    notes.extend(table.indexes().iter().any(|index| index.is_primary).then(|| wider_key(table, bin)));
    for key in table.referencing_keys() {
        let what = format!(
            "foreign key \"{}\" of {} will point at its key directory",
            key.name,
            pg::relation_name(key.table)
        );
        notes.push(note(
            what,
            "It acts as before. Its errors, and tools that read the schema, name that table.",
        ));
    }
    for trigger in table.triggers().iter().filter(|it| it.is_for_rows && !it.is_internal) {
        let what = format!("trigger \"{}\" will fire on its partitions", trigger.name);
        notes.push(note(
            what,
            "TG_TABLE_NAME is then a partition's; pg_partition_root(TG_RELID) is the table. A \
            move fires none.",
        ));
    }
    notes.push(note(
        "CREATE INDEX CONCURRENTLY and pg_dump -t will need its partitions named".into(),
        "docs/applications.md has both commands.",
    ));
    notes.into_iter().chain(publications::advice(table, bin)).collect()
}

fn wider_key(table: &Table, bin: &Name) -> Failure {
    Failure::remark(format!("the catalogs show column \"{bin}\" in the primary key of {table}")).hint(
        "GROUP BY the key alone covers no other column, and an ORM may need to be told the key. See \
            docs/applications.md.",
    )
}

/// After a conversion.
pub fn announce(table: &Table, bin: &Name) {
    if !table.indexes().iter().any(|index| index.is_primary) {
        return;
    }
    let notice = match Directory::of(table.oid) {
        Some(directory) => wider_key(table, bin).detail(format!(
            "{} keeps its keys unique across all \
            bins.",
            directory.store
        )),
        None => Failure::remark(format!("the primary key of {table} now includes column \"{bin}\""))
            .detail(
                "PostgreSQL keeps the old key unique within each bin only, and ON CONFLICT must name the \
                bin column too.",
            )
            .hint("Take keys from a sequence or a uuid; sbp_check finds duplicates."),
    };
    notice.notice();
    loading::missing().into_iter().for_each(Failure::notice);
}
