//! Finds what a unique index has in the way of a row.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, ItemPointerData, Oid};

use super::row_writer::RowWriter;
use crate::pg::runtime::boundary::{guard, server};
use crate::pg::runtime::transaction;
use crate::pg::values::fields::{Fields, Owned};
use crate::pg::values::types::Type;

/// What a unique index has in the way of a row.
pub enum Conflict {
    /// One that another transaction is writing.
    Pending(Writer),
    Row {
        fields: Fields,
        place: [u16; 3],
        is_too_new: bool,
    },
}

pub struct Writer(pg_sys::TransactionId);

impl Writer {
    pub fn wait_out(self) {
        // SAFETY: takes the id of any other transaction.
        unsafe { server!(XactLockTableWait(self.0, null_mut(), null_mut(), pg_sys::XLTW_Oper::XLTW_None)) }
    }
}

impl RowWriter {
    /// What is in the way of a row in a unique index, committed or not. It does not wait.
    pub fn conflict(&mut self, index: Oid, row: &Fields) -> Option<Conflict> {
        let mut dirty = pg_sys::SnapshotData {
            snapshot_type: pg_sys::SnapshotType::SNAPSHOT_DIRTY,
            ..Default::default()
        };
        let (dirty, mut conflict) = (&raw mut dirty, None);
        // SAFETY: as in the server's check_exclusion_or_unique_constraint and ExecCheckTupleVisible.
        self.open(|this, relation| unsafe {
            let nulls_are_equal = (*this.opened(index).1).ii_NullsNotDistinct;
            this.key(index, row).filter(|key| nulls_are_equal || key.iter().all(Option::is_some))?;
            this.find(index, row, dirty, |fields| {
                let writer =
                    [(*dirty).xmin, (*dirty).xmax].into_iter().find(|&id| id != pg_sys::InvalidTransactionId);
                let ItemPointerData { ip_blkid, ip_posid } = (*this.found).tts_tid;
                let is_visible = (*(*relation).rd_tableam).tuple_satisfies_snapshot.expect("the heap has it");
                let snapshot = pg_sys::GetActiveSnapshot();
                let is_too_new = transaction::keeps_its_snapshot()
                    && !pg_sys::TransactionIdIsCurrentTransactionId((*this.header()).t_choice.t_heap.t_xmin)
                    && !guard(|| is_visible(relation, this.found, snapshot));
                let row =
                    Conflict::Row { fields, place: [ip_blkid.bi_hi, ip_blkid.bi_lo, ip_posid], is_too_new };
                conflict = Some(writer.map_or(row, |id| Conflict::Pending(Writer(id))));
                true
            })
        });
        conflict
    }

    /// A number that is the same for rows which are in each other's way in a unique index.
    pub fn hash(&mut self, index: Oid, row: &Fields) -> u32 {
        // SAFETY: each value is of the type that its operator class takes.
        self.open(|this, _| unsafe {
            let (relation, values) = (this.opened(index).0, this.key(index, row).unwrap_or_default());
            let mix = |hash: i64, (at, value): (usize, Option<Datum>)| {
                let of = Type::new(*(*relation).rd_opcintype.add(at), *(*relation).rd_indcollation.add(at));
                let value = value.filter(|_| of.is_scalar()).map(|value| Owned::of_datum(of, value));
                hash.rotate_left(7) ^ value.and_then(|value| of.hash(value.value())).unwrap_or(0)
            };
            values.into_iter().enumerate().fold(0, mix) as u32
        })
    }
}
