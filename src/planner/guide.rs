//! Answers what the scan node and the gates ask about a converted table.

use pgrx::pg_sys::Oid;

use super::lookup::{By, Choice, Lookup};
use super::setting::pruning_is_enabled;
use super::shapes;
use crate::layout::lookups::{CachedLayout, ColumnValues};
use crate::pg::Lock;
use crate::pg::bins::{Bins, Guide, Hint};
use crate::pg::planning::{Condition, Values};
use crate::table::keys::leavers;

pub static GUIDE: Guide = Guide { concerns, shape: shapes::of, hint, is_trusted, bins };

fn concerns(table: Oid) -> bool {
    if !pruning_is_enabled() || !shapes::is_converted(table) {
        return false;
    }
    for &companion in &shapes::of(table).companions {
        Lock::AccessShare.take(companion);
    }
    true
}

/// The numbers of the lookup are what it goes by, and then the type that each operator takes its term as.
fn hint(table: Oid, conditions: &[Condition]) -> Option<Hint> {
    let cached = CachedLayout::of(table)?;
    let Choice { lookup, conditions } = Lookup::choose(&cached, &Vec::from_iter(conditions), None)?;
    let types = lookup.arguments.iter().map(|argument| argument.taken_as);
    Some(Hint {
        lookup: [lookup.by.as_oid()].into_iter().chain(types).map(Oid::to_u32).collect(),
        conditions: conditions.into_iter().copied().collect(),
        is_by_key: lookup.is_by_key(),
    })
}

/// A trigger may ask while a row is between two bins, and its entry is still there.
fn is_trusted(table: Oid) -> bool {
    CachedLayout::trusted(table).is_some() && !leavers::any_from(table)
}

fn bins(table: Oid, lookup: &[u32], values: Vec<Values>) -> Option<Bins> {
    let (&by, types) = lookup.split_first()?;
    let columns = values
        .into_iter()
        .zip(types)
        .map(|(values, &taken_as)| ColumnValues { values, taken_as: taken_as.into() });
    let routes = By::of_oid(by.into()).routes(&*CachedLayout::of(table)?, &Vec::from_iter(columns))?;
    Some(routes.iter().map(|route| route.bin).collect())
}
