//! Which of a scan's conditions tell the bins of its rows, and which bins those are.

use std::collections::BTreeSet;
use std::rc::Rc;

use pgrx::pg_sys::Oid;

use super::setting::pruning_is_enabled;
use crate::layout::lookups::{CachedLayout, ColumnValues};
use crate::layout::state::routes::{IN_DOUBT, Route};
use crate::pg::planning::{Condition, Scan, Term, Values};
use crate::pg::{Kind, Visibility, transaction};
use crate::table::keys::Key;
use crate::table::{INBOX, stored_hashes};

/// With more combinations of values than this, looking up each is not worth it.
const MOST_KEYS: usize = 20_000;

/// A way to find the bins of a scan's rows from the values in its conditions.
#[derive(Clone, PartialEq)]
pub struct Lookup {
    pub by: By,
    /// One argument for each column of the key, or one for the parent.
    pub arguments: Vec<Argument>,
}

/// What a lookup knows of the rows that it is to find.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum By {
    /// A unique key, which is looked up in this global index of the key directory.
    Key { index: Oid },
    /// The parent column, which is looked up in the routes.
    Parent,
}

/// What a condition compares a column with.
#[derive(Clone, Copy, PartialEq)]
pub struct Argument {
    pub term: Term,
    /// Whether the term is an array, as in `= ANY`.
    pub is_list: bool,
    /// The type that the operator takes the term as.
    pub taken_as: Oid,
}

/// A lookup, and the condition that each of its arguments comes from.
pub struct Choice<'a> {
    pub lookup: Lookup,
    pub conditions: Vec<&'a Condition>,
}

impl<'a> Choice<'a> {
    fn new(by: By, conditions: Vec<&'a Condition>) -> Self {
        let argument = |condition: &&Condition| Argument {
            term: condition.term,
            is_list: condition.is_list,
            taken_as: condition.term_type,
        };
        Self { lookup: Lookup { by, arguments: conditions.iter().map(argument).collect() }, conditions }
    }
}

/// The layout of a table, if its bins may be looked up for the calling statement.
pub fn trusted_layout(table: Oid) -> Option<Rc<CachedLayout>> {
    if CachedLayout::of(table).is_some() && pruning_is_enabled() {
        CachedLayout::trusted(table)
    } else {
        None
    }
}

impl Lookup {
    /// Chooses a lookup by a key if the conditions name one, or else by the parent. A key that is partial or on
    /// expressions counts only if there is a `scan` to match it with.
    pub fn choose<'a>(
        cached: &CachedLayout,
        conditions: &[&'a Condition],
        scan: Option<&Scan>,
    ) -> Option<Choice<'a>> {
        for key in cached.directory.iter().flat_map(|directory| &directory.keys) {
            if let Some(on_key) = conditions_on_key(key, conditions, scan) {
                return Some(Choice::new(By::Key { index: key.global.relation.oid }, on_key));
            }
        }
        let on_parent = conditions.iter().find(|condition| is_on_parent(cached, condition))?;
        Some(Choice::new(By::Parent, vec![*on_parent]))
    }

    pub fn is_by_key(&self) -> bool {
        matches!(self.by, By::Key { .. })
    }

    /// The values of each argument. `None` if `evaluate` fails for one.
    pub fn values(&self, mut evaluate: impl FnMut(&Argument) -> Option<Values>) -> Option<Vec<ColumnValues>> {
        let values_of =
            |argument| Some(ColumnValues { values: evaluate(argument)?, taken_as: argument.taken_as });
        self.arguments.iter().map(values_of).collect()
    }

    /// The [values](Self::values) of the arguments, if all are constants.
    pub fn constants(&self) -> Option<Vec<ColumnValues>> {
        self.values(|argument| argument.term.constant(argument.is_list))
    }
}

impl By {
    /// The global index, or 0 for the parent. A plan keeps it so.
    pub fn as_oid(self) -> Oid {
        match self {
            Self::Key { index } => index,
            Self::Parent => Oid::INVALID,
        }
    }

    pub fn of_oid(index: Oid) -> Self {
        if index == Oid::INVALID { Self::Parent } else { Self::Key { index } }
    }

