//! Opens the partitions that a scan comes to need, and hands their rows to the executor as rows of the table.

use std::ptr::null_mut;
use std::rc::Rc;

use foldhash::HashMap;
use pgrx::PgSqlErrorCode::ERRCODE_T_R_SERIALIZATION_FAILURE;
use pgrx::pg_sys::{
    self, Datum, ItemPointerData, Oid, Relation, ScanState, Snapshot, TupleDesc, TupleTableSlot,
};
use pgrx::{PgTupleDesc, itemptr};

use crate::pg::bins::catalogs::{class_of, is_seen, usable_after};
use crate::pg::bins::shape::{Shape, SharedIndex};
use crate::pg::catalog::relation::relation_name;
use crate::pg::catalog::system;
use crate::pg::runtime::boundary::{guard, server};
use crate::pg::runtime::failure::Failure;
use crate::pg::runtime::locks::Lock;
use crate::pg::runtime::transaction;

// pgrx has no binding for it.
unsafe extern "C-unwind" {
    fn index_get_partition(partition: Relation, index: Oid) -> Oid;
}

/// Where a version of a row is.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Place {
    /// The position of its partition in the [`Shape`].
    pub member: usize,
    pub block: u32,
    pub item: u16,
}

/// A partition that is locked and open.
pub(super) struct Partition {
    pub table: Relation,
    /// The slot into which its rows are fetched.
    pub slot: *mut TupleTableSlot,
    /// Where each needed column is in its rows, counted from 0.
    positions: Vec<usize>,
    /// The parts of partitioned indexes that have been used, each under the OID of the whole.
    indexes: Vec<(Oid, Relation)>,
}

pub(super) struct Rows {
    pub shape: Rc<Shape>,
    pub snapshot: Snapshot,
    /// The numbers of the table's columns that are needed.
    pub columns: Vec<i16>,
    /// Whether each row must be fetched from its partition, although an index has all that is needed.
    pub needs_place: bool,
    node: *mut ScanState,
    /// The table itself.
    whole: Relation,
    open: HashMap<usize, Partition>,
    /// The member that gave the last row, if it was fetched from there.
    last: Option<usize>,
}

// SAFETY, for these methods: the node outlives `self`, and what is opened stays open until `close` or an abort.
impl Rows {
    /// # Safety
    /// The node is being started, and scans this table.
    pub unsafe fn new(node: *mut ScanState, shape: Rc<Shape>, columns: Vec<i16>, needs_place: bool) -> Self {
        unsafe {
            let slot = &mut *(*node).ss_ScanTupleSlot;
            std::slice::from_raw_parts_mut(slot.tts_isnull, (*slot.tts_tupleDescriptor).natts as usize)
                .fill(true);
            let snapshot = (*(*node).ps.state).es_snapshot;
            let whole = (*node).ss_currentRelation;
            Self { shape, snapshot, columns, needs_place, node, whole, open: HashMap::default(), last: None }
        }
    }

    pub fn partition(&mut self, member: usize) -> &mut Partition {
        self.open.entry(member).or_insert_with(|| unsafe {
            let table = open_partition(&self.shape, member, self.snapshot);
            let slot = pg_sys::table_slot_create(table, null_mut());
            let positions = positions_in((*table).rd_att, (*self.whole).rd_att, &self.columns);
            Partition { table, slot, positions, indexes: Vec::new() }
        })
    }

    /// The part of a partitioned index that a member has.
    pub fn index_of(&mut self, member: usize, whole: Oid) -> Relation {
        let shape = self.shape.clone();
        let snapshot = self.snapshot;
        let partition = self.partition(member);
        if let Some(&(_, part)) = partition.indexes.iter().find(|(opened, _)| *opened == whole) {
            return part;
        }
        // Locking the partition may have brought word of a REINDEX CONCURRENTLY.
        let known = shape.index(whole).filter(|_| shape.is_current());
        let part = match known {
            Some(SharedIndex { parts, .. }) => parts[member],
            None => unsafe { guard(|| index_get_partition(partition.table, whole)) },
        };
        let Some(index) = (unsafe { open_index(part, snapshot) }) else {
            changed_meanwhile(shape.members[member].oid).raise()
        };
        partition.indexes.push((whole, index));
        index
    }

