//! Which of a scan's conditions tell the bins of its rows, and which bins those are.

use std::collections::BTreeSet;
use std::rc::Rc;

use pgrx::pg_sys::Oid;

use super::IS_PRUNING;
use crate::layout::lookups::CachedLayout;
use crate::layout::state::routes::{IN_DOUBT, Route};
use crate::pg::planning::{Condition, Scan, Term, Values};
use crate::pg::{Kind, Visibility, transaction};
use crate::table::keys::Key;
use crate::table::{INBOX, key_hash};

/// With more combinations of values than this, looking up each is not worth it.
const MOST_KEYS: usize = 20_000;

#[derive(Clone, PartialEq)]
pub struct Lookup {
    /// The global index of a key, or `None` for the parent.
    pub index: Option<Oid>,
    /// One for each column.
    pub arguments: Vec<Argument>,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Argument {
    pub term: Term,
    pub is_list: bool,
    /// The type that the operator takes it as.
    pub taken: Oid,
}

/// That of a table whose bins may be looked up for the calling statement.
pub fn trusted_layout(table: Oid) -> Option<Rc<CachedLayout>> {
    CachedLayout::of(table).filter(|_| IS_PRUNING.get())?;
    CachedLayout::trusted(table)
}

impl Lookup {
    /// By a key if there is one, with the conditions that it is made from. With a scan, also by one that is
    /// partial or on expressions.
    pub fn choose<'a>(
        cached: &CachedLayout,
        conditions: &[&'a Condition],
        scan: Option<&Scan>,
    ) -> Option<(Self, Vec<&'a Condition>)> {
        let keys = cached.directory.iter().flat_map(|directory| &directory.keys);
        let mut by_keys =
            keys.filter_map(|key| Some((Some(key.global.relation.oid), for_key(key, conditions, scan)?)));
        let by_parent = || conditions.iter().find(|it| is_on_parent(cached, it)).map(|&it| (None, vec![it]));
        let (index, used) = by_keys.next().or_else(by_parent)?;
        let argument = |it: &&Condition| Argument { term: it.term, is_list: it.is_list, taken: it.types[1] };
        Some((Self { index, arguments: used.iter().map(argument).collect() }, used))
    }

    pub fn values(&self, mut of: impl FnMut(&Argument) -> Option<Values>) -> Option<Vec<(Values, Oid)>> {
        let all: Vec<_> = self.arguments.iter().map(|it| Some((of(it)?, it.taken))).collect::<Option<_>>()?;
        let combinations = all.iter().fold(1usize, |count, values| count.saturating_mul(values.0.all.len()));
        (self.index.is_none() || combinations <= MOST_KEYS).then_some(all)
    }

    /// Where the rows with these values can be, if that can be told. A route from node 0 stands for any.
    ///
    /// A writer who finds its route in place writes none, so reading routes is no substitute for the predicate
    /// locks that SERIALIZABLE takes on the rows.
    pub fn routes(&self, cached: &CachedLayout, values: &[(Values, Oid)]) -> Option<BTreeSet<Route>> {
        let any = |bin| Route { node: 0, bin };
        let Some(index) = self.index else {
            let nodes = values[0].0.all.iter().map(|node| key_hash(cached.layout.parent.of, node.value()));
            let routes = (!transaction::is_serializable()).then(|| cached.routes_from(nodes.collect()))?;
            return Some(routes.into_iter().chain([any(Some(INBOX))]).collect());
        };
        let entries = cached.has_key(index).then(|| cached.entries(index, values, Visibility::Caller))?;
        let mut routes: BTreeSet<_> = entries.iter().map(|it| any(it.bin)).collect();
        if cached.has_shards && entries.len() < values.iter().map(|it| it.0.all.len()).product() {
            routes.extend(cached.routes_from(vec![IN_DOUBT]).iter().map(|it| any(it.bin)));
        }
        // A key that is not there yet will most likely arrive in the inbox.
        Some(if routes.is_empty() { BTreeSet::from([any(Some(INBOX))]) } else { routes })
    }
}

fn for_key<'a>(key: &Key, conditions: &[&'a Condition], scan: Option<&Scan>) -> Option<Vec<&'a Condition>> {
    let (index, mut expressions) = (&key.global, 0..);
    let for_column = |(&number, &(class, collation)): (&Option<i64>, &(Oid, Oid))| {
        let expression = number.is_none().then(|| expressions.next()).flatten();
        let is_about = |it: &Condition| match expression.zip(index.expressions.as_ref()) {
            Some((at, all)) => it.column.is_none() && scan.is_some_and(|scan| scan.is_about(it, all, at)),
            None => number.is_some() && it.column == number,
        };
        conditions
            .iter()
            .copied()
            .filter(|it| is_about(it) && it.is_equality(class, collation))
            .min_by_key(|it| it.is_list)
    };
    let used: Vec<_> = key.columns.iter().zip(&index.classes).map(for_column).collect::<Option<_>>()?;
    index.predicate.as_ref().is_none_or(|it| scan.is_some_and(|scan| scan.implies(it))).then_some(used)
}

/// Routes know a node by a hash, which values of another type may not share.
fn is_on_parent(cached: &CachedLayout, condition: &Condition) -> bool {
    let (parent, [own, taken]) = (&cached.layout.parent, condition.types);
    condition.column == Some(parent.number)
        && (own == taken || parent.of.kind == Kind::Integer)
        && cached.parent_class != Oid::INVALID
        && condition.is_equality(cached.parent_class, parent.of.collation)
}
