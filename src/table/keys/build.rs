//! Makes a key directory from the rows. One that is wrong or outgrown is not patched but made again.

use super::directory::{Directory, entries, local_indexes};
use super::foreign::{Check, Referrer};
use super::triggers;
use crate::pg::copy::IndexCopy;
use crate::pg::objects::{self, free_name};
use crate::pg::{Fire, Lock, Name, Snapshot, Sql, memory, sql};
use crate::table::access::Access;
use crate::table::catalog::indexes::Index;
use crate::table::catalog::partitions::INBOX;
use crate::table::catalog::relation::Table;
use crate::table::copying::copy_index;
use crate::table::marks::{self, KEYS_OF};
use crate::table::own_commands::unfollowed;
use crate::table::own_tables;

/// The ending of the name of a local index whose global one has the key's own.
const PER_BIN: &str = "_per_bin";

/// A key that a directory is to have.
pub struct Wanted {
    /// The index to copy, and whether the bin is to be taken from its end.
    pub like: Index,
    pub is_local: bool,
    /// Where the global index has the key's own name, that.
    pub name: Option<Name>,
    pub is_initially_deferred: bool,
}

impl Wanted {
    /// For a local index that has the key's name.
    pub fn of(like: Index) -> Self {
        Self { is_initially_deferred: like.is_initially_deferred(), like, is_local: true, name: None }
    }

    /// For a key that the directory has now, whose local index may have been made again.
    pub fn again(global: &Index, local: Option<Index>) -> Self {
        let is_named = local.as_ref().is_none_or(|it| it.is_deferrable || it.relation.kind != b'I');
        Self {
            is_local: local.is_some(),
            name: is_named.then(|| global.relation.name.clone()),
            is_initially_deferred: global.is_initially_deferred(),
            like: local.unwrap_or_else(|| global.clone()),
        }
    }
}

/// Whether a key finds any row at once, as the directory needs one to.
pub fn locates_rows(index: &Index) -> bool {
    let is_required = |number: &i64| {
        Table::get(index.table).columns().iter().any(|it| it.number == *number && it.is_required)
    };
    index.is_unique && index.predicate.is_none() && index.key.iter().all(is_required)
}

/// Gives a table that has none a directory for its primary key, or for every key that ends in the bin.
pub fn add(table: &Table, is_for_all: bool) -> Option<Table> {
    let bin = table.list_key()?.name;
    let is_wanted = |index: &Index| index.ends_in(&bin) && (is_for_all || index.is_primary);
    let wanted: Vec<_> = local_indexes(table).into_iter().filter(is_wanted).map(Wanted::of).collect();
    (!wanted.is_empty()).then(|| create(table, wanted))
}

/// With the same keys.
pub fn again(directory: &Directory) {
    let wanted = directory.keys.iter().map(|key| Wanted::again(&key.global, key.local.clone()));
    replace(directory, wanted.collect(), Check::Wanted);
}

pub fn replace(old: &Directory, wanted: Vec<Wanted>, check: Check) {
    unfollowed(|| {
        lock_out_writers(&old.table);
        let store = Table::locked(old.store.oid, Lock::AccessExclusive);
        let referrers = Referrer::all_of(&store);
        make_way(&store);
        let new = create(&Table::get(old.table.oid), wanted);
        for referrer in &referrers {
            referrer.point_at(&new);
        }
        Table::get(store.oid).remove();
        for referrer in &referrers {
            referrer.check(check);
        }
    });
}

/// Frees the names of a directory that is about to be dropped, and those of its indexes.
pub fn make_way(store: &Table) {
    for relation in store.indexes().iter().map(|index| &index.relation).chain([store]) {
        let other_name = free_name(store.schema, &relation.name, "_old");
        objects::rename(relation.oid, &other_name, relation.oid != store.oid);
    }
}

/// Returns the directory's table. The current role is the owner. An older snapshot sees no entry in it at all.
pub fn create(table: &Table, mut wanted: Vec<Wanted>) -> Table {
    unfollowed(|| {
        lock_out_writers(table);
        wanted.iter_mut().filter(|key| key.like.is_deferrable && key.name.is_none()).for_each(give_up_name);
        let store = filled(table, &wanted);
        for key in &wanted {
            let stem = Name::new(&format!("_sbp_{}", key.like.relation.name));
            let name = key.name.clone().unwrap_or_else(|| free_name(store.schema, &stem, ""));
            copy_index(&key.like, &store, |copy| {
                copy.name(&name);
                copy.include_nothing();
                copy.defer_initially(key.is_initially_deferred);
                key.is_local.then(|| copy.narrow());
            });
        }
        if !wanted.iter().any(|key| key.like.is_primary && !key.like.is_deferrable) {
            store.alter(sql!("REPLICA IDENTITY FULL"));
        }
        marks::mark(&store, KEYS_OF, Some(table), None, "names the table whose keys these are");
        store.object().drop_with(table.object());
        Access::of(table).give_to_state(&Table::get(store.oid));
        triggers::install(table);
        store
    })
}

pub fn lock_out_writers(table: &Table) {
    table.lock_with_partitions(Lock::ShareRowExclusive);
    table.require_current_shards();
}

fn filled(table: &Table, wanted: &[Wanted]) -> Table {
    let bin = table.list_key().expect("it is partitioned by its bin");
    let read: Vec<_> = wanted.iter().flat_map(|key| key.like.columns_read()).collect();
    let primary: Vec<_> =
        wanted.iter().filter(|key| key.like.is_primary).flat_map(|key| key.like.key_names()).collect();
    let mut columns = table.columns();
    columns.retain(|column| read.contains(&column.name) && column.name != bin.name);
    columns.push(bin);
    let declarations = columns.iter().map(|column| {
        let required = primary.contains(&Some(column.name.clone())).then(|| sql!(" NOT NULL"));
        sql!("{name} {of}{required}", name = column.name, of = column.declaration(), required)
    });
    let comment = "sbp: the keys and the bin of each row of a converted table; foreign keys point here";
    let store = own_tables::make(table, "keys", Sql::join(declarations, ", "), comment);
    if table.partition_of(Some(INBOX)).is_some_and(|inbox| inbox.table.persistence == b'u') {
        store.alter(sql!("SET UNLOGGED"));
    }
    let rows = entries(Sql::join(columns.iter().map(|column| &column.name), ", "), table);
    let fill = sql!("INSERT INTO {store} {rows}", store, rows);
    table.owner.run_unforced(&[], || fill.under(Snapshot::Latest).firing(Fire::Always).run());
    sql!("ANALYZE {store}", store).run();
    store
}

/// Makes the local index of a deferrable key again, under another name and initially deferred, so that it is
/// never the first to complain.
fn give_up_name(key: &mut Wanted) {
    let (table, name) = (Table::get(key.like.table), key.like.relation.name.clone());
    if !table.is_partitioned() {
        return;
    }
    let comment =
        table.constraints().into_iter().find(|it| it.name == name).and_then(|it| it.object().comment());
    let copy = memory::in_scratch(|| {
        let mut copy = IndexCopy::new(key.like.relation.oid, table.oid);
        copy.name(&free_name(table.schema, &name, PER_BIN));
        copy.defer_initially(true);
        table.alter(sql!("DROP CONSTRAINT {name}", name));
        copy.create()
    });
    let made = table.constraints().into_iter().find(|it| it.index == copy);
    made.inspect(|made| made.object().set_comment(comment.as_ref()));
    key.like = table.indexes().into_iter().find(|it| it.relation.oid == copy).expect("it was just made");
    key.name = Some(name);
}