    /// The positions of the members that have been opened.
    pub fn opened(&self) -> impl Iterator<Item = usize> {
        self.open.keys().copied()
    }

    /// Gives the executor the row that is in a member's slot.
    pub fn give_fetched(&mut self, member: usize) {
        if let Some(last) = self.last.replace(member).filter(|&last| last != member) {
            unsafe { pg_sys::ExecClearTuple(self.open[&last].slot) };
        }
        let Partition { table, slot, positions, .. } = &self.open[&member];
        unsafe {
            let fetched = &mut **slot;
            let width = positions.iter().max().map_or(0, |last| last + 1);
            if (fetched.tts_nvalid as usize) < width {
                server!(slot_getsomeattrs_int(*slot, width as i32));
            }
            let value = |&at: &usize| (!*fetched.tts_isnull.add(at)).then(|| *fetched.tts_values.add(at));
            self.give(member, positions.iter().map(value));
            (*(*self.node).ss_ScanTupleSlot).tts_tid = fetched.tts_tid;
            // WHERE CURRENT OF looks for a scan of the partition that it is to change.
            (*self.node).ss_currentRelation = *table;
        }
    }

    /// Gives the executor a row of a member, by the values of the needed columns.
    ///
    /// # Safety
    /// The values have the columns' types, and last until the next row is asked for.
    pub unsafe fn give(&self, member: usize, values: impl Iterator<Item = Option<Datum>>) {
        unsafe {
            let slot = (*self.node).ss_ScanTupleSlot;
            pg_sys::ExecClearTuple(slot);
            for (&column, value) in self.columns.iter().zip(values) {
                *(*slot).tts_isnull.add(column as usize - 1) = value.is_none();
                *(*slot).tts_values.add(column as usize - 1) = value.unwrap_or(Datum::null());
            }
            pg_sys::ExecStoreVirtualTuple(slot);
            (*slot).tts_tableOid = self.shape.members[member].oid;
        }
    }

    /// Where the last row is, in a scan that needs places.
    pub fn place(&self) -> Place {
        let member = self.last.expect("each row is fetched");
        let (block, item) = itemptr::item_pointer_get_both(unsafe { (*self.open[&member].slot).tts_tid });
        Place { member, block, item }
    }

    /// Gives the executor a row that it has had before.
    pub fn give_again(&mut self, Place { member, block, item }: Place) {
        let snapshot = self.snapshot;
        let Partition { table, slot, .. } = *self.partition(member);
        let mut pointer = ItemPointerData::default();
        itemptr::item_pointer_set_all(&mut pointer, block, item);
        if !unsafe { pg_sys::table_tuple_fetch_row_version(table, &mut pointer, snapshot, slot) } {
            changed_meanwhile(self.shape.members[member].oid).raise()
        }
        self.give_fetched(member);
    }

    /// Lets go of the last row.
    pub fn clear(&mut self) {
        unsafe {
            pg_sys::ExecClearTuple((*self.node).ss_ScanTupleSlot);
            if let Some(last) = self.last.take() {
                pg_sys::ExecClearTuple(self.open[&last].slot);
            }
        }
    }

    pub fn close(&mut self) {
        unsafe {
            (*self.node).ss_currentRelation = self.whole;
            for (_, partition) in self.open.drain() {
                pg_sys::ExecDropSingleTupleTableSlot(partition.slot);
                for (_, index) in partition.indexes {
                    pg_sys::RelationClose(index);
                }
                pg_sys::RelationClose(partition.table);
            }
        }
    }
}

