//! The record of a batch of rows that is on its way to or from a shard.
//!
//! # The transfer table
//!
//! The table has one row while a batch is on its way, and none otherwise.
//!
//! | Column | Holds |
//! |---|---|
//! | `number` | the time at which the batch was claimed, which tells it from any other |
//! | `stage` | the number of its [`Stage`] |
//! | `from_bin` | the source, which is NULL for rows whose bin is NULL |
//! | `to_bin` | the destination |
//! | `keys` | the keys of its rows, as an array of the type of the leaf table's key |

use std::cell::RefCell;
use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};

use crate::layout::state::tables::StateTable;
use crate::layout::{Layout, Part, Record};
use crate::packing::read::{Keys, SortedKeys};
use crate::pg::{
    self, Field, InternalLock, LockPurpose, Name, Parameter, Row, Snapshot, Sql, Type, Value, Visibility, sql,
};
use crate::table::{Table, not_ready};

/// The columns that make up a [`TransferHeader`].
const HEADER_COLUMNS: [&str; 4] = ["number", "stage", "from_bin", "to_bin"];

pub fn table(key_type: Type) -> StateTable {
    StateTable {
        part: Part::Transfer,
        columns: sql!(
            "number int8 PRIMARY KEY, stage int4, from_bin int4, to_bin int4, keys {key_type}[] NOT NULL",
            key_type
        ),
        comment: "sbp: the batch that is on its way to or from a shard",
        // Compressing a batch's keys at each of its stages would take a tenth of its time.
        uncompressed: Some("keys"),
    }
}

/// A value of the bin column, with `None` for NULL.
pub type NullableBin = Option<i32>;

/// How far a batch has come. Each stage is reached by one commit on the coordinator, and its number is stored.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    /// Writers of the batch's rows take turns with the run, and the destination takes none of its keys.
    Claimed = 0,
    /// Any rows with the batch's keys in the destination are copies.
    Announced = 1,
    /// The destination's rows are still copies, and the user's triggers have heard of them.
    Copied = 2,
    /// The rows in the source are the copies.
    Switched = 3,
    /// The source was local, and lost its rows with the switch.
    Done = 4,
}

impl Stage {
    fn numbered(number: i64) -> Option<Self> {
        let stages = [Self::Claimed, Self::Announced, Self::Copied, Self::Switched, Self::Done];
        stages.into_iter().find(|&stage| stage as i64 == number)
    }
}

/// All of a batch's record but its keys.
#[derive(Clone, Copy, PartialEq)]
pub struct TransferHeader {
    /// A number that differs for each batch.
    pub number: i64,
    pub stage: Stage,
    pub from: NullableBin,
    pub to: i32,
}

impl TransferHeader {
    /// Makes a header from the values of the [`HEADER_COLUMNS`].
    fn from_columns([number, stage, from, to]: [Option<i64>; 4]) -> Option<Self> {
        Some(Self {
            number: number?,
            stage: Stage::numbered(stage?)?,
            from: from.map(|bin| bin as i32),
            to: to? as i32,
        })
    }

    /// The header of the batch that is on its way, if any. This runs no statement.
    pub fn find(record: &Record, visibility: Visibility) -> Option<Self> {
        let table = record.part(Part::Transfer)?;
        let field = |name| Field::find(table, &Name::new(name)).filter(|field| field.of.is_word());
        let mut header = None;
        pg::each_row(table, visibility, |row| {
            header = Self::from_columns(HEADER_COLUMNS.map(|name| row.word(field(name)?)));
        });
        header
    }

    /// The bin that may hold copies of the batch's rows, if any does.
    pub fn stale(self) -> Option<NullableBin> {
        match self.stage {
            Stage::Claimed | Stage::Done => None,
            Stage::Announced | Stage::Copied => Some(Some(self.to)),
            Stage::Switched => Some(self.from),
        }
    }

    /// The source and the destination.
    pub fn ends(self) -> [NullableBin; 2] {
        [self.from, Some(self.to)]
    }
}

/// The record of a batch.
pub struct Transfer {
    pub header: TransferHeader,
    pub keys: SortedKeys,
}

/// The transfer that this session read last, which is kept to save reading and sorting its keys again.
struct LastRead {
    table: Oid,
    key_type: Type,
    transfer: Rc<Transfer>,
}

