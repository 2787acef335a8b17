//! Finds the subtrees that the options name.

use foldhash::HashMap;
use pgrx::pg_sys;
use sbp_core::{Child, RowId, Rules};

use super::dataset::{Dataset, Rule};
use super::keys::Keys;
use super::row_keys::NodeKeys;
use crate::packing::phrases::clipped;
use crate::packing::resolve::Request;
use crate::pg::{Failure, Kind, Type, Value, text};

/// The core's rules for the options `keep_together`, `isolate` and `pin`, less any that are waived.
pub fn rules(request: &Request, data: &Dataset) -> Rules {
    let mut in_force = request.options.rules();
    in_force.retain(|rule| !data.waived.contains(rule));
    let ids_of = |wanted: &str| -> Vec<&str> {
        in_force.iter().filter(|(option, _)| *option == wanted).map(|(_, id)| id.as_str()).collect()
    };
    let subtrees_of = |option| subtrees(request, data, option, &ids_of(option));

    let keep_together = subtrees_of("keep_together").into_iter().flatten().collect();
    let isolate = subtrees_of("isolate").into_iter().flatten().collect();
    let mut pins = Vec::new();
    for (subtree, id) in subtrees_of("pin").into_iter().zip(ids_of("pin")) {
        if let Some(subtree) = subtree {
            pins.push((subtree, request.options.pin[id].number));
        }
    }
    Rules { keep_together, isolate, pins }
}

/// The row of the node that a rule names. Raises an error if there is none.
pub fn rule_row(request: &Request, data: &Dataset, (option, id): &Rule) -> RowId {
    named_rows(request, data, option, &[id])[0]
}

/// The rows of the nodes that the option `isolate` names.
pub fn isolated_rows(request: &Request, data: &Dataset) -> Vec<RowId> {
    let ids: Vec<_> = request.options.isolate.iter().map(|id| id.text.as_str()).collect();
    named_rows(request, data, "isolate", &ids)
}

/// The subtree under each of `ids`, or `None` for a node with no leaves, on which a rule has no effect.
fn subtrees(request: &Request, data: &Dataset, option: &str, ids: &[&str]) -> Vec<Option<Child>> {
    if ids.is_empty() {
        return Vec::new();
    }
    let rows = named_rows(request, data, option, ids);
    let mut found: HashMap<RowId, Option<Child>> = rows.iter().map(|&row| (row, None)).collect();
    let tree = &data.tree;
    // Nodes come last, because a row that is placed under itself is both.
    for subtree in tree.leaf_ids().map(Child::Leaf).chain(tree.top_down().map(Child::Node)) {
        if let Some(slot) = found.get_mut(&tree.row_of(subtree)) {
            *slot = Some(subtree);
        }
    }
    rows.iter().map(|row| found[row]).collect()
}

/// The row that each of `ids` names, as a key or else as a path. Raises an error if one names none.
fn named_rows(request: &Request, data: &Dataset, option: &str, ids: &[&str]) -> Vec<RowId> {
    let nodes = &data.rows.nodes;
    let key_type = nodes.keys.of;
    let by_path = find_paths(nodes, ids);

    let mut keys = Keys::new(key_type);
    for (&id, &path_row) in ids.iter().zip(&by_path) {
        if could_be_key(key_type, id, path_row) {
            let parsed = key_type.parse(id, |key| keys.push(key));
            if parsed.is_none() {
                refuse_unknown_node(request, option, id)
            }
        }
    }
    let mut by_key = nodes.keys.find_all(&keys).into_iter();

    let mut rows = Vec::with_capacity(ids.len());
    for (&id, &path_row) in ids.iter().zip(&by_path) {
        let key_row = if could_be_key(key_type, id, path_row) { by_key.next() } else { None };
        let row = key_row.filter(|row| row.is_some()).unwrap_or(path_row);
        if !row.is_some() {
            refuse_unknown_node(request, option, id)
        }
        rows.push(RowId::new(data.rows.first_node() + row.index()));
    }
    rows
}

/// The node that has each of `ids` as its path, or `NONE`.
fn find_paths(nodes: &NodeKeys, ids: &[&str]) -> Vec<RowId> {
    let Some(paths) = &nodes.paths else { return vec![RowId::NONE; ids.len()] };
    let mut wanted = Keys::new(Type::of(pg_sys::TEXTOID));
    for id in ids {
        wanted.push(Value::Bytes(text::to_server(id).as_bytes()));
    }
    paths.find_all(&wanted)
}

/// Whether to look `id` up as a key. `path_row` is the node that has it as its path, or `NONE`.
///
/// Asking the key's type to parse an id is only safe if an error follows when it cannot. And where there
/// is such a path, "0002" is that path and not the key 2.
fn could_be_key(key_type: Type, id: &str, path_row: RowId) -> bool {
    let is_plain_integer = || id.parse().is_ok_and(|key| key_type.holds(key) && key.to_string() == id);
    match key_type.kind {
        Kind::Text => true,
        Kind::Integer if is_plain_integer() => true,
        _ => !path_row.is_some(),
    }
}

fn refuse_unknown_node(request: &Request, option: &str, id: &str) -> ! {
    Failure::invalid(format!("option \"{option}\" names a node that does not exist"))
        .detail(format!("Relation \"{}\" has no row with key \"{}\".", request.tree.name, clipped(id)))
        .hint(format!("Give values of its column \"{}\".", request.tree.id.name.text))
        .raise()
}
