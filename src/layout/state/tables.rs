//! Makes, links, reads and writes the tables of a layout's state.

use pgrx::PgSqlErrorCode::*;

use crate::layout::definition::Definition;
use crate::layout::record::{Part, Record};
use crate::pg::{self, Fire, Lock, Name, PLAIN, Row, Snapshot, Sql, sql};
use crate::table::marks::mark;
use crate::table::own_tables::make;
use crate::table::{Table, problem};

/// The state's tables may be empty when a statement is planned, and never have many rows to give.
const BY_INDEX: &[(&std::ffi::CStr, &str)] = &[(c"jit", "off"), (c"enable_seqscan", "off")];

/// What it takes to make one of the tables of a layout's state.
pub struct StateTable {
    pub part: Part,
    pub columns: Sql,
    pub comment: &'static str,
    /// A column that is not to be compressed.
    pub uncompressed: Option<&'static str>,
}

impl Record {
    /// The record with one of the tables of its state, which is made if it is missing.
    pub fn with(self, StateTable { part, columns, comment, uncompressed }: StateTable) -> Self {
        let Some(beside) = self.part(Part::LeafTable).filter(|_| self.part(part).is_none()) else {
            return self;
        };
        let table = make(&Table::get(beside), part.name(), columns, comment);
        if let Some(column) = uncompressed.map(Name::new) {
            pg::with_borrowed_rights(|| table.alter(sql!("ALTER {column} SET STORAGE EXTERNAL", column)));
        }
        self.link(part, &table);
        self.again()
    }

    /// Makes `table` this part, in place of any other.
    pub fn link(&self, part: Part, table: &Table) {
        self.unlink(part);
        mark(&Table::get(self.anchor), part.name(), Some(table), None, "names a table of the layout");
    }

    pub fn unlink(&self, part: Part) {
        let anchor = Table::locked(self.anchor, Lock::ShareUpdateExclusive);
        for old in anchor.triggers().iter().filter(|trigger| trigger.name.text == part.name()) {
            anchor.drop_trigger(old);
        }
    }

    /// Stores its definition. It waits for no reader of the anchor.
    pub fn save(&self) {
        pg::copy::set_argument(self.trigger, &json(&self.definition));
        pg::cache::announce_change(self.anchor);
    }

    pub fn remove(&self) {
        let tables = self.state_tables().into_iter().map(|table| Table::locked(table, Lock::AccessExclusive));
        let tables = Sql::join(tables, ", ");
        self.owner.run(PLAIN, || sql!("DROP TABLE {tables}", tables).run());
    }

    pub fn state(&self, part: Part) -> Option<Table> {
        self.part(part).map(|table| Table::locked(table, Lock::AccessShare))
    }

    /// One that a run makes before it needs it.
    pub fn required(&self, part: Part) -> Table {
        self.state(part).unwrap_or_else(|| {
            let message = format!("{self} has lost its table of {}", part.name());
            problem(ERRCODE_UNDEFINED_TABLE, message, "Call sbp_maintain again, or drop the layout.").raise()
        })
    }

    pub fn write(&self, command: Sql) -> u64 {
        self.owner
            .run(PLAIN, || command.under(Snapshot::Latest).firing(Fire::Always).planned_with(BY_INDEX).run())
    }

    pub fn read<T>(&self, view: Snapshot, query: Sql, read: impl FnMut(&mut Row) -> T) -> Vec<T> {
        let statement = query.under(view).firing(Fire::Always).planned_with(BY_INDEX);
        self.owner.run(&PLAIN[..1], || statement.rows(read))
    }
}

pub fn json(definition: &Definition) -> String {
    serde_json::to_string(definition).expect("a definition is JSON")
}
