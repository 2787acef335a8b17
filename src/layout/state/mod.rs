//! The tables in which a layout keeps its state. They are its owner's, and are dumped like any others.
//!
//! They are read and written as the owner, and a guard refuses the writes of every role that could not alter them.
//! Each is made with borrowed rights and handed over, because the owner of a plain table may have no right to create
//! in its schema, or to name the tree in a trigger.

pub mod bins;
pub mod route_index;
pub mod routes;
pub mod runs;

use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::Oid;

use super::access::Access;
use super::catalog::PLAIN;
use super::record::DEFINITION;
use super::shards::{transfer, versions};
use super::{Definition, Part, Record, Table, problem};
use crate::pg::grants::Grants;
use crate::pg::{self, Fire, Literal, Lock, Name, Role, Row, Snapshot, Sql, Type, objects, sql, system};

/// The trigger on each of them.
pub const GUARD: &str = "guard";
/// The state's tables may be empty when a statement is planned, and never have many rows to give.
const BY_INDEX: &[(&std::ffi::CStr, &str)] = &[(c"jit", "off"), (c"enable_seqscan", "off")];

pub fn make(beside: &Table, ending: &str, columns: Sql, comment: &str) -> Table {
    let stem = Name::new(&format!("_sbp_{}", beside.name));
    let table = pg::with_borrowed_rights(|| {
        let create = |name| sql!("CREATE TABLE {name} ({columns})", name, columns);
        let table = beside.make_beside(&stem, &format!("_{ending}"), create);
        Grants::default().store(table.oid, table.owner);
        let events = sql!("BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON {table}", table);
        let guard = sql!("{events} EXECUTE FUNCTION sbp_internal.guard_state()", events);
        table.add_trigger(
            sql!("TRIGGER"),
            &Name::new(GUARD),
            guard,
            "only the owner may change a layout's state",
        );
        table
    });
    table.keep_on(&table.triggers());
    pg::edit::set_owner(table.oid, beside.owner);
    let table = Table::get(table.oid);
    table.object().set_comment(Some(&Name::new(comment)));
    tie_to_extension(table.object());
    Access::locked(beside).give_to_state(&table);
    table
}

/// Has DROP EXTENSION drop it.
pub fn tie_to_extension(object: pg::Object) {
    object.drop_with(pg::Object::new(
        system::EXTENSION,
        objects::find_extension(c"sbp").expect("its function is running"),
    ));
}

pub fn mark(anchor: &Table, name: &str, from: Option<&Table>, argument: Option<Literal>, comment: &str) {
    let definition = sql!(
        "AFTER INSERT ON {anchor} {from} FOR EACH ROW WHEN (false) EXECUTE FUNCTION sbp_internal.mark({argument})",
        anchor,
        from = from.map(|table| sql!("FROM {table}", table)),
        argument
    );
    pg::with_borrowed_rights(|| {
        anchor.add_trigger(sql!("CONSTRAINT TRIGGER"), &Name::new(name), definition, comment)
    });
}

/// For the trigger on each of these tables.
pub fn guard(table: Oid) {
    let table = Table::get(table);
    if !Role::current().inherits(table.owner) {
        let hint = "It holds the state of a layout, which only its owner can change.";
        problem(ERRCODE_INSUFFICIENT_PRIVILEGE, format!("permission denied for table {}", table.name), hint)
            .raise()
    }
}

impl Record {
    pub fn create(definition: &Definition, table: &Table, tree: Option<&Table>) -> Self {
        let anchor = make(
            table,
            "bins",
            bins::columns(),
            "sbp: a layout, and the settings and last known weight of each bin",
        );
        mark(&anchor, DEFINITION, None, Some(Literal::new(&json(definition))), "the layout's definition");
        let record = Self::find(|record| record.anchor == anchor.oid).expect("it was just made");
        record.link(Part::LeafTable, table);
        tree.filter(|_| definition.two_tables).inspect(|tree| record.link(Part::Tree, tree));
        record.again().with(Part::Runs, None)
    }

    /// With a table of its state, which is made if it is missing. Those of shards need the type of the keys.
    pub fn with(self, part: Part, keys: Option<Type>) -> Self {
        let Some(beside) = self.part(Part::LeafTable).filter(|_| self.part(part).is_none()) else {
            return self;
        };
        let (columns, comment) = match part {
            Part::Runs => (runs::columns(), "sbp: the latest runs of a layout"),
            Part::Routes => (
                routes::columns(),
                "sbp: the bins that may hold rows directly under a node, by the node's hash",
            ),
            Part::Transfer => {
                (transfer::columns(keys), "sbp: the batch that is on its way to or from a shard")
            }
            Part::Versions => {
                (versions::columns(), "sbp: the versions of each remote table that go with this coordinator")
            }
            Part::Changes => {
                (sql!("key {keys}", keys), "sbp: the rows that have changed while their bin is being copied")
            }
            Part::Spares => (
                sql!(
                    "server name, schema_name name, table_name name, origin oid, PRIMARY KEY (server, \
                     schema_name, table_name)"
                ),
                "sbp: remote tables that may exist but hold no bin, and are to be dropped",
            ),
            Part::LeafTable | Part::Tree | Part::Aside => unreachable!("these hold no state"),
        };
        let table = make(&Table::get(beside), part.name(), columns, comment);
        // Compressing a batch's keys at each of its stages would take a tenth of its time.
        if part == Part::Transfer {
            pg::with_borrowed_rights(|| table.alter(sql!("ALTER keys SET STORAGE EXTERNAL")));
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

fn json(definition: &Definition) -> String {
    serde_json::to_string(definition).expect("a definition is JSON")
}
