//! The rows that have left one partition and not yet reached another.
//!
//! A change of bin reaches the key triggers as a DELETE and then an INSERT by the same command. Deleting the entry
//! would cascade, so at the DELETE it is only noted here, and at the INSERT it is updated. A BEFORE INSERT trigger
//! may discard the row in between, and its entry is then deleted when the statement ends.

use std::cell::{Cell, RefCell};

use pgrx::pg_sys::Oid;

use crate::pg::{Fields, WritingCommand};

/// A row that has left its partition.
struct Leaver {
    table: Oid,
    command: WritingCommand,
    entry: Fields,
    /// Whether another row has left since, which shows that a trigger has discarded this one.
    is_lost: bool,
}

impl Leaver {
    /// Whether this command took the row from a partition of this table.
    fn is_of(&self, table: Oid, command: WritingCommand) -> bool {
        self.table == table && self.command == command
    }

    fn is_under_way(&self, table: Oid, command: WritingCommand) -> bool {
        self.is_of(table, command) && !self.is_lost
    }
}

thread_local! {
    static LEAVERS: RefCell<Vec<Leaver>> = const { RefCell::new(Vec::new()) };
    /// The latest statement to insert new rows, unless that runs within one whose row is between bins.
    static INSERTER: Cell<Option<WritingCommand>> = const { Cell::new(None) };
}

/// Notes that the row with this entry has left its partition.
pub fn leave(table: Oid, command: WritingCommand, entry: Fields) {
    LEAVERS.with_borrow_mut(|leavers| {
        // A command that failed may have left its row here.
        leavers.pop_if(|last| !last.command.is_current());
        if let Some(last) = leavers.last_mut()
            && last.is_under_way(table, command)
        {
            last.is_lost = true;
        }
        leavers.push(Leaver { table, command, entry, is_lost: false });
    });
}

/// Takes the old entry of the row that a command has under way in a table, if it has one.
pub fn arrive(table: Oid, command: WritingCommand) -> Option<Fields> {
    LEAVERS.with_borrow_mut(|leavers| {
        let position = leavers.iter().rposition(|leaver| leaver.is_under_way(table, command))?;
        Some(leavers.remove(position).entry)
    })
}

/// Takes the entries of the rows that a finished command took from their partitions and put in no other.
pub fn take_lost(table: Oid, command: WritingCommand) -> Vec<Fields> {
    LEAVERS.with_borrow_mut(|leavers| {
        leavers.extract_if(.., |leaver| leaver.is_of(table, command)).map(|leaver| leaver.entry).collect()
    })
}

/// Notes that the running statement inserts new rows. It may move others too.
pub fn note_inserter() {
    let inserter_has_leaver = LEAVERS.with_borrow(|leavers| {
        leavers.iter().any(|leaver| leaver.command.is_current() && is_inserter(leaver.command))
    });
    if !inserter_has_leaver {
        INSERTER.set(Some(WritingCommand::of_caller()));
    }
}

/// Whether a command inserts new rows, so that a row which it inserts need not be one that has left a partition.
pub fn is_inserter(command: WritingCommand) -> bool {
    INSERTER.get() == Some(command)
}

/// Whether a statement that is under way has taken a row from a partition of a table, and has put it in no other.
pub fn any_from(table: Oid) -> bool {
    LEAVERS.with_borrow(|leavers| {
        leavers.iter().any(|leaver| leaver.table == table && leaver.command.is_current())
    })
}
