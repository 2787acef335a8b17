//! Finds layouts in the system catalogs.
//!
//! # The anchor and its triggers
//!
//! A layout's *anchor* is its table of bins. Constraint triggers on the anchor, which never fire, carry the rest:
//!
//! | Trigger | Carries |
//! |---|---|
//! | `definition` | the [`Definition`], as JSON in its only argument |
//! | one for each [`Part`], called [`Part::name`] | the part's table, in its FROM clause |
//!
//! So PostgreSQL itself follows renames and drops, and a schema-only dump has all of it.
//!
//! A trigger counts only if it is marked DEPENDS ON EXTENSION, which takes the owner of its table. Anyone can
//! make such a table, so a part other than the tree counts only if it has the same owner as the anchor. One with
//! another owner is *estranged*.

use std::rc::Rc;

use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::{self, Oid};

use super::definition::Definition;
use crate::pg::cache::Cache;
use crate::pg::{self, Failure, InternalLock, LockPurpose, Role, objects};
use crate::table::access::follow::Companions;
use crate::table::catalog::relation::PARTITIONED_TABLE;
use crate::table::marks::{Mark, all_marks};
use crate::table::ownership::{require_role, with_temporary_last};
use crate::table::registry::table_registry;
use crate::table::{Table, parent_of, problem};

/// The name of the trigger that carries the definition.
pub const DEFINITION: &str = "definition";

/// One of the tables that a layout's anchor names.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part {
    LeafTable,
    Tree,
    /// The latest runs.
    Runs,
    /// The bins that may hold rows under each node.
    Routes,
    /// The batch that is on its way to or from a shard.
    Transfer,
    /// The versions of the remote tables.
    Versions,
    /// The rows that have changed while their bin is being copied.
    Changes,
    /// The remote tables that are to be dropped.
    Spares,
    /// A local table that a bin is being copied to.
    Aside,
}

impl Part {
    /// The parts that hold a layout's state, beside the anchor.
    pub const STATE: [Self; 6] =
        [Self::Runs, Self::Routes, Self::Transfer, Self::Versions, Self::Changes, Self::Spares];

    /// The name of the part's trigger, which is also the ending of the name of a table of state.
    pub fn name(self) -> &'static str {
        match self {
            Self::LeafTable => "leaf_table",
            Self::Tree => "tree",
            Self::Runs => "runs",
            Self::Routes => "routes",
            Self::Transfer => "transfer",
            Self::Versions => "versions",
            Self::Changes => "changes",
            Self::Spares => "spares",
            Self::Aside => "aside",
        }
    }
}

/// What the catalogs say of a layout. Its tables and columns may be gone.
#[derive(Clone)]
pub struct Record {
    pub definition: Definition,
    /// The owner of the anchor.
    pub owner: Role,
    pub anchor: Oid,
    /// The trigger that carries the definition.
    pub(super) trigger: Oid,
    parts: Vec<LinkedTable>,
}

/// The table that a trigger on the anchor names as a part.
#[derive(Clone)]
struct LinkedTable {
    part: Part,
    table: Oid,
    /// Whether the table does not count, because it has another owner.
    is_estranged: bool,
}

/// The layouts of this database.
#[derive(Default)]
pub struct Registry {
    pub records: Vec<Record>,
    /// The OID of `sbp_subtree`.
    pub subtree_function: Oid,
}

/// The layouts of this database, from the session's cache.
pub fn registry() -> Rc<Registry> {
    thread_local!(static CACHE: Cache<Registry> = Cache::default());
    let read = || Some(objects::find_extension(c"sbp").map_or_else(Registry::default, read_registry));
    CACHE.with(|cache| cache.get(Oid::INVALID, read)).unwrap_or_default()
}

