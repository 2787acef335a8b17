//! One way to find rows: through the directory if that may be trusted, and otherwise in each bin that may have some.

use pgrx::pg_sys::PlanState;

use super::entries::Entries;
use super::keys::Keys;
use super::merge::Merge;
use super::rows::Rows;
use super::stream::{self, HeapStream, IndexStream};
use crate::pg::bins::chooser::{Chooser, Trust};
use crate::pg::bins::plan::SearchPlan;
use crate::pg::values::fields::altered_in_use;

pub(super) struct Search {
    /// `None` if whole partitions are read.
    keys: Option<Keys>,
    is_ordered: bool,
    is_global: bool,
    chooser: Option<Chooser>,
    /// Where the needed columns are in the entries of the index, if it has them all.
    covering: Option<Vec<usize>>,
    /// The directory, once it has been opened.
    entries: Option<Entries>,
    /// The members that are still to be read one after another, the next one last.
    members: Vec<usize>,
    progress: Progress,
}

/// What gives a search its next row.
enum Progress {
    NotBegun,
    Entries,
    Merge(Merge),
    BetweenMembers,
    Index(IndexStream),
    Heap(HeapStream),
}

impl Search {
    /// # Safety
    /// The search is part of the plan of the node, which is being started.
    pub unsafe fn new(plan: SearchPlan, rows: &Rows, node: *mut PlanState) -> Self {
        let keys = plan.index.map(|index| unsafe { Keys::new(index, plan.keys, plan.is_backward, node) });
        Self {
            covering: keys.as_ref().and_then(|keys| stream::covering(keys, rows)),
            keys,
            is_ordered: plan.is_ordered,
            is_global: plan.is_global,
            chooser: plan.hint.and_then(|hint| unsafe { Chooser::new(hint, rows.shape.table, node) }),
            entries: None,
            members: Vec::new(),
            progress: Progress::NotBegun,
        }
    }

    /// Gives the executor the next row. Returns false if there is none.
    pub fn advance(&mut self, rows: &mut Rows, trust: &mut Trust) -> bool {
        loop {
            let covering = self.covering.as_deref();
            match &mut self.progress {
                Progress::NotBegun => self.progress = self.begin(rows, trust),
                Progress::Entries => {
                    let (Some(entries), Some(keys)) = (&mut self.entries, &self.keys) else {
                        unreachable!("both are open")
                    };
                    return entries.give_next(keys, rows);
                }
                Progress::Merge(merge) => return merge.give_next(rows, covering),
                Progress::BetweenMembers => {
                    let Some(member) = self.members.pop() else { return false };
                    self.progress = match &self.keys {
                        Some(keys) => {
                            Progress::Index(IndexStream::begin(member, keys, rows, covering.is_some()))
                        }
                        None => Progress::Heap(HeapStream::begin(member, rows)),
                    };
                }
                Progress::Index(stream) => {
                    if !stream.step() {
                        self.go_on_to(Progress::BetweenMembers);
                    } else if stream.give(rows, covering) {
                        return true;
                    }
                }
                Progress::Heap(stream) => {
                    if stream.give_next(rows) {
                        return true;
                    }
                    self.go_on_to(Progress::BetweenMembers);
                }
            }
        }
    }

    fn begin(&mut self, rows: &mut Rows, trust: &mut Trust) -> Progress {
        if let Some(keys) = &mut self.keys {
            keys.compute();
            if self.is_global && trust.holds_for_directory(&rows.shape) {
                if self.entries.is_none() {
                    self.entries = Entries::open(keys.oid(), rows);
                }
                if let Some(entries) = &mut self.entries {
                    entries.begin(keys, rows);
                    return Progress::Entries;
                }
            }
        }

        let chosen = self.chooser.as_ref().and_then(|chooser| chooser.members(&rows.shape, trust));
        let mut members = chosen.unwrap_or_else(|| (0..rows.shape.members.len()).collect());
        if let Some(keys) = &self.keys
            && self.is_ordered
            && members.len() > 1
        {
            let Some(index) = rows.shape.index(keys.oid()) else { altered_in_use().raise() };
            return Progress::Merge(Merge::begin(members, index.width, keys, rows));
        }
        members.reverse();
        self.members = members;
        Progress::BetweenMembers
    }

    /// Ends what is under way.
    fn go_on_to(&mut self, next: Progress) {
        match std::mem::replace(&mut self.progress, next) {
            Progress::NotBegun | Progress::BetweenMembers => {}
            Progress::Entries => self.entries.as_mut().expect("it is open").stop(),
            Progress::Merge(merge) => merge.end(),
            Progress::Index(stream) => stream.end(),
            Progress::Heap(stream) => stream.end(),
        }
    }

    /// Has the search start over when it is next asked for a row.
    pub fn stop(&mut self) {
        self.go_on_to(Progress::NotBegun);
    }

    pub fn close(mut self) {
        self.stop();
        if let Some(entries) = self.entries {
            entries.close();
        }
        if let Some(keys) = self.keys {
            keys.close();
        }
    }
}