    /// Where the rows with these values can be, if that can be told. A route from node 0 stands for any node.
    pub fn routes(self, cached: &CachedLayout, values: &[ColumnValues]) -> Option<BTreeSet<Route>> {
        match self {
            Self::Key { index } => routes_of_keys(cached, index, values),
            Self::Parent => routes_of_parents(cached, &values[0].values),
        }
    }
}

/// Whether these values make too many keys to look each up.
pub fn are_too_many(values: &[ColumnValues]) -> bool {
    values.iter().map(ColumnValues::count).fold(1, usize::saturating_mul) > MOST_KEYS
}

fn routes_of_keys(cached: &CachedLayout, index: Oid, values: &[ColumnValues]) -> Option<BTreeSet<Route>> {
    if !cached.has_key(index) || are_too_many(values) {
        return None;
    }
    let entries = cached.entries(index, values, Visibility::Caller);
    let mut routes: BTreeSet<_> = entries.iter().map(|entry| from_any_node(entry.bin)).collect();
    // A key without an entry may have been committed on a shard all the same.
    if cached.has_shards && entries.len() < values.iter().map(ColumnValues::count).product() {
        routes.extend(cached.routes_from(vec![IN_DOUBT]).iter().map(|route| from_any_node(route.bin)));
    }
    // A key that is not there yet will most likely arrive in the inbox.
    if routes.is_empty() {
        routes.insert(from_any_node(Some(INBOX)));
    }
    Some(routes)
}

fn routes_of_parents(cached: &CachedLayout, parents: &Values) -> Option<BTreeSet<Route>> {
    // A writer who finds its route in place writes none, so reading routes is no substitute for the predicate
    // locks that SERIALIZABLE takes on the rows.
    if transaction::is_serializable() {
        return None;
    }
    let nodes = parents.all.iter().flat_map(|parent| stored_hashes(cached.layout.parent.of, parent.value()));
    let routes = cached.routes_from(nodes.collect());
    Some(routes.into_iter().chain([from_any_node(Some(INBOX))]).collect())
}

fn from_any_node(bin: Option<i32>) -> Route {
    Route { node: 0, bin }
}

/// An equality for each column or expression of a key, if the conditions have them all and imply its predicate.
fn conditions_on_key<'a>(
    key: &Key,
    conditions: &[&'a Condition],
    scan: Option<&Scan>,
) -> Option<Vec<&'a Condition>> {
    let index = &key.global;
    let mut equalities = Vec::new();
    let mut expressions_before = 0;
    for (&column, class) in key.columns.iter().zip(&index.classes) {
        let has_subject = |condition: &Condition| match (column, &index.expressions, scan) {
            (Some(_), _, _) => condition.column == column,
            (None, Some(expressions), Some(scan)) => {
                condition.column.is_none() && scan.is_about(condition, expressions, expressions_before)
            }
            (None, _, _) => false,
        };
        let candidates = conditions.iter().filter(|condition| {
            has_subject(condition) && condition.is_equality(class.operator_class, class.collation)
        });
        // A single value is better than a list.
        equalities.push(*candidates.min_by_key(|condition| condition.is_list)?);
        if column.is_none() {
            expressions_before += 1;
        }
    }
    if let Some(predicate) = &index.predicate
        && !scan.is_some_and(|scan| scan.implies(predicate))
    {
        return None;
    }
    Some(equalities)
}

/// Whether a condition is an equality on the column that a key of the directory starts with.
pub fn is_on_key(cached: &CachedLayout, condition: &Condition) -> bool {
    let mut keys = cached.directory.iter().flat_map(|directory| &directory.keys);
    keys.any(|key| {
        let class = key.global.classes[0];
        condition.column.is_some()
            && key.columns[0] == condition.column
            && condition.is_equality(class.operator_class, class.collation)
    })
}

/// Whether a condition is an equality on the parent column that the routes can answer. They know a node by a hash,
/// which values of another type may not share.
fn is_on_parent(cached: &CachedLayout, condition: &Condition) -> bool {
    let parent = &cached.layout.parent;
    condition.column == Some(parent.number)
        && (condition.subject_type == condition.term_type || parent.of.kind == Kind::Integer)
        && cached.parent_class != Oid::INVALID
        && condition.is_equality(cached.parent_class, parent.of.collation)
}
