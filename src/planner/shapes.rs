//! Describes a converted table to the scan node, from the catalogs alone.

use std::rc::Rc;

use foldhash::HashMap;
use pgrx::pg_sys::Oid;

use crate::layout::lookups::CachedLayout;
use crate::pg::bins::{Member, Shape, SharedIndex, Store};
use crate::pg::cache::Cache;
use crate::pg::{Field, system, transaction};
use crate::table::catalog::partitions::is_being_detached;
use crate::table::catalog::triggers::FIRES_ALWAYS;
use crate::table::keys::{Directory, Seal, build, triggers};
use crate::table::registry::table_registry;
use crate::table::{INBOX, Index, Partition, Table, children};

/// Whether a table has a key directory or a layout.
pub fn is_converted(table: Oid) -> bool {
    table_registry().directory_of(table).is_some() || CachedLayout::of(table).is_some()
}

/// The shape of a partitioned table that the caller has locked.
pub fn of(table: Oid) -> Rc<Shape> {
    thread_local!(static CACHE: Cache<Shape> = Cache::default());
    CACHE.with(|cache| cache.get(table, || Some(read(&Table::get(table))))).expect("each table has a shape")
}

fn read(table: &Table) -> Shape {
    let partitions = table.partitions();
    let layout = CachedLayout::of(table.oid);
    let directory = Directory::of(table.oid);
    let sealed = directory
        .as_deref()
        .filter(|directory| directory.seal == Seal::Intact && triggers::are_on(directory));

    let mut indexes = table.indexes();
    indexes.retain(|index| index.is_valid && index.is_b_tree());
    let shared = indexes.iter().filter_map(|index| shared_index(index, &partitions, sealed)).collect();
    let bin_column = table.list_key().map_or(0, |bin| bin.number as i16);
    let mut shape = Shape::new(table.oid, bin_column, partitions.iter().map(member).collect(), shared);

    shape.is_readable = bin_column != 0 && partitions.iter().all(is_readable);
    shape.counted_in = directory.as_ref().map(|directory| directory.store.oid);
    shape.companions = shape
        .counted_in
        .into_iter()
        .chain(layout.as_ref().and_then(|layout| layout.table_of_routes()))
        .collect();
    // The inbox is often empty and often rewritten, and a scan that locked it late could not tell that from a TRUNCATE.
    let inbox = shape.members.iter().find(|member| member.is_inbox && shape.is_readable);
    shape.companions.extend(inbox.map(|inbox| inbox.oid));
    let index_count = |member: &Member| system::INDEXES.all(&[member.oid], |_| ()).len();
    shape.has_other_indexes = shape.members.iter().any(|member| index_count(member) > shape.indexes.len());
    // Only a layout can tell which snapshots the directory serves.
    if let Some(directory) = sealed.filter(|_| layout.is_some()) {
        shape.store = store(directory, &indexes, &shape.indexes);
    }
    shape
}

fn member(partition: &Partition) -> Member {
    Member {
        oid: partition.table.oid,
        bound: partition.bound.clone(),
        is_inbox: partition.lists(Some(INBOX)),
    }
}

/// Whether the scan node can read a partition. One that pg_repack is rebuilding must be locked before the snapshot is
/// taken, since an older snapshot misses rows in its new file. Such a tool is known by the trigger that it adds.
fn is_readable(partition: &Partition) -> bool {
    let table = &partition.table;
    let is_being_rebuilt = || {
        let mut triggers = table.triggers().into_iter();
        triggers.any(|trigger| {
            trigger.parent.is_none()
                && trigger.state == FIRES_ALWAYS
                && !trigger.has_reserved_name()
                && trigger.is_for_rows
                && trigger.is_on_update
        })
    };
    table.is_plain()
        && table.is_heap()
        && !(table.is_unlogged() && transaction::is_on_standby())
        && !is_being_detached(table.oid)
        && !is_being_rebuilt()
}

/// `None` unless each partition has its part of the index.
fn shared_index(index: &Index, partitions: &[Partition], sealed: Option<&Directory>) -> Option<SharedIndex> {
    let oid = index.relation.oid;
    let with_table = |part: Oid| system::INDEX.one(part, |entry| (entry.oid(c"indrelid"), part));
    let part_of: HashMap<_, _> = children(oid).into_iter().filter_map(with_table).collect();
    let parts = partitions
        .iter()
        .map(|partition| part_of.get(&partition.table.oid).copied())
        .collect::<Option<_>>()?;

    let key = sealed.and_then(|directory| directory.keys.iter().find(|key| key.has_local_index(oid)));
    let global = key.map(|key| &key.global).or_else(|| sealed?.copy_of(oid));
    Some(SharedIndex {
        oid,
        parts,
        width: global.unwrap_or(index).key.len(),
        is_unique: index.is_unique && !index.is_deferrable,
        global: global
            .filter(|global| index.orders.starts_with(&global.orders))
            .map(|global| global.relation.oid),
    })
}

/// `None` unless the entries have the table's columns, and a key by which the row of each can be found.
fn store(directory: &Directory, indexes: &[Index], shared: &[SharedIndex]) -> Option<Store> {
    let mut columns = HashMap::default();
    for column in &directory.columns {
        Field::find(directory.table.oid, &column.name).filter(|field| field.of == column.of)?;
        columns.insert(directory.table.column(&column.name.text)?.number as i16, column.number as i16);
    }
    directory.bin_position()?;

    let is_key = |index: &&Index| directory.keys.iter().any(|key| key.has_local_index(index.relation.oid));
    let locators =
        indexes.iter().filter(is_key).filter(|index| !index.is_deferrable && build::locates_rows(index));
    let best = locators.min_by_key(|index| !index.is_primary)?;
    let locator = shared.iter().position(|index| index.oid == best.relation.oid)?;
    Some(Store { oid: directory.store.oid, columns, locator })
}
