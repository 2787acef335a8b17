//! What the scan node asks of the floors that know of directories and layouts.

use std::rc::Rc;
use std::sync::OnceLock;

use pgrx::pg_sys::Oid;

use super::shape::Shape;
use crate::pg::planning::conditions::Condition;
use crate::pg::planning::term::Values;

/// Each function takes the OID of a partitioned table.
pub struct Guide {
    /// Says whether the planner is to use the node or its gates for the table, and if so locks what they look up.
    pub concerns: fn(Oid) -> bool,
    pub shape: fn(Oid) -> Rc<Shape>,
    /// Picks the conditions that tell the bins of a scan's rows, if any do.
    pub hint: fn(Oid, &[Condition]) -> Option<Hint>,
    /// Says whether the directory and the routes have exactly the rows that the active snapshot sees.
    pub is_trusted: fn(Oid) -> bool,
    /// Finds the bins for the lookup of a [`Hint`] and the values of its conditions, if they can be told. It is called
    /// only while the table is trusted.
    pub bins: fn(Oid, &[u32], Vec<Values>) -> Option<Bins>,
}

/// Some bins, where `None` stands for the rows whose bin is NULL.
pub type Bins = Vec<Option<i32>>;

/// A way to tell the bins of a scan's rows.
pub struct Hint {
    /// Numbers that [`Guide::bins`] understands. A plan keeps them.
    pub lookup: Vec<u32>,
    pub conditions: Vec<Condition>,
    /// Whether each value leads to one row, and not to all the rows of a node.
    pub is_by_key: bool,
}

static GUIDE: OnceLock<&Guide> = OnceLock::new();

pub(super) fn set(guide: &'static Guide) {
    GUIDE.get_or_init(|| guide);
}

pub(super) fn guide() -> &'static Guide {
    GUIDE.get().expect("the nodes are installed with their guide")
}
