//! Makes a key directory from the rows. A new key is added to it in place, and a new type has it made again.

use super::directory::{Directory, are_identical, entries, has_name_of_key, local_indexes};
use super::foreign::{Check, Referrer};
use super::seal::Seal;
use super::triggers;
use crate::pg::copy::IndexCopy;
use crate::pg::objects::free_name;
use crate::pg::{self, Command, Fire, Lock, Name, Snapshot, Sql, memory, sql};
use crate::table::access::Access;
use crate::table::catalog::columns::Attribute;
use crate::table::catalog::indexes::Index;
use crate::table::catalog::partitions::INBOX;
use crate::table::catalog::relation::Table;
use crate::table::copying::copy_index;
use crate::table::own_commands::as_own_command;
use crate::table::{loader, marks, own_tables};

/// The ending of the name of a local index whose global index has the key's name.
const PER_BIN: &str = "_per_bin";

/// A key or another index that a directory is to have.
pub struct Wanted {
    /// The index that the global index is to be a copy of.
    like: Index,
    /// Whether `like` is a local index, so that the bin is to be taken from its end.
    is_local: bool,
    /// The key's name, if the global index is to have it.
    name: Option<Name>,
    is_initially_deferred: bool,
}

impl Wanted {
    /// A new key, from a local index that has the key's name.
    pub fn of(like: Index) -> Self {
        Self { is_initially_deferred: like.is_initially_deferred(), like, is_local: true, name: None }
    }

    /// An index of the table that is not unique.
    pub fn copy_of(like: Index) -> Self {
        Self { like, is_local: false, name: None, is_initially_deferred: false }
    }

    /// A key that the directory has already, whose local index may have been made again.
    pub fn again(global: &Index, local: Option<Index>) -> Self {
        let global_has_name = !local.as_ref().is_some_and(has_name_of_key);
        Self {
            is_local: local.is_some(),
            name: global_has_name.then(|| global.relation.name.clone()),
            is_initially_deferred: global.is_initially_deferred(),
            like: local.unwrap_or_else(|| global.clone()),
        }
    }

    fn can_be_replica_identity(&self) -> bool {
        self.like.is_primary && !self.like.is_deferrable
    }
}

/// Whether an index finds any row at once. A directory needs one such key.
pub fn locates_rows(index: &Index) -> bool {
    let is_required = |&number: &i64| {
        Table::get(index.table).columns().iter().any(|column| column.number == number && column.is_required)
    };
    index.is_unique && index.predicate.is_none() && index.key.iter().all(is_required)
}

/// Whether no two rows can have the same entry. Without a primary key, those with nulls in all their keys may.
pub fn tells_rows_apart(directory: &Directory) -> bool {
    let is_required =
        |name: &Name| directory.table.column(&name.text).is_some_and(|column| column.is_required);
    directory.keys.iter().map(|key| &key.global).any(|index| {
        index.predicate.is_none()
            && index.key_names().iter().all(|name| name.as_ref().is_some_and(is_required))
    })
}

/// Which of the keys that end in the bin a new directory is to have.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    AllKeys,
    PrimaryKey,
}

/// Gives a table that has no directory one. Returns the store, unless the table has no key within the scope.
pub fn add(table: &Table, scope: Scope) -> Option<Table> {
    let bin = table.list_key()?.name;
    let is_wanted = |index: &Index| index.ends_in(&bin) && (scope == Scope::AllKeys || index.is_primary);
    let wanted: Vec<_> = local_indexes(table).into_iter().filter(is_wanted).map(Wanted::of).collect();
    if wanted.is_empty() {
        return None;
    }
    Some(create(table, wanted))
}

/// The keys of a directory whose columns the table still has, and its copies of other indexes.
pub fn all_of(directory: &Directory) -> Vec<Wanted> {
    let has_columns =
        |index: &Index| index.columns_read().iter().all(|name| directory.table.column(&name.text).is_some());
    let keys = directory.keys.iter().filter(|key| has_columns(&key.global));
    let copies = directory.copies.iter().filter_map(|copy| copy.local.clone()).map(Wanted::copy_of);
    keys.map(|key| Wanted::again(&key.global, key.local.clone())).chain(copies).collect()
}

