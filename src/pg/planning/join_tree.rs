//! Finds the clauses of a query's join tree that every row of one relation must meet.

use pgrx::pg_sys::{self, JoinType, Node, NodeTag};

use crate::pg::values::nodes::{cast, items};

/// What a part of a join tree asks of a relation within it.
struct Restrictions {
    /// The clauses of this part that may be applied to the relation at once.
    clauses: Vec<*mut Node>,
    /// Whether the clauses above this part may be too. An outer join that can null the relation's rows ends that.
    takes_clauses_above: bool,
}

/// The clauses that may be applied at once to the relation of this number.
///
/// # Safety
/// The planner has made each condition of the query's join tree a list of clauses.
pub(in crate::pg) unsafe fn clauses_for(query: &pg_sys::Query, number: i32) -> Vec<*mut Node> {
    match unsafe { Restrictions::within(query.jointree.cast(), number) } {
        Some(restrictions) => restrictions.clauses,
        None => Vec::new(),
    }
}

// SAFETY, for these methods: the nodes belong to such a join tree, and each is cast to the type that its tag names.
impl Restrictions {
    /// `None` unless the relation is in this part of the tree.
    unsafe fn within(node: *mut Node, number: i32) -> Option<Self> {
        unsafe {
            pg_sys::check_stack_depth();
            if let Some(from) = cast::<pg_sys::FromExpr>(node, NodeTag::T_FromExpr) {
                let mut found = items(from.fromlist).find_map(|item| Self::within(item, number))?;
                found.add(from.quals);
                return Some(found);
            }
            if let Some(join) = cast::<pg_sys::JoinExpr>(node, NodeTag::T_JoinExpr) {
                return Self::within_join(join, number);
            }
            let relation = cast::<pg_sys::RangeTblRef>(node, NodeTag::T_RangeTblRef)?;
            (relation.rtindex == number).then(|| Self { clauses: Vec::new(), takes_clauses_above: true })
        }
    }

    unsafe fn within_join(join: &pg_sys::JoinExpr, number: i32) -> Option<Self> {
        let on_the_left = unsafe { Self::within(join.larg, number) };
        let is_left = on_the_left.is_some();
        let mut found = on_the_left.or_else(|| unsafe { Self::within(join.rarg, number) })?;
        match join.jointype {
            JoinType::JOIN_INNER | JoinType::JOIN_SEMI => unsafe { found.add(join.quals) },
            // The condition of such a join filters only its right side.
            JoinType::JOIN_LEFT | JoinType::JOIN_ANTI if is_left => {}
            JoinType::JOIN_LEFT | JoinType::JOIN_ANTI => {
                unsafe { found.add(join.quals) };
                found.takes_clauses_above = false;
            }
            _ => found.takes_clauses_above = false,
        }
        Some(found)
    }

    /// Adds the clauses of the next part up, if they may be applied.
    unsafe fn add(&mut self, clauses: *mut Node) {
        if self.takes_clauses_above {
            self.clauses.extend(unsafe { items::<Node>(clauses.cast()) });
        }
    }
}