fn read_registry(extension: Oid) -> Registry {
    let marks = all_marks();
    let definitions = marks.iter().filter(|mark| mark.name.text == DEFINITION);
    let arguments = [pg_sys::ANYELEMENTOID, pg_sys::ANYCOMPATIBLEOID];
    Registry {
        records: definitions.filter_map(|definition| read_record(definition, &marks)).collect(),
        subtree_function: objects::function_of(extension, c"sbp_subtree", &arguments),
    }
}

fn read_record(definition: &Mark, marks: &[Mark]) -> Option<Record> {
    let anchor = definition.table;
    let owner = Table::find(anchor)?.owner;
    let find_part = |part: Part| {
        let link = marks.iter().find(|link| link.table == anchor && link.name.text == part.name())?;
        let table = Table::find(link.from)?;
        Some(LinkedTable { part, table: table.oid, is_estranged: part != Part::Tree && table.owner != owner })
    };
    let parts = [Part::LeafTable, Part::Tree, Part::Aside].into_iter().chain(Part::STATE);
    Some(Record {
        definition: serde_json::from_str(&definition.arguments.first()?.text).ok()?,
        owner,
        anchor,
        trigger: definition.oid,
        parts: parts.filter_map(find_part).collect(),
    })
}

impl Record {
    /// The first layout that is `wanted`.
    pub fn find(wanted: impl Fn(&Self) -> bool) -> Option<Self> {
        registry().records.iter().find(|record| wanted(record)).cloned()
    }

    /// The layout that has this leaf table.
    pub fn on_table(table: Oid) -> Option<Self> {
        Self::find(|record| record.part(Part::LeafTable) == Some(table))
    }

    /// The layout whose leaf table has this partition.
    pub fn above(partition: Oid) -> Option<Self> {
        Self::on_table(parent_of(partition)?)
    }

    /// The layouts that the caller may see and change, sorted by name.
    pub fn of_caller() -> Vec<Self> {
        let mut records: Vec<_> =
            registry().records.iter().filter(|record| record.is_callers()).cloned().collect();
        records.sort_by(|a, b| a.definition.name.cmp(&b.definition.name));
        records
    }

    /// The layout of this name among those that the caller may change. It raises an error unless there is just one.
    pub fn named(name: Option<&str>) -> Self {
        Self::named_among(name, Self::is_callers)
    }

    /// The layout of this name among some candidates. It raises an error unless there is just one.
    ///
    /// A restore can bring in a second layout of one name, and any role can make one by hand. So only a layout that
    /// the caller itself owns wins over a namesake.
    pub fn named_among(name: Option<&str>, is_candidate: impl Fn(&Self) -> bool) -> Self {
        let registry = registry();
        let has_name = |record: &Self| Some(record.definition.name.as_str()) == name;
        let mut found: Vec<_> =
            registry.records.iter().filter(|record| has_name(record) && is_candidate(record)).collect();
        if found.iter().any(|record| record.owner == Role::current()) {
            found.retain(|record| record.owner == Role::current());
        }
        match found[..] {
            [] => no_such_layout(name).raise(),
            [only] => only.clone(),
            [first, ..] => first.namesake().expect("there are two").raise(),
        }
    }

    /// The error to raise if another layout has this one's name.
    pub fn namesake(&self) -> Option<Failure> {
        let other =
            Self::find(|other| other.definition.name == self.definition.name && other.anchor != self.anchor)?;
        let message = format!(
            "there is more than one {self}, in {} and in {}",
            pg::relation_name(self.anchor),
            pg::relation_name(other.anchor)
        );
        let hint = "Have the owner of one call sbp_drop_layout, or drop that table.";
        Some(problem(ERRCODE_AMBIGUOUS_ALIAS, message, hint))
    }

    /// Reads the record afresh, or raises an error if the layout has been dropped.
    pub fn reread(&self) -> Self {
        let found = Self::find(|record| record.anchor == self.anchor);
        found.unwrap_or_else(|| no_such_layout(Some(&self.definition.name)).raise())
    }

    fn is_callers(&self) -> bool {
        Role::current().inherits(self.owner)
    }