/// Makes a directory again, with [all that it has](all_of).
pub fn again(directory: &Directory) {
    replace(directory, all_of(directory), Check::Wanted);
}

/// Whether [`extend`] can add these keys to a directory. It needs a key to find each row's entry by, and a domain may
/// refuse the null that a new column starts with.
pub fn can_extend(directory: &Directory, wanted: &[Wanted]) -> bool {
    let missing = missing_columns(directory, wanted);
    missing.is_empty() || (tells_rows_apart(directory) && !missing.iter().any(Attribute::is_domain))
}

/// Adds keys to a directory that is true. Its entries and the foreign keys that point at it stay in place.
pub fn extend(directory: &Directory, mut wanted: Vec<Wanted>) {
    let Directory { table, store, .. } = directory;
    as_own_command(|| {
        lock_out_writers(table);
        let missing = missing_columns(directory, &wanted);
        if !missing.is_empty() {
            add_columns(directory, &missing);
        }
        add_global_indexes(store, &mut wanted);
        if wanted.iter().any(Wanted::can_be_replica_identity) {
            store.alter(sql!("REPLICA IDENTITY DEFAULT"));
        }
        triggers::give_present_names(table);
        // The table may have grants on the new columns.
        Access::of(table).give_to_state(&Table::get(store.oid));
    });
}

/// The columns of the table that these keys read, and the directory lacks.
fn missing_columns(directory: &Directory, wanted: &[Wanted]) -> Vec<Attribute> {
    let mut columns = columns_read(&directory.table, wanted);
    columns.retain(|column| directory.columns.iter().all(|present| present.name != column.name));
    columns
}

/// The columns of the table that these keys read, but for the bin.
fn columns_read(table: &Table, wanted: &[Wanted]) -> Vec<Attribute> {
    let bin = table.list_key().expect("it is partitioned by its bin");
    let read: Vec<_> = wanted.iter().flat_map(|key| key.like.columns_read()).collect();
    let mut columns = table.columns();
    columns.retain(|column| read.contains(&column.name) && column.name != bin.name);
    columns
}

/// Gives the entries more columns. Only those that need a value there are written.
fn add_columns(directory: &Directory, columns: &[Attribute]) {
    let Directory { table, store, .. } = directory;
    let copies: Vec<_> = columns.iter().map(Attribute::copy).collect();
    let alter = sql!("ALTER TABLE {store} SET WITHOUT CLUSTER", store);
    pg::with_borrowed_rights(|| Command::run(&alter, |alter| alter.set_columns(&copies)));

    let value = |column: &Attribute| sql!("leaf.{name}", name = column.name);
    let assignment = |column: &Attribute| sql!("{name} = {value}", name = column.name, value = value(column));
    let fill = sql!(
        "UPDATE {store} AS entry SET {assignments} FROM {table} AS leaf WHERE @num_nonnulls({values}) @> 0 AND {is_its_row}",
        store,
        assignments = Sql::join(columns.iter().map(assignment), ", "),
        table,
        values = Sql::join(columns.iter().map(value), ", "),
        is_its_row = are_identical(&directory.columns, table)
    );
    table
        .owner
        .run_unforced(&[], || fill.under(Snapshot::Latest).firing(Fire::Always).without_foreign_keys().run());
}

/// Gives a store what it has beside its entries and indexes: the guard of its rows, and a loader for the sessions whose
/// foreign keys point at it.
pub fn equip(store: &Table) {
    own_tables::guard_rows(store);
    if loader::loaders(store).is_empty() {
        pg::with_borrowed_rights(|| loader::add_missing(store));
    }
}

/// Replaces a directory by one with these keys, and points the foreign keys at that.
pub fn replace(old: &Directory, wanted: Vec<Wanted>, check: Check) {
    as_own_command(|| {
        lock_out_writers(&old.table);
        let old_store = Table::locked(old.store.oid, Lock::AccessExclusive);
        let referrers = Referrer::all_of(&old_store);
        old_store.give_up_names("_old");

        let new_store = create(&Table::get(old.table.oid), wanted);
        for referrer in &referrers {
            referrer.point_at(&new_store);
        }
        Table::get(old_store.oid).remove();
        for referrer in &referrers {
            referrer.check(check);
        }
    });
}

