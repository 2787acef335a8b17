//! The one walker of the server's trees: expressions, queries and the nodes of a running plan.
//!
//! The server is only ever asked for the children of one node, and the nodes that are still to be visited are kept on
//! the heap. So no tree is too deep, and a visitor never runs inside one of the server's frames.

use std::ffi::c_void;

use pgrx::pg_sys::{self, Node, NodeTag, PlanState};

use crate::pg::runtime::boundary::callback;

/// What to do once a node has been visited.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::pg) enum Step {
    /// Go on with the node's children.
    Descend,
    /// Go on without the node's children.
    Skip,
    /// End the walk.
    Stop,
}

/// Visits a node and all under it, parents first and from left to right. Returns true if the visitor stopped.
///
/// # Safety
/// `root` is an expression, a query, a list of such, or null.
pub(in crate::pg) unsafe fn expression(root: *mut Node, visit: impl FnMut(*mut Node) -> Step) -> bool {
    let children = |node: *mut Node, pending| unsafe {
        if (*node).type_ == NodeTag::T_Query {
            pg_sys::query_tree_walker(node.cast(), Some(callback(collect::<Node>)), pending, 0);
        } else {
            pg_sys::expression_tree_walker(node, Some(callback(collect::<Node>)), pending);
        }
    };
    walk(root, children, visit)
}

/// Visits the nodes of an expression that is parsed and not analyzed, as [`expression`] does.
///
/// # Safety
/// `root` is such an expression, a list of such, or null.
pub(in crate::pg) unsafe fn raw_expression(root: *mut Node, visit: impl FnMut(*mut Node) -> Step) -> bool {
    let children = |node, pending| unsafe {
        pg_sys::raw_expression_tree_walker(node, Some(callback(collect::<Node>)), pending);
    };
    walk(root, children, visit)
}

/// Visits the nodes of one query's own clauses and range table. A query within it is visited, but not entered.
///
/// # Safety
/// `query` points at a query.
pub(in crate::pg) unsafe fn query_level(query: *mut pg_sys::Query, mut visit: impl FnMut(*mut Node)) {
    unsafe {
        expression(query.cast(), |node| {
            if node == query.cast() {
                return Step::Descend;
            }
            visit(node);
            if (*node).type_ == NodeTag::T_Query { Step::Skip } else { Step::Descend }
        });
    }
}

/// Visits the nodes of a plan as [`expression`] does. A subplan may be under several of them.
///
/// # Safety
/// The plan's executor has started.
pub(in crate::pg) unsafe fn plan(root: *mut PlanState, visit: impl FnMut(*mut PlanState) -> Step) -> bool {
    let children = |node, pending| unsafe {
        pg_sys::planstate_tree_walker(node, Some(callback(collect::<PlanState>)), pending);
    };
    walk(root, children, visit)
}

/// Walks a tree depth first. `children` has the server call [`collect`] on each child of a node, with the context
/// that it is given.
fn walk<T>(
    root: *mut T,
    children: impl Fn(*mut T, *mut c_void),
    mut visit: impl FnMut(*mut T) -> Step,
) -> bool {
    let mut pending = Vec::<*mut T>::new();
    let mut next = if root.is_null() { None } else { Some(root) };
    while let Some(node) = next {
        match visit(node) {
            Step::Stop => return true,
            Step::Skip => {}
            Step::Descend => {
                let first_child = pending.len();
                children(node, (&raw mut pending).cast());
                pending[first_child..].reverse();
            }
        }
        pgrx::check_for_interrupts!();
        next = pending.pop();
    }
    false
}

/// The callback for the server's walkers, which notes a child and tells them to go on.
fn collect<T>(child: *mut T, pending: *mut c_void) -> bool {
    if !child.is_null() {
        // SAFETY: the context is the vector of `walk`.
        unsafe { (*pending.cast::<Vec<*mut T>>()).push(child) };
    }
    false
}