impl Transfer {
    /// The batch that is on its way, if any: as the calling statement sees it for [`Visibility::Caller`], and else as
    /// of the latest snapshot.
    pub fn find(record: &Record, visibility: Visibility) -> Option<Rc<Self>> {
        thread_local!(static LAST: RefCell<Option<LastRead>> = const { RefCell::new(None) });
        let header = TransferHeader::find(record, visibility)?;
        let table = record.required(Part::Transfer);
        let key_type = key_type(record);

        let remembered = LAST.with_borrow(|last| {
            let last = last.as_ref()?;
            let is_same =
                last.table == table.oid && last.key_type == key_type && last.transfer.header == header;
            is_same.then(|| last.transfer.clone())
        });
        if remembered.is_some() {
            return remembered;
        }

        let snapshot = if let Visibility::Caller = visibility { Snapshot::Caller } else { Snapshot::Latest };
        let transfer = Rc::new(Self::read(record, &table, key_type, snapshot)?);
        LAST.set(Some(LastRead { table: table.oid, key_type, transfer: transfer.clone() }));
        Some(transfer)
    }

    fn read(record: &Record, table: &Table, key_type: Type, snapshot: Snapshot) -> Option<Self> {
        let query = sql!(
            "SELECT key::{key_type}, {header} FROM {table} LEFT JOIN unnest(keys) key ON true",
            key_type,
            header = Sql::join(HEADER_COLUMNS.map(Name::new), ", "),
            table
        );
        let mut header = None;
        let mut keys = Keys::new(key_type);
        record.read(snapshot, query, |row: &mut Row| {
            if header.is_none() {
                header = TransferHeader::from_columns([1, 2, 3, 4].map(|column| row.integer(column)));
            }
            if let Some(key) = row.get(0) {
                keys.push(key);
            }
        });
        Some(Self { header: header?, keys: sorted(&keys) })
    }

    /// The command that records a batch, or its next stage.
    pub fn recording(record: &Record, header: TransferHeader, keys: &Keys) -> Sql {
        sql!(
            "INSERT INTO {table} VALUES ({number}, {stage}, {from}, {to}, {keys})
             ON CONFLICT (number) DO UPDATE SET stage = excluded.stage, keys = excluded.keys",
            table = record.required(Part::Transfer),
            number = Parameter::new(Type::of(pg_sys::INT8OID), Some(Value::Word(header.number))),
            stage = header.stage as i32,
            from = Parameter::integer(header.from),
            to = header.to,
            keys = Parameter::array(key_type(record), keys.iter())
        )
    }

    /// Whether the batch has this key.
    pub fn has(&self, key: Value) -> bool {
        !self.keys.range_of(key).is_empty()
    }

    /// A condition for the rows in one bin that have the batch's keys.
    pub fn rows_in(&self, layout: &Layout, bin: NullableBin) -> Sql {
        sql!("{keys} AND {bin}", keys = layout.id.is_any(self.keys.iter()), bin = layout.in_bins([bin]))
    }
}

/// Sorts keys so that they can be searched.
pub fn sorted(keys: &Keys) -> SortedKeys {
    let (sorted, _order) = keys.sorted();
    sorted
}

/// The type of the leaf table's key. The layout is opened only if that column is not found, to raise the error.
fn key_type(record: &Record) -> Type {
    let key_of = |table| Field::find(table, &Name::new(record.definition.key_column()?));
    match record.part(Part::LeafTable).and_then(key_of) {
        Some(key) => key.of,
        None => record.open().id.of,
    }
}

/// The lock by which a run and the writers of a batch's rows take turns. The run holds it from reading the batch to
/// the switch. A writer shares it until it commits.
pub fn turn(record: &Record) -> InternalLock {
    InternalLock::on(LockPurpose::Transfer, record.anchor)
}

/// The header of the batch that is on its way or was cut off, if there is one.
pub fn unfinished(record: &Record) -> Option<TransferHeader> {
    TransferHeader::find(record, Visibility::Latest)
}

/// Raises an error if a move is unfinished. Call it before `what` would leave the move's copies to pass for rows, or
/// take rows for copies.
pub fn refuse_unfinished(record: &Record, what: &str) {
    if unfinished(record).is_some() {
        let message = format!("cannot {what} while {record} has an unfinished move");
        not_ready(message, "Run sbp_maintain first.").raise()
    }
}

/// A bin as messages show it.
pub fn shown(bin: NullableBin) -> String {
    bin.map_or("null".into(), |bin| bin.to_string())
}
