//! What a plan keeps for the scan node and for a gate. No other file knows this format.
//!
//! `custom_private` is a list of lists of numbers, and `custom_exprs` a list of lists of expressions:
//!
//! | Part | Numbers | Expressions |
//! |---|---|---|
//! | the node | one list: the table, whether it needs each row's place, the columns that it reads | none |
//! | then each search | one list: the index or 0, and the flags of [`SearchPlan`]; then a hint | keys; conditions; a hint |
//! | a gate | one list: the table, the partition; then a hint | a hint |
//! | a hint | one list: whether it is by key, and which terms are arrays; one with its lookup | its terms |
//! | no hint | an empty list | none |

use std::ptr::null_mut;

use pgrx::pg_sys::{self, CustomScan, List, Oid};

use super::guide::Hint;
use crate::pg::values::nodes::{copied, items, list_of};

pub(super) struct ScanPlan {
    pub table: Oid,
    /// Whether the `ctid` of each row is needed.
    pub needs_place: bool,
    /// The numbers of the table's columns that are needed, in order.
    pub columns: Vec<i16>,
    /// The node gives each row that any of these finds, once.
    pub searches: Vec<SearchPlan>,
}

/// One way to find rows.
pub(super) struct SearchPlan {
    /// A partitioned index, or `None` to read whole partitions.
    pub index: Option<Oid>,
    pub is_ordered: bool,
    pub is_backward: bool,
    /// Whether the directory's copy of the index is to be searched, if it can be trusted.
    pub is_global: bool,
    /// The conditions on the index, in terms of its own columns.
    pub keys: *mut List,
    /// The same conditions in terms of the table's columns, for EXPLAIN.
    pub conditions: *mut List,
    pub hint: Option<PlannedHint>,
}

pub(super) struct GatePlan {
    pub table: Oid,
    pub partition: Oid,
    pub hint: Option<PlannedHint>,
}

/// A [`Hint`] as a plan has it.
pub(super) struct PlannedHint {
    pub lookup: Vec<u32>,
    pub is_by_key: bool,
    pub terms: *mut List,
    /// For each term, whether it is an array.
    pub are_lists: Vec<bool>,
}

impl PlannedHint {
    pub fn of(hint: &Hint) -> Self {
        // SAFETY: a term is a node.
        let terms = list_of(hint.conditions.iter().map(|condition| unsafe { copied(condition.term.node) }));
        let are_lists = hint.conditions.iter().map(|condition| condition.is_list).collect();
        Self { lookup: hint.lookup.clone(), is_by_key: hint.is_by_key, terms, are_lists }
    }
}

impl ScanPlan {
    pub fn store_in(self, node: &mut CustomScan) {
        let mut writer = Writer { node };
        let columns = self.columns.iter().map(|&column| column as u32);
        writer.numbers([self.table.to_u32(), self.needs_place.into()].into_iter().chain(columns));
        for search in self.searches {
            let index = search.index.unwrap_or(Oid::INVALID).to_u32();
            writer.numbers([
                index,
                search.is_ordered.into(),
                search.is_backward.into(),
                search.is_global.into(),
            ]);
            writer.expressions(search.keys);
            writer.expressions(search.conditions);
            writer.hint(search.hint);
        }
    }

    /// # Safety
    /// The node is one that [`Self::store_in`] has filled, or a copy of one.
    pub unsafe fn stored_in(node: &CustomScan) -> Self {
        let mut reader = unsafe { reader(node) };
        let own = reader.numbers().expect("a plan is whole");
        let mut searches = Vec::new();
        while let Some(numbers) = reader.numbers() {
            let [index, is_ordered, is_backward, is_global] = numbers[..] else {
                unreachable!("a plan is whole")
            };
            searches.push(SearchPlan {
                index: (index != 0).then(|| index.into()),
                is_ordered: is_ordered != 0,
                is_backward: is_backward != 0,
                is_global: is_global != 0,
                keys: reader.expressions(),
                conditions: reader.expressions(),
                hint: reader.hint(),
            });
        }
        let columns = own[2..].iter().map(|&column| column as i16).collect();
        Self { table: own[0].into(), needs_place: own[1] != 0, columns, searches }
    }
}

impl GatePlan {
    pub fn store_in(self, node: &mut CustomScan) {
        let mut writer = Writer { node };
        writer.numbers([self.table.to_u32(), self.partition.to_u32()]);
        writer.hint(self.hint);
    }

    /// # Safety
    /// The node is one that [`Self::store_in`] has filled, or a copy of one.
    pub unsafe fn stored_in(node: &CustomScan) -> Self {
        let mut reader = unsafe { reader(node) };
        let own = reader.numbers().expect("a plan is whole");
        Self { table: own[0].into(), partition: own[1].into(), hint: reader.hint() }
    }
}

struct Writer<'a> {
    node: &'a mut CustomScan,
}

// SAFETY, for these methods: the lists are the node's own, and each has one type of item.
impl Writer<'_> {
    fn numbers(&mut self, numbers: impl IntoIterator<Item = u32>) {
        let mut list = null_mut();
        for number in numbers {
            list = unsafe { pg_sys::lappend_oid(list, number.into()) };
        }
        self.node.custom_private = unsafe { pg_sys::lappend(self.node.custom_private, list.cast()) };
    }

    fn expressions(&mut self, list: *mut List) {
        self.node.custom_exprs = unsafe { pg_sys::lappend(self.node.custom_exprs, list.cast()) };
    }

    fn hint(&mut self, hint: Option<PlannedHint>) {
        let Some(PlannedHint { lookup, is_by_key, terms, are_lists }) = hint else {
            return self.numbers([]);
        };
        self.numbers([is_by_key].into_iter().chain(are_lists).map(u32::from));
        self.numbers(lookup);
        self.expressions(terms);
    }
}

struct Reader<Lists> {
    numbers: Lists,
    expressions: Lists,
}

/// # Safety
/// A [`Writer`] has filled the node's lists.
unsafe fn reader(node: &CustomScan) -> Reader<impl Iterator<Item = *mut List>> {
    unsafe { Reader { numbers: items(node.custom_private), expressions: items(node.custom_exprs) } }
}

impl<Lists: Iterator<Item = *mut List>> Reader<Lists> {
    fn numbers(&mut self) -> Option<Vec<u32>> {
        // SAFETY: the list is one of OIDs, or is null if it is empty.
        unsafe {
            let Some(list) = self.numbers.next()?.as_ref() else { return Some(Vec::new()) };
            Some((0..list.length as usize).map(|at| (*list.elements.add(at)).oid_value.to_u32()).collect())
        }
    }

    fn expressions(&mut self) -> *mut List {
        self.expressions.next().expect("a plan is whole")
    }

    fn hint(&mut self) -> Option<PlannedHint> {
        let flags = self.numbers()?;
        let (&is_by_key, are_lists) = flags.split_first()?;
        Some(PlannedHint {
            lookup: self.numbers()?,
            is_by_key: is_by_key != 0,
            terms: self.expressions(),
            are_lists: are_lists.iter().map(|&flag| flag != 0).collect(),
        })
    }
}