    /// The table of a part, unless it is missing or estranged. In a layout of one table, the tree is the leaf table.
    pub fn part(&self, part: Part) -> Option<Oid> {
        let part = if part == Part::Tree && !self.definition.two_tables { Part::LeafTable } else { part };
        let linked = self.parts.iter().find(|linked| linked.part == part && !linked.is_estranged)?;
        Some(linked.table)
    }

    /// The tables of the parts that do not count, because they have another owner.
    pub fn estranged(&self) -> impl Iterator<Item = Oid> {
        self.parts.iter().filter(|linked| linked.is_estranged).map(|linked| linked.table)
    }

    /// The anchor and the other tables of the layout's state.
    pub fn state_tables(&self) -> Vec<Oid> {
        Part::STATE.into_iter().filter_map(|part| self.part(part)).chain([self.anchor]).collect()
    }

    /// Runs `work` as the owner, on the layout's search path. The caller must be able to SET ROLE to the owner.
    pub fn as_owner<T>(&self, work: impl FnOnce() -> T) -> T {
        require_role(self.owner);
        self.owner.run(&[(c"search_path", &self.search_path()), (c"default_tablespace", "")], work)
    }

    /// The search path of the layout's creator, with the temporary schema last.
    pub fn search_path(&self) -> String {
        with_temporary_last(&self.definition.search_path)
    }

    /// The lock that a run holds from start to end.
    pub fn run_lock(&self) -> InternalLock {
        InternalLock::on(LockPurpose::Run, self.anchor)
    }

    /// The lock that a change of the layout holds until it commits, and that a run waits for.
    pub fn change_lock(&self) -> InternalLock {
        InternalLock::on(LockPurpose::Change, self.anchor)
    }

    /// Locks the layout for a change, and reads its record afresh. It raises an error if a run is under way.
    pub fn locked_for_change(&self) -> Self {
        self.change_lock().take();
        if self.run_lock().is_held() {
            let message = format!("{self} is being maintained");
            problem(ERRCODE_OBJECT_IN_USE, message, "Wait for the run to end, or cancel it.").raise()
        }
        self.reread()
    }
}

impl std::fmt::Display for Record {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "layout \"{}\"", self.definition.name)
    }
}

/// The error for a layout that is missing. One that is another role's gets the same error.
fn no_such_layout(name: Option<&str>) -> Failure {
    let message = format!("layout \"{}\" does not exist", name.unwrap_or_default());
    problem(ERRCODE_UNDEFINED_OBJECT, message, "The view sbp_layout_status lists the layouts on your tables.")
}

/// The leaf table of each layout, with the tables of the layout's state.
pub fn companions() -> Vec<Companions> {
    let of_record = |record: &Record| {
        Some(Companions { of: record.part(Part::LeafTable)?, tables: record.state_tables() })
    };
    registry().records.iter().filter_map(of_record).collect()
}

/// Whether this database has any layout.
pub fn exist() -> bool {
    !registry().records.is_empty()
}

/// Whether any layout of this database has been readied for shards.
pub fn have_shards() -> bool {
    registry().records.iter().any(|record| record.part(Part::Transfer).is_some())
}

/// Whether a table is that of a layout's routes.
pub fn has_routes_in(table: Oid) -> bool {
    registry().records.iter().any(|record| record.part(Part::Routes) == Some(table))
}

/// Whether a table is one that sbp has converted, or a partitioned one that has or had a layout.
pub fn is_in_bins(table: Oid) -> bool {
    let tables = table_registry();
    if tables.followed.contains(&table) || tables.directory_of(table).is_some() {
        return true;
    }
    let has_layout = registry().records.iter().any(|record| record.part(Part::LeafTable) == Some(table));
    has_layout && objects::kind_of(table) == PARTITIONED_TABLE
}

/// The OID of `sbp_subtree`.
pub fn subtree_function() -> Oid {
    registry().subtree_function
}
