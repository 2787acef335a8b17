//! Layouts: packing problems that are stored under a name, and kept solved.
//!
//! A [`Record`] is what the catalogs say of one, however broken. It opens to a [`Layout`], whose tables and
//! columns exist. Whatever may run a user's code runs as the layout's owner.

pub mod access;
mod catalog;
pub mod check;
pub mod convert;
pub mod define;
mod definition;
pub mod events;
pub mod keys;
mod loading;
pub mod lookups;
mod obstacles;
mod partitions;
pub mod plan;
mod record;
pub mod routing;
pub mod run;
pub mod shards;
pub mod state;
pub mod status;

pub use catalog::{Attribute, Table, children};
pub use definition::Definition;
pub use record::{Part, Record};

use pgrx::PgSqlErrorCode::{self, *};
use pgrx::pg_sys::Oid;

use crate::pg::{Failure, Kind, Sql, Type};

/// Whether this database has any layout.
pub fn exist() -> bool {
    !record::registry().records.is_empty()
}

pub fn have_shards() -> bool {
    record::registry().records.iter().any(|record| record.part(Part::Transfer).is_some())
}

/// The converted tables that have a key directory.
pub fn tables_with_directories() -> Vec<Oid> {
    record::registry().directories.iter().map(|&(table, _)| table).collect()
}

/// Whether it is a table that sbp has converted, or a partitioned one that has or had a layout.
pub fn is_in_bins(table: Oid) -> bool {
    let registry = record::registry();
    registry.followed.contains(&table)
        || registry.directory_of(table).is_some()
        || (registry.records.iter().any(|record| record.part(Part::LeafTable) == Some(table))
            && crate::pg::objects::kind_of(table) == b'p')
}

pub fn functions() -> record::Functions {
    record::registry().functions
}

/// The bin in which new rows wait.
pub const INBOX: i32 = -1;

pub struct Layout {
    record: Record,
    /// The leaf table.
    pub table: Table,
    pub tree: Table,
    pub node_id: Attribute,
    /// `None` for a tree of paths.
    pub node_parent: Option<Attribute>,
    pub id: Attribute,
    pub parent: Attribute,
    pub bin: Attribute,
}

impl std::ops::Deref for Layout {
    type Target = Record;

    fn deref(&self) -> &Record {
        &self.record
    }
}

impl Record {
    /// Takes no lock.
    pub fn try_open(&self) -> Result<Layout, Vec<Failure>> {
        let (table, tree) = obstacles::tables(self)?;
        let option = |name| self.definition.column(name);
        let names = [
            (&tree, option("id_col")),
            (&tree, option("parent_col").or(option("path_col"))),
            (&table, option("leaf_id_col").or(option("id_col"))),
            (&table, option("leaf_parent_col").or(option("parent_col"))),
            (&table, option("bin_col")),
        ];
        let mut missing = Vec::new();
        let columns = names.map(|(table, name)| {
            let found = obstacles::column(table, name.unwrap_or_default());
            found.map_err(|gone| missing.extend((!missing.contains(&gone)).then_some(gone))).ok()
        });
        let [Some(node_id), Some(link), Some(id), Some(parent), Some(bin)] = columns else {
            return Err(missing);
        };
        let node_parent = option("parent_col").map(|_| link);
        let layout = Layout { record: self.clone(), table, tree, node_id, node_parent, id, parent, bin };
        let problems = obstacles::of_shape(&layout);
        if problems.is_empty() { Ok(layout) } else { Err(problems) }
    }

    /// Opens it, or raises what is wrong with its tables and columns.
    pub fn open(&self) -> Layout {
        self.try_open().unwrap_or_else(|problems| self.cannot_run(problems))
    }

    /// Opens it, or raises all that keeps it from running.
    pub fn runnable(&self) -> Layout {
        obstacles::find(self).unwrap_or_else(|problems| self.cannot_run(problems))
    }

    fn cannot_run(&self, problems: Vec<Failure>) -> ! {
        listed(&format!("{self} cannot run"), &problems).raise()
    }
}

impl Layout {
    /// A condition on the leaf table: that a row is in one of these bins.
    fn in_bins(&self, bins: impl IntoIterator<Item = Option<i32>>) -> Sql {
        crate::packing::read::in_bins(&self.bin.name, bins)
    }

    /// Whether values of a type compare with the tree's keys as they are.
    pub fn names_node(&self, of: Type) -> bool {
        let own = self.node_id.of;
        of.oid == own.oid || (of.kind == own.kind && matches!(of.kind, Kind::Integer | Kind::Text))
    }

    fn holds_bins(column: &Attribute) -> bool {
        column.of.kind == Kind::Integer && !column.is_generated && !column.is_identity
    }
}

/// Something that is wrong, and the way out.
fn problem(code: PgSqlErrorCode, what: impl Into<String>, hint: impl Into<String>) -> Failure {
    Failure::new(code, what).hint(hint)
}

fn not_ready(what: impl Into<String>, hint: impl Into<String>) -> Failure {
    problem(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, what, hint)
}

/// Raises one error that lists all these problems, if there are any.
fn refuse(subject: &str, problems: &[Failure]) {
    if !problems.is_empty() {
        listed(subject, problems).raise()
    }
}

fn listed(subject: &str, problems: &[Failure]) -> Failure {
    let (first, mut hints) = (&problems[0], Vec::new());
    for hint in problems.iter().filter_map(|problem| problem.hint.as_deref()) {
        hints.extend((!hints.contains(&hint)).then_some(hint));
    }
    if problems.len() == 1 {
        return first.reworded(format!("{subject}: {}", first.summary()));
    }
    let sentence = |problem: &Failure| {
        let text = problem.summary();
        let (initial, rest) = text.split_at(text.chars().next().map_or(0, char::len_utf8));
        format!("{}{rest}.", initial.to_uppercase())
    };
    first
        .reworded(format!("{subject}: {}, and {} more", first.summary(), problems.len() - 1))
        .detail(problems.iter().map(sentence).collect::<Vec<_>>().join("\n"))
        .hint(hints.join("\n"))
}

fn duplicate(layout: &Layout) -> Failure {
    let message =
        format!("column \"{}\" of relation \"{}\" has duplicate keys", layout.id.name, layout.table.name);
    problem(ERRCODE_UNIQUE_VIOLATION, message, "Remove the duplicates. sbp_check lists them.")
}

fn rows_would_be_lost(layout: &Layout) -> Failure {
    let message = format!("a trigger on {} discards rows as they move", layout.table);
    problem(
        ERRCODE_TRIGGERED_ACTION_EXCEPTION,
        message,
        "They were left where they are. Have the trigger let them through.",
    )
}
