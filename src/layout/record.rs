//! Finds layouts in the system catalogs.
//!
//! A layout's *anchor* is its table of bins. Constraint triggers on that, which never fire, carry the rest:
//! one has the definition as its argument, and each of the others names a [`Part`] in its FROM clause. So
//! PostgreSQL itself follows renames and drops, and a schema-only dump has all of it.
//!
//! A trigger counts only if it is marked DEPENDS ON EXTENSION, which takes the owner of its table. Anyone can
//! make such a table, so a part other than the tree counts only if it has the same owner.

use std::rc::Rc;

use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::{self, Oid};

use super::definition::Definition;
use crate::pg::cache::Cache;
use crate::pg::{Failure, InternalLock, LockPurpose, Role, objects};
use crate::table::access::follow::Companions;
use crate::table::marks::{Mark, all_marks};
use crate::table::ownership::{require_role, with_temporary_last};
use crate::table::{Table, parent_of, problem, registry};

pub const DEFINITION: &str = "definition";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part {
    LeafTable,
    Tree,
    Runs,
    Routes,
    Transfer,
    Versions,
    Changes,
    Spares,
    /// A local table that a bin is being copied to.
    Aside,
}

impl Part {
    pub const STATE: [Self; 6] =
        [Self::Runs, Self::Routes, Self::Transfer, Self::Versions, Self::Changes, Self::Spares];

    /// That of its trigger, and the ending of its table's.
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

#[derive(Clone)]
pub struct Record {
    pub definition: Definition,
    pub owner: Role,
    pub anchor: Oid,
    /// The trigger that has the definition.
    pub(super) trigger: Oid,
    /// Each with its table, and whether it counts.
    parts: Vec<(Part, Oid, bool)>,
}

/// The layouts of this database.
#[derive(Default)]
pub struct Registry {
    pub records: Vec<Record>,
    /// The OID of `sbp_subtree`.
    pub subtree_function: Oid,
}

pub fn registry() -> Rc<Registry> {
    thread_local!(static CACHE: Cache<Registry> = Cache::default());
    let read = || Some(objects::find_extension(c"sbp").map_or_else(Registry::default, read));
    CACHE.with(|cache| cache.get(Oid::INVALID, read)).unwrap_or_default()
}

fn read(extension: Oid) -> Registry {
    let marks = all_marks();
    let definitions = marks.iter().filter(|mark| mark.name.text == DEFINITION);
    let arguments = [pg_sys::ANYELEMENTOID, pg_sys::ANYCOMPATIBLEOID];
    Registry {
        records: definitions.filter_map(|definition| read_record(definition, &marks)).collect(),
        subtree_function: objects::function_of(extension, c"sbp_subtree", &arguments),
    }
}

fn read_record(definition: &Mark, marks: &[Mark]) -> Option<Record> {
    let owner = Table::find(definition.table)?.owner;
    let find_part = |part: Part| {
        let link =
            marks.iter().find(|link| link.table == definition.table && link.name.text == part.name())?;
        let table = Table::find(link.from)?;
        Some((part, table.oid, part == Part::Tree || table.owner == owner))
    };
    let parts = [Part::LeafTable, Part::Tree, Part::Aside].into_iter().chain(Part::STATE);
    Some(Record {
        definition: serde_json::from_str(&definition.arguments.first()?.text).ok()?,
        owner,
        anchor: definition.table,
        trigger: definition.oid,
        parts: parts.filter_map(find_part).collect(),
    })
}

impl Record {
    pub fn find(wanted: impl Fn(&Self) -> bool) -> Option<Self> {
        registry().records.iter().find(|record| wanted(record)).cloned()
    }

    pub fn on_table(table: Oid) -> Option<Self> {
        Self::find(|record| record.part(Part::LeafTable) == Some(table))
    }

    /// That of the table which this is a partition of.
    pub fn above(partition: Oid) -> Option<Self> {
        Self::on_table(parent_of(partition)?)
    }

    /// Those that the caller may see and change, by name.
    pub fn of_caller() -> Vec<Self> {
        let mut all: Vec<_> = registry().records.iter().filter(|it| it.is_callers()).cloned().collect();
        all.sort_by(|a, b| a.definition.name.cmp(&b.definition.name));
        all
    }

