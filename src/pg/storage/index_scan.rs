//! A scan of a B-tree by its leading columns.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid, Relation, ScanKeyData, TupleTableSlot};

use crate::pg::runtime::boundary::server;
use crate::pg::values::fields::altered_in_use;

/// How the leading columns of an index are compared with values.
#[derive(Clone, Copy)]
pub enum Comparison {
    Equal = pg_sys::BTEqualStrategyNumber as isize,
    AtLeast = pg_sys::BTGreaterEqualStrategyNumber as isize,
}

/// A scan of a B-tree that is under way. After an error the abort ends it.
pub(super) struct IndexScan {
    scan: pg_sys::IndexScanDesc,
    keys: Vec<ScanKeyData>,
    slot: *mut TupleTableSlot,
}

impl IndexScan {
    /// Begins a scan. For each column that is searched, `types` has the type of the values that it is compared with,
    /// or `Oid::INVALID` for the column's own type.
    ///
    /// # Safety
    /// The index is one of the table, the slot is for the table's rows, and all of them last until [`Self::end`].
    pub unsafe fn begin(
        table: Relation,
        index: Relation,
        snapshot: pg_sys::Snapshot,
        slot: *mut TupleTableSlot,
        types: impl ExactSizeIterator<Item = Oid>,
        comparison: Comparison,
    ) -> Self {
        let mut keys = vec![ScanKeyData::default(); types.len()];
        unsafe {
            let is_usable = (*(*index).rd_rel).relam == pg_sys::BTREE_AM_OID
                && (*(*index).rd_index).indrelid == (*table).rd_id
                && keys.len() <= (*(*index).rd_index).indnkeyatts as usize;
            if !is_usable {
                altered_in_use().raise()
            }
            for (column, (key, value_type)) in keys.iter_mut().zip(types).enumerate() {
                initialize_key(key, index, column, value_type, comparison);
            }

            let scan = begin(table, index, snapshot, keys.len() as i32);
            Self { scan, keys, slot }
        }
    }

    /// The type of value that the operator of each searched column takes.
    pub fn operand_types(&self) -> impl Iterator<Item = Oid> {
        self.keys.iter().map(|key| key.sk_subtype)
    }

    /// Starts the scan over, to look for these values. `None` looks for NULL.
    ///
    /// # Safety
    /// The values have the types that [`Self::begin`] was given, and last until the next call.
    pub unsafe fn rescan(&mut self, values: impl IntoIterator<Item = Option<Datum>>) {
        for (key, value) in self.keys.iter_mut().zip(values) {
            key.sk_argument = value.unwrap_or(Datum::null());
            key.sk_flags =
                if value.is_some() { 0 } else { (pg_sys::SK_ISNULL | pg_sys::SK_SEARCHNULL) as i32 };
        }
        unsafe {
            pg_sys::index_rescan(self.scan, self.keys.as_mut_ptr(), self.keys.len() as i32, null_mut(), 0);
        }
    }

    /// Puts the next row in the slot. Returns false if there is none.
    pub fn advance(&mut self) -> bool {
        // SAFETY: the caller of `begin` promised that the relations and the slot last until the scan ends.
        unsafe {
            server!(index_getnext_slot(self.scan, pg_sys::ScanDirection::ForwardScanDirection, self.slot))
        }
    }

    /// Goes through a scan that has no keys, and says whether a visible row has an entry of this many bytes.
    pub fn finds_entry_of(&mut self, bytes: usize) -> bool {
        // SAFETY: the scan is under way, and a B-tree gives each entry that it is asked for.
        unsafe {
            (*self.scan).xs_want_itup = true;
            self.rescan([]);
            while !server!(index_getnext_tid(self.scan, pg_sys::ScanDirection::ForwardScanDirection))
                .is_null()
            {
                pgrx::check_for_interrupts!();
                let size = usize::from((*(*self.scan).xs_itup).t_info) & pg_sys::INDEX_SIZE_MASK as usize;
                if size == bytes && server!(index_fetch_heap(self.scan, self.slot)) {
                    return true;
                }
            }
        }
        false
    }

    pub fn end(self) {
        // SAFETY: the caller of `begin` promised that the relations and the slot last until the scan ends.
        unsafe { pg_sys::index_endscan(self.scan) }
    }
}

/// Begins the server's scan of an index, for so many keys.
///
/// # Safety
/// The index is one of the table, and both stay open until the scan has ended.
pub(in crate::pg) unsafe fn begin(
    table: Relation,
    index: Relation,
    snapshot: pg_sys::Snapshot,
    keys: i32,
) -> pg_sys::IndexScanDesc {
    #[cfg(not(feature = "pg18"))]
    return unsafe { server!(index_beginscan(table, index, snapshot, keys, 0)) };
    #[cfg(feature = "pg18")]
    return unsafe { server!(index_beginscan(table, index, snapshot, null_mut(), keys, 0)) };
}

/// Sets up the scan key for one column of an index, but for its value. Columns are counted from 0.
///
/// # Safety
/// The index is an open B-tree that has this key column.
unsafe fn initialize_key(
    key: &mut ScanKeyData,
    index: Relation,
    column: usize,
    value_type: Oid,
    comparison: Comparison,
) {
    let strategy = comparison as u16;
    unsafe {
        let family = *(*index).rd_opfamily.add(column);
        let column_type = *(*index).rd_opcintype.add(column);
        let value_type = if value_type == Oid::INVALID { column_type } else { value_type };
        let operator = pg_sys::get_opfamily_member(family, column_type, value_type, strategy as i16);
        if operator == Oid::INVALID {
            altered_in_use().raise()
        }

        let number = column as i16 + 1;
        let collation = *(*index).rd_indcollation.add(column);
        let function = pg_sys::get_opcode(operator);
        pg_sys::ScanKeyEntryInitialize(
            key,
            0,
            number,
            strategy,
            value_type,
            collation,
            function,
            Datum::null(),
        );
    }
}