/// Makes a directory with these keys, and returns its store. The current role must be the table's owner. An older
/// snapshot sees no entry in it at all.
pub fn create(table: &Table, mut wanted: Vec<Wanted>) -> Table {
    as_own_command(|| {
        lock_out_writers(table);
        let store = make_filled_store(table, &wanted);
        add_global_indexes(&store, &mut wanted);
        if !wanted.iter().any(Wanted::can_be_replica_identity) {
            store.alter(sql!("REPLICA IDENTITY FULL"));
        }

        marks::mark_directory(&store, table);
        Seal::Intact.set(store.oid);
        equip(&store);
        store.object().drop_with(table.object());
        Access::of(table).give_to_state(&Table::get(store.oid));
        triggers::install(table);
        store
    })
}

/// Keeps a table's rows as they are until the transaction ends. Raises an error if it might not see them all.
pub fn lock_out_writers(table: &Table) {
    table.lock_with_partitions(Lock::ShareRowExclusive);
    table.require_current_shards();
}

/// Makes a store that has the columns for these keys and an entry for each row, but no index yet.
fn make_filled_store(table: &Table, wanted: &[Wanted]) -> Table {
    let mut columns = columns_read(table, wanted);
    columns.extend(table.list_key());
    let copies: Vec<_> = columns.iter().map(Attribute::copy).collect();
    let comment = "sbp: the keys and the bin of each row of a converted table; foreign keys point here";
    let store = own_tables::make_like(table, "keys", &copies, comment);
    if table.partition_of(Some(INBOX)).is_some_and(|inbox| inbox.table.is_unlogged()) {
        store.alter(sql!("SET UNLOGGED"));
    }

    let rows = entries(Sql::join(columns.iter().map(|column| &column.name), ", "), table);
    let fill = sql!("INSERT INTO {store} {rows}", store, rows);
    table.owner.run_unforced(&[], || fill.under(Snapshot::Latest).firing(Fire::Always).run());
    sql!("ANALYZE {store}", store).run();
    store
}

fn add_global_indexes(store: &Table, wanted: &mut [Wanted]) {
    for key in wanted {
        if key.like.is_deferrable && key.name.is_none() {
            take_name_from_local_index(key);
        }
        if key.like.is_primary {
            let required = key
                .like
                .key_names()
                .into_iter()
                .flatten()
                .map(|name| sql!("ALTER {name} SET NOT NULL", name));
            store.alter(Sql::join(required, ", "));
        }
        make_global_index(store, key);
    }
}

fn make_global_index(store: &Table, key: &Wanted) {
    let name = match &key.name {
        Some(name) => name.clone(),
        None => free_name(store.schema, &Name::new(&format!("_sbp_{}", key.like.relation.name)), ""),
    };
    copy_index(&key.like, store, |copy| {
        copy.name(&name);
        copy.include_nothing();
        copy.defer_initially(key.is_initially_deferred);
        if key.is_local {
            copy.narrow();
        }
    });
}

/// Frees the name of a deferrable key for its global index. The local index is made again, under another name and
/// initially deferred, so that it is never the first to complain.
fn take_name_from_local_index(key: &mut Wanted) {
    let table = Table::get(key.like.table);
    if !table.is_partitioned() {
        return;
    }
    let name = key.like.relation.name.clone();
    let old_constraint = table.constraints().into_iter().find(|constraint| constraint.name == name);
    let comment = old_constraint.and_then(|constraint| constraint.object().comment());

    let new_index = memory::in_scratch(|| {
        let mut copy = IndexCopy::new(key.like.relation.oid, table.oid);
        copy.name(&free_name(table.schema, &name, PER_BIN));
        copy.defer_initially(true);
        table.alter(sql!("DROP CONSTRAINT {name}", name));
        copy.create()
    });
    if let Some(constraint) = table.constraint_of_index(new_index) {
        constraint.object().set_comment(comment.as_ref());
    }

    let local = table.indexes().into_iter().find(|index| index.relation.oid == new_index);
    key.like = local.expect("it was just made");
    key.name = Some(name);
}