    /// One of the caller's.
    pub fn named(name: Option<&str>) -> Self {
        Self::named_among(name, Self::is_callers)
    }

    /// A restore can bring in a second layout of one name, and any role can make one by hand. So only the
    /// caller's very own is taken for granted.
    pub fn named_among(name: Option<&str>, is_candidate: impl Fn(&Self) -> bool) -> Self {
        let registry = registry();
        let mut found: Vec<_> = registry
            .records
            .iter()
            .filter(|it| Some(&*it.definition.name) == name && is_candidate(it))
            .collect();
        if found.iter().any(|record| record.owner == Role::current()) {
            found.retain(|record| record.owner == Role::current());
        }
        match found[..] {
            [] => no_such_layout(name).raise(),
            [only] => only.clone(),
            [first, ..] => first.namesake().expect("there are two").raise(),
        }
    }

    /// The error for another layout that has its name.
    pub fn namesake(&self) -> Option<Failure> {
        let other =
            Self::find(|other| other.definition.name == self.definition.name && other.anchor != self.anchor)?;
        let [one, other] = [self, &other].map(|record| crate::pg::relation_name(record.anchor));
        let message = format!("there is more than one {self}, in {one} and in {other}");
        Some(problem(
            ERRCODE_AMBIGUOUS_ALIAS,
            message,
            "Have the owner of one call sbp_drop_layout, or drop that table.",
        ))
    }

    /// As it is now.
    pub fn again(&self) -> Self {
        let found = Self::find(|record| record.anchor == self.anchor);
        found.unwrap_or_else(|| no_such_layout(Some(&self.definition.name)).raise())
    }

    fn is_callers(&self) -> bool {
        Role::current().inherits(self.owner)
    }

    pub fn part(&self, part: Part) -> Option<Oid> {
        let part = if part == Part::Tree && !self.definition.two_tables { Part::LeafTable } else { part };
        self.parts.iter().find(|it| it.0 == part && it.2).map(|it| it.1)
    }

    /// The parts that do not count, because they have another owner.
    pub fn estranged(&self) -> impl Iterator<Item = Oid> {
        self.parts.iter().filter(|it| !it.2).map(|it| it.1)
    }

    /// The anchor and the other tables of its state.
    pub fn state_tables(&self) -> Vec<Oid> {
        Part::STATE.into_iter().filter_map(|part| self.part(part)).chain([self.anchor]).collect()
    }

    /// Runs `work` as the owner, on the layout's search path, for a caller who could SET ROLE to that.
    pub fn as_owner<T>(&self, work: impl FnOnce() -> T) -> T {
        require_role(self.owner);
        self.owner.run(&[(c"search_path", &self.search_path()), (c"default_tablespace", "")], work)
    }

    pub fn search_path(&self) -> String {
        with_temporary_last(&self.definition.search_path)
    }

    /// A run holds it from start to end.
    pub fn run_lock(&self) -> InternalLock {
        InternalLock::on(LockPurpose::Run, self.anchor)
    }

    /// A change holds it until it commits, and a run waits for it.
    pub fn change_lock(&self) -> InternalLock {
        InternalLock::on(LockPurpose::Change, self.anchor)
    }

    /// As it is once it is locked for a change.
    pub fn idle(&self) -> Self {
        self.change_lock().take();
        if self.run_lock().is_held() {
            problem(
                ERRCODE_OBJECT_IN_USE,
                format!("{self} is being maintained"),
                "Wait for the run to end, or cancel it.",
            )
            .raise()
        }
        self.again()
    }
}

impl std::fmt::Display for Record {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "layout \"{}\"", self.definition.name)
    }
}

/// The same for a layout that is missing and one that is another role's.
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

pub fn have_shards() -> bool {
    registry().records.iter().any(|record| record.part(Part::Transfer).is_some())
}

/// Whether it is a table that sbp has converted, or a partitioned one that has or had a layout.
pub fn is_in_bins(table: Oid) -> bool {
    let tables = registry::table_registry();
    tables.followed.contains(&table)
        || tables.directory_of(table).is_some()
        || (registry().records.iter().any(|record| record.part(Part::LeafTable) == Some(table))
            && crate::pg::objects::kind_of(table) == b'p')
}

/// The OID of `sbp_subtree`.
pub fn subtree_function() -> Oid {
    registry().subtree_function
}
