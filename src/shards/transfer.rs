//! The record of a batch of rows that is on its way to or from a shard.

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

/// Each is reached by one commit on the coordinator.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    /// Writers of its rows take turns with the run, and the destination takes none of its keys.
    Claimed,
    /// Any rows with its keys in the destination are copies.
    Announced,
    /// The same, and the user's triggers have heard of them.
    Copied,
    /// Those in the source are the copies.
    Switched,
    /// The source was local, and lost its rows with the switch.
    Done,
}

/// All of the record but its keys.
#[derive(Clone, Copy, PartialEq)]
pub struct TransferHeader {
    /// It differs for each batch.
    pub number: i64,
    pub stage: Stage,
    pub from: Option<i32>,
    pub to: i32,
}

pub struct Transfer {
    pub header: TransferHeader,
    pub keys: SortedKeys,
}

const HEADER: [&str; 4] = ["number", "stage", "from_bin", "to_bin"];

pub fn table(keys: Type) -> StateTable {
    let columns =
        sql!("number int8 PRIMARY KEY, stage int4, from_bin int4, to_bin int4, keys {keys}[] NOT NULL", keys);
    // Compressing a batch's keys at each of its stages would take a tenth of its time.
    StateTable {
        part: Part::Transfer,
        columns,
        comment: "sbp: the batch that is on its way to or from a shard",
        uncompressed: Some("keys"),
    }
}

pub fn shown(bin: Option<i32>) -> String {
    bin.map_or("null".into(), |bin| bin.to_string())
}

/// A run holds it from reading a batch to the switch. Those who write the batch's rows share it until they commit.
pub fn turn(record: &Record) -> InternalLock {
    InternalLock::on(LockPurpose::Transfer, record.anchor)
}

impl TransferHeader {
    fn new([number, stage, from, to]: [Option<i64>; 4]) -> Option<Self> {
        let stages = [Stage::Claimed, Stage::Announced, Stage::Copied, Stage::Switched, Stage::Done];
        let stage = *stages.get(usize::try_from(stage?).ok()?)?;
        Some(Self { number: number?, stage, from: from.map(|bin| bin as i32), to: to? as i32 })
    }

    /// It runs no statement.
    pub fn find(record: &Record, visibility: Visibility) -> Option<Self> {
        let (table, mut header) = (record.part(Part::Transfer)?, None);
        pg::each_row(table, visibility, |found| {
            let field = |name| Field::find(table, &Name::new(name)).filter(|it| it.of.is_word());
            header = Self::new(HEADER.map(|name| found.word(field(name)?)));
        });
        header
    }

    /// The bin that may have copies of its rows, if any.
    pub fn stale(self) -> Option<Option<i32>> {
        match self.stage {
            Stage::Claimed | Stage::Done => None,
            Stage::Announced | Stage::Copied => Some(Some(self.to)),
            Stage::Switched => Some(self.from),
        }
    }

    pub fn ends(self) -> [Option<i32>; 2] {
        [self.from, Some(self.to)]
    }
}

impl Transfer {
    /// As of the calling statement, or else of now.
    pub fn find(record: &Record, visibility: Visibility) -> Option<Rc<Self>> {
        thread_local!(static LAST: RefCell<Option<(Oid, Type, Rc<Transfer>)>> = const { RefCell::new(None) });
        let header = TransferHeader::find(record, visibility)?;
        let (table, of) = (record.required(Part::Transfer), record.key_type());
        let is_it = |it: &(Oid, Type, Rc<Self>)| it.0 == table.oid && it.1 == of && it.2.header == header;
        if let Some(last) = LAST.with_borrow(|last| last.clone().filter(is_it)) {
            return Some(last.2);
        }
        let view = if let Visibility::Caller = visibility { Snapshot::Caller } else { Snapshot::Latest };
        let transfer = Rc::new(Self::read(record, &table, of, view)?);
        LAST.set(Some((table.oid, of, transfer.clone())));
        Some(transfer)
    }

    fn read(record: &Record, table: &Table, of: Type, view: Snapshot) -> Option<Self> {
        let (mut header, mut keys) = (None, Keys::new(of));
        let query = sql!(
            "SELECT key::{of}, {columns} FROM {table} LEFT JOIN unnest(keys) key ON true",
            of,
            columns = Sql::join(HEADER.map(Name::new), ", "),
            table
        );
        record.read(view, query, |row: &mut Row| {
            header = header.or_else(|| TransferHeader::new([1, 2, 3, 4].map(|column| row.integer(column))));
            row.get(0).into_iter().for_each(|key| keys.push(key));
        });
        Some(Self { header: header?, keys: keys.sorted().0 })
    }

    /// The command that records one, or its next stage.
    pub fn recording(record: &Record, header: TransferHeader, keys: &Keys) -> Sql {
        sql!(
            "INSERT INTO {table} VALUES ({number}, {stage}, {from}, {to}, {keys})
             ON CONFLICT (number) DO UPDATE SET stage = excluded.stage, keys = excluded.keys",
            table = record.required(Part::Transfer),
            number = Parameter::new(Type::of(pg_sys::INT8OID), Some(Value::Word(header.number))),
            stage = header.stage as i32,
            from = Parameter::integer(header.from),
            to = header.to,
            keys = Parameter::array(record.key_type(), keys.iter())
        )
    }

    pub fn has(&self, key: Value) -> bool {
        !self.keys.range_of(key).is_empty()
    }

    /// A condition for the rows with its keys in one bin.
    pub fn rows_in(&self, layout: &Layout, bin: Option<i32>) -> Sql {
        sql!("{keys} AND {bin}", keys = layout.id.is_any(self.keys.iter()), bin = layout.in_bins([bin]))
    }
}

impl Record {
    fn key_type(&self) -> Type {
        let field = |table| Field::find(table, &Name::new(self.definition.key_column()?));
        self.part(Part::LeafTable).and_then(field).map_or_else(|| self.open().id.of, |it| it.of)
    }
}

pub fn unfinished(record: &Record) -> Option<TransferHeader> {
    TransferHeader::find(record, Visibility::Latest)
}

/// For what would leave the copies of an unfinished move to pass for rows, or take rows for them.
pub fn refuse_unfinished(record: &Record, what: &str) {
    if unfinished(record).is_some() {
        not_ready(format!("cannot {what} while {record} has an unfinished move"), "Run sbp_maintain first.")
            .raise()
    }
}
