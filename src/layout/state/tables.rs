//! Makes, links, reads and writes the tables of a layout's state.

use std::ffi::CStr;

use pgrx::PgSqlErrorCode::ERRCODE_UNDEFINED_TABLE;

use crate::layout::record::{Part, Record};
use crate::pg::{self, Fire, Lock, Name, PLAIN, Row, Snapshot, Sql, sql};
use crate::table::marks::mark;
use crate::table::{Table, own_tables, problem};

/// The planner's settings for statements on the state. Its tables may be empty when a statement is planned, and never
/// have many rows to give.
const BY_INDEX: &[(&CStr, &str)] = &[(c"jit", "off"), (c"enable_seqscan", "off")];

/// What it takes to make one of the tables of a layout's state.
pub struct StateTable {
    pub part: Part,
    pub columns: Sql,
    pub comment: &'static str,
    /// A column that is not to be compressed.
    pub uncompressed: Option<&'static str>,
}

impl Record {
    /// Makes one of the tables of the state if it is missing, and returns the record that has it. A layout that has
    /// lost its leaf table stays as it is.
    pub fn with_table(self, StateTable { part, columns, comment, uncompressed }: StateTable) -> Self {
        if self.part(part).is_some() {
            return self;
        }
        let Some(leaf_table) = self.part(Part::LeafTable) else { return self };

        let table = own_tables::make(&Table::get(leaf_table), part.name(), columns, comment);
        if let Some(column) = uncompressed.map(Name::new) {
            pg::with_borrowed_rights(|| table.alter(sql!("ALTER {column} SET STORAGE EXTERNAL", column)));
        }
        self.link(part, &table);
        self.reread()
    }

    /// Makes `table` this part of the layout, in place of any other.
    pub fn link(&self, part: Part, table: &Table) {
        self.unlink(part);
        mark(&Table::get(self.anchor), part.name(), Some(table), None, "names a table of the layout");
    }

    /// Drops the trigger that names a part, and leaves the part's table.
    pub fn unlink(&self, part: Part) {
        let anchor = Table::locked(self.anchor, Lock::ShareUpdateExclusive);
        for trigger in anchor.triggers() {
            if trigger.name.text == part.name() {
                anchor.drop_trigger(&trigger);
            }
        }
    }

    /// Stores the record's definition, without waiting for any reader of the anchor.
    pub fn save(&self) {
        pg::copy::set_argument(self.trigger, &self.definition.to_json());
        pg::cache::announce_change(self.anchor);
    }

    /// Drops the tables of the state, and with them the layout.
    pub fn remove(&self) {
        let tables = self.state_tables().into_iter().map(|table| Table::locked(table, Lock::AccessExclusive));
        let tables = Sql::join(tables, ", ");
        self.owner.run(PLAIN, || sql!("DROP TABLE {tables}", tables).run());
    }

    /// The table of a part, locked for reading, if the layout has it.
    pub fn state(&self, part: Part) -> Option<Table> {
        self.part(part).map(|table| Table::locked(table, Lock::AccessShare))
    }

    /// The table of a part that a run makes before it needs it. It raises an error if that is gone.
    pub fn required(&self, part: Part) -> Table {
        self.state(part).unwrap_or_else(|| {
            let message = format!("{self} has lost its table of {}", part.name());
            problem(ERRCODE_UNDEFINED_TABLE, message, "Call sbp_maintain again, or drop the layout.").raise()
        })
    }

    /// Runs a command on the state as the owner, and returns how many rows it wrote.
    pub fn write(&self, command: Sql) -> u64 {
        let run = || command.under(Snapshot::Latest).firing(Fire::Always).planned_with(BY_INDEX).run();
        self.owner.run(PLAIN, run)
    }

    /// Runs a statement on the state as the owner, and reads each row that it returns.
    pub fn read<T>(&self, snapshot: Snapshot, query: Sql, read: impl FnMut(&mut Row) -> T) -> Vec<T> {
        let statement = query.under(snapshot).firing(Fire::Always).planned_with(BY_INDEX);
        let plain_search_path = &PLAIN[..1];
        self.owner.run(plain_search_path, || statement.rows(read))
    }
}
