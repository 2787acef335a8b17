//! Selects the rows of some chosen groups, and tells which of the groups each row is in.

use sbp_core::interrupt::Polled;

use super::planted::Sums;
use crate::packing::read::keys::{Keys, SortedKeys};
use crate::packing::read::select::{Field, in_bins};
use crate::packing::resolve::Source;
use crate::pg::{Parameter, Sql, Value, sql};

/// Finds which of some chosen groups a row is in.
pub struct Finder {
    /// The values that the groups have in the parent column. A value is repeated for each of its groups.
    parents: SortedKeys,
    /// The group of each of `parents`.
    by_parent: Vec<Candidate>,
    /// The groups that have rows whose parent is NULL.
    without_parent: Vec<Candidate>,
}

/// A group that a row is in, if the row has this bin.
#[derive(Clone, Copy)]
struct Candidate {
    bin: Option<i32>,
    /// The group's position among the chosen ones.
    position: usize,
}

impl Finder {
    /// Chooses groups by their positions in [`Sums::groups`].
    pub fn new(sums: &Sums, groups: &[u32]) -> Self {
        let mut parents = Keys::new(sums.parents.of);
        let mut by_parent = Vec::new();
        let mut without_parent = Vec::new();
        for (position, &group) in groups.iter().enumerate().polled() {
            let group = &sums.groups[group as usize];
            let candidate = Candidate { bin: group.bin, position };
            for parent in sums.parents_of(group) {
                if let Some(parent) = parent {
                    parents.push(sums.parents.get(parent));
                    by_parent.push(candidate);
                } else {
                    without_parent.push(candidate);
                }
            }
        }

        let (parents, order) = parents.sorted();
        order.apply(&mut by_parent);
        Self { parents, by_parent, without_parent }
    }

    /// A condition that all the rows of the chosen groups meet, and perhaps others. It tests the bin if
    /// bins are read, and the parent if `tests_parent`.
    pub fn condition(&self, source: &Source, tests_parent: bool) -> Sql {
        let mut conditions = Vec::new();
        if tests_parent {
            let (column, of) = source.parent();
            conditions.push(self.has_parent(&Field::key(column, of)));
        }
        if let Some(column) = &source.bin {
            let bins = self.by_parent.iter().chain(&self.without_parent).map(|candidate| candidate.bin);
            conditions.push(in_bins(&column.name, bins));
        }
        conditions.push(sql!("true"));
        Sql::join(conditions, " AND ")
    }

    /// A condition that a row has the parent of a chosen group. For a type without arrays, any row meets it.
    fn has_parent(&self, parent: &Field) -> Sql {
        let Some(parents) = Parameter::array(parent.of, self.parents.iter()) else { return sql!("true") };
        let null =
            (!self.without_parent.is_empty()).then(|| sql!(" OR {parent} IS NULL", parent = parent.sql));
        sql!(
            "({parent} {equals} ANY ({parents}){null})",
            parent = parent.sql,
            equals = parent.of.equals(),
            parents,
            null
        )
    }

    /// The position among the chosen groups of the one that has this parent and this bin.
    #[inline]
    pub fn find(&self, parent: Option<Value>, bin: Option<i32>) -> Option<usize> {
        let candidates = match parent {
            Some(parent) => &self.by_parent[self.parents.range_of(parent)],
            None => &self.without_parent[..],
        };
        candidates.iter().find(|candidate| candidate.bin == bin).map(|candidate| candidate.position)
    }
}
