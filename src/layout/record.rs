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

use super::catalog::parent_of;
use super::{Definition, Table, problem};
use crate::pg::cache::Cache;
use crate::pg::{Failure, InternalLock, LockPurpose, Name, Role, objects, system};

pub const DEFINITION: &str = "definition";
/// The trigger that marks the inbox of a table whose grants and policies are followed, and which may have no layout.
pub const FOLLOWED: &str = "follow_parent_access";

/// The trigger on a key directory that names its table.
pub const KEYS_OF: &str = "keys_of";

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
    pub const OF_SHARDS: [Self; 4] = [Self::Transfer, Self::Versions, Self::Changes, Self::Spares];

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

/// The functions that sbp knows by their OIDs.
#[derive(Clone, Copy, Default)]
pub struct Functions {
    pub subtree: Oid,
    pub keep_keys: Oid,
    pub route_row: Oid,
    pub skip_stale_row: Oid,
    pub refuse_stale_key: Oid,
    pub note_change: Oid,
    pub is_true_row: Oid,
}

impl Functions {
    /// Whether it is that of one of sbp's triggers on rows.
    pub fn is_own(self, function: Oid) -> bool {
        [self.keep_keys, self.route_row, self.refuse_stale_key, self.note_change].contains(&function)
    }
}

#[derive(Default)]
pub struct Registry {
    pub records: Vec<Record>,
    /// The tables whose inbox is marked.
    pub followed: Vec<Oid>,
    /// Each converted table that has a key directory, with that.
    pub directories: Vec<(Oid, Oid)>,
    pub functions: Functions,
}

impl Registry {
    pub fn directory_of(&self, table: Oid) -> Option<Oid> {
        self.directories.iter().rfind(|it| it.0 == table).map(|it| it.1)
    }

    pub fn table_of_directory(&self, directory: Oid) -> Option<Oid> {
        self.directories.iter().find(|it| it.1 == directory).map(|it| it.0)
    }
}

struct Mark {
    oid: Oid,
    table: Oid,
    name: Name,
    from: Oid,
    arguments: Vec<Name>,
}

pub fn registry() -> Rc<Registry> {
    thread_local!(static CACHE: Cache<Registry> = Cache::default());
    let read = || Some(objects::find_extension(c"sbp").map_or_else(Registry::default, read));
    CACHE.with(|cache| cache.get(Oid::INVALID, read)).unwrap_or_default()
}

fn read(extension: Oid) -> Registry {
    let (mut registry, mut marks) = (Registry::default(), Vec::new());
    let dependent =
        |entry: &system::Entry| (entry.oid(c"classid"), entry.oid(c"objid"), entry.letter(c"deptype"));
    for (class, oid, kind) in system::DEPENDENTS.all(&[system::EXTENSION.class(), extension], dependent) {
        if class == system::TRIGGER.class() && kind == b'x' {
            marks.extend(system::TRIGGER.one(oid, |entry| Mark {
                oid,
                table: entry.oid(c"tgrelid"),
                name: entry.name(c"tgname"),
                from: entry.oid(c"tgconstrrelid"),
                arguments: entry.arguments(),
            }));
        }
    }
    registry.functions = Functions {
        subtree: objects::function_of(
            extension,
            c"sbp_subtree",
            &[pg_sys::ANYELEMENTOID, pg_sys::ANYCOMPATIBLEOID],
        ),
        keep_keys: objects::internal_function(c"keep_keys"),
        route_row: objects::internal_function(c"route_row"),
        skip_stale_row: objects::internal_function(c"skip_stale_row"),
        refuse_stale_key: objects::internal_function(c"refuse_stale_key"),
        note_change: objects::internal_function(c"note_change"),
        is_true_row: objects::internal_function_taking(
            c"is_true_row",
            &[pg_sys::INTERNALOID, pg_sys::OIDOID, pg_sys::ANYELEMENTOID, pg_sys::BOOLOID],
        ),
    };
    let named = |name: &'static str| marks.iter().filter(move |mark| mark.name.text == name);
    registry.followed = named(FOLLOWED).filter_map(|mark| parent_of(mark.table)).collect();
    let owner = |table| Table::find(table).map(|table| table.owner);
    let directories = named(KEYS_OF).filter(|mark| owner(mark.table) == owner(mark.from));
    registry.directories = directories.map(|mark| (mark.from, mark.table)).collect();
    let record = |mark: &Mark| {
        let owner = Table::find(mark.table)?.owner;
        let part = |part: Part| {
            let table = Table::find(named(part.name()).find(|link| link.table == mark.table)?.from)?;
            Some((part, table.oid, part == Part::Tree || table.owner == owner))
        };
        Some(Record {
            definition: serde_json::from_str(&mark.arguments.first()?.text).ok()?,
            owner,
            anchor: mark.table,
            trigger: mark.oid,
            parts: [Part::LeafTable, Part::Tree, Part::Aside]
                .into_iter()
                .chain(Part::STATE)
                .filter_map(part)
                .collect(),
        })
    };
    registry.records = named(DEFINITION).filter_map(record).collect();
    registry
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

/// A search path on which the caller's temporary objects hide none of another role's.
pub fn with_temporary_last(path: &str) -> String {
    if path.trim().is_empty() { "pg_temp".into() } else { format!("{path}, pg_temp") }
}

pub fn require_role(role: Role) {
    if !Role::current().can_become(role) {
        let message = format!("must be able to SET ROLE {role}");
        problem(ERRCODE_INSUFFICIENT_PRIVILEGE, message, "Connect as the table's owner.").raise()
    }
}

/// The same for a layout that is missing and one that is another role's.
fn no_such_layout(name: Option<&str>) -> Failure {
    let message = format!("layout \"{}\" does not exist", name.unwrap_or_default());
    problem(ERRCODE_UNDEFINED_OBJECT, message, "The view sbp_layout_status lists the layouts on your tables.")
}