/// Locks and opens a partition.
///
/// In READ COMMITTED, PostgreSQL would have locked it before taking the snapshot. So a command that older snapshots cannot see through may
/// have come in between, and then the statement must fail.
///
/// # Safety
/// The caller closes the table, or an abort does.
unsafe fn open_partition(shape: &Shape, member: usize, snapshot: Snapshot) -> Relation {
    let partition = shape.members[member].oid;
    unsafe {
        server!(LockRelationOid(partition, Lock::AccessShare as i32));
        let table = pg_sys::RelationIdGetRelation(partition);
        let is_heap =
            table.as_ref().is_some_and(|table| table.rd_tableam == pg_sys::GetHeapamTableAmRoutine());
        let is_as_it_was = shape.is_current()
            && shape.changed_by[member].is_some_and(|changed_by| is_seen(changed_by, snapshot));
        let is_rewritten =
            || !is_as_it_was && !transaction::keeps_its_snapshot() && is_rewritten_since(table, snapshot);
        if !is_heap || is_rewritten() {
            changed_meanwhile(partition).raise()
        }
        pg_sys::pgstat_init_relation(table);
        table
    }
}

/// Whether a table has got another file since a snapshot, which may lack rows that the snapshot sees. So it is after a
/// TRUNCATE, or an ALTER TABLE that rewrites it. VACUUM FULL and CLUSTER keep the rows' own versions, and are known by
/// a first row that is older than the snapshot.
///
/// # Safety
/// The table is an open heap.
unsafe fn is_rewritten_since(table: Relation, snapshot: Snapshot) -> bool {
    unsafe {
        let oid = (*table).rd_id;
        let Some((class, changed_by)) = class_of(oid) else { return true };
        if is_seen(changed_by, snapshot) {
            return false;
        }
        pg_sys::PushActiveSnapshot(snapshot);
        let old_file = system::CLASS.as_of_caller().one(oid, |entry| entry.oid(c"relfilenode"));
        pg_sys::PopActiveSnapshot();
        if old_file.is_none_or(|old_file| old_file == class.relfilenode) {
            return false;
        }

        let scan = pg_sys::table_beginscan(table, &raw mut pg_sys::SnapshotAnyData, 0, null_mut());
        let first_row = server!(heap_getnext(scan, pg_sys::ScanDirection::ForwardScanDirection));
        let written_by = first_row.as_ref().map(|row| (*row.t_data).t_choice.t_heap.t_xmin);
        pg_sys::heap_endscan(scan);
        written_by.is_none_or(|written_by| !is_seen(written_by, snapshot))
    }
}

/// Locks and opens an index, if it has every row that a snapshot sees.
///
/// # Safety
/// The caller closes the index, or an abort does.
pub(super) unsafe fn open_index(index: Oid, snapshot: Snapshot) -> Option<Relation> {
    unsafe {
        server!(LockRelationOid(index, Lock::AccessShare as i32));
        let relation = pg_sys::RelationIdGetRelation(index);
        let entry = &*relation.as_ref()?.rd_index;
        let is_too_new = || usable_after(index).is_some_and(|made_by| !is_seen(made_by, snapshot));
        if !entry.indisvalid || (entry.indcheckxmin && is_too_new()) {
            pg_sys::RelationClose(relation);
            return None;
        }
        pg_sys::pgstat_init_relation(relation);
        Some(relation)
    }
}

/// Where the columns that have these numbers in a table are in the rows of a partition, which has them by name.
///
/// # Safety
/// Both relations are open.
unsafe fn positions_in(partition: TupleDesc, table: TupleDesc, columns: &[i16]) -> Vec<usize> {
    let [partition, table] =
        [partition, table].map(|columns| unsafe { PgTupleDesc::from_pg_unchecked(columns) });
    let position_of = |&column: &i16| {
        let usual = column as usize - 1;
        let name = table.get(usual).expect("the table has the column").attname.data;
        let has_name = |&at: &usize| partition.get(at).is_some_and(|other| other.attname.data == name);
        std::iter::once(usual)
            .chain(0..partition.len())
            .find(has_name)
            .expect("a partition has its table's columns")
    };
    columns.iter().map(position_of).collect()
}

fn changed_meanwhile(partition: Oid) -> Failure {
    let message =
        format!("could not serialize access due to a concurrent change of {}", relation_name(partition));
    Failure::new(ERRCODE_T_R_SERIALIZATION_FAILURE, message).hint("Retry the transaction.")
}
