//! What keeps a layout from reading few bins, for `sbp_check`.

use crate::layout::Layout;
use crate::layout::lookups::path_tree::PathTree;
use crate::pg::{Failure, settings};
use crate::table::key_hash::can_be_hashed;
use crate::table::keys::Directory;
use crate::table::not_ready;

/// Why routing is off, for a layout whose routes do not hold.
pub fn why_routing_is_off(layout: &Layout) -> &'static str {
    if !layout.keys_are_sealed() {
        "The key directory has not passed its check."
    } else if !layout.triggers_are_current() {
        "A trigger that keeps the routes is off, missing or new."
    } else {
        "The routes have not been checked since a write may have missed them."
    }
}

/// What no run mends: the routes of a parent column whose values all look alike to them.
pub fn problem(layout: &Layout) -> Option<Failure> {
    let parent = &layout.parent;
    if !layout.table.is_partitioned() || can_be_hashed(parent.of) {
        return None;
    }
    let message = format!(
        "lookups by column \"{}\" read every bin, because type {} has no hash function",
        parent.name,
        parent.of.name()
    );
    Some(not_ready(
        message,
        "Give the type a default hash operator class with an extended hash function, or key the tree by another column.",
    ))
}

/// What makes some lookups slow, and may be as the user wants it.
pub fn remarks(layout: &Layout) -> Vec<Failure> {
    let Layout { table, tree, .. } = layout;
    let mut remarks = Vec::new();
    if !table.is_partitioned() {
        return remarks;
    }
    if settings::get(c"sbp.enable_pruning") == "off" {
        remarks.push(
            Failure::remark("sbp.enable_pruning is off, so queries read every bin").hint("Turn it on."),
        );
    }
    if Directory::of(table.oid).is_none() {
        let message = format!("{table} has no key directory, so queries by key read every bin");
        remarks.push(Failure::remark(message).hint("Call sbp_convert_table on it to make one."));
    }
    if let Some(paths) = PathTree::of(layout).filter(|paths| paths.index.is_none()) {
        let message = format!(
            "no index of {tree} finds the paths under a node, so a lookup of a subtree reads the whole tree"
        );
        let hint = format!(
            "In a table without row security, give column \"{}\" a B-tree index, with text_pattern_ops unless it is an ltree.",
            paths.column.column.name
        );
        remarks.push(Failure::remark(message).hint(hint));
    }
    remarks
}
