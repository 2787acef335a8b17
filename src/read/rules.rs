//! Finds the subtrees that the options name.

use foldhash::HashMap;
use sbp_core::{Child, RowId, Rules};

use super::{Dataset, Keys};
use crate::pg::{Failure, Kind, text};
use crate::resolve::{NodeKey, Request};
use crate::wording::clipped;

pub fn rules(request: &Request, data: &Dataset) -> Rules {
    let options = &request.options;
    let find = |option, ids: Vec<&str>| subtrees(request, data, option, &ids).into_iter();
    let listed =
        |option, ids: &[NodeKey]| find(option, ids.iter().map(|id| &*id.0).collect()).flatten().collect();
    let pinned = find("pin", options.pin.keys().map(String::as_str).collect());
    Rules {
        keep_together: listed("keep_together", &options.keep_together),
        isolate: listed("isolate", &options.isolate),
        pins: pinned.zip(options.pin.values()).filter_map(|(subtree, bin)| Some((subtree?, bin.0))).collect(),
    }
}

pub fn isolated_rows(request: &Request, data: &Dataset) -> Vec<RowId> {
    rows(request, data, "isolate", &request.options.isolate.iter().map(|id| &*id.0).collect::<Vec<_>>())
}

fn rows(request: &Request, data: &Dataset, option: &str, ids: &[&str]) -> Vec<RowId> {
    let unknown = |id: &str| -> ! {
        Failure::invalid(format!("option \"{option}\" names a node that does not exist"))
            .detail(format!("Relation \"{}\" has no row with key \"{}\".", request.tree.name, clipped(id)))
            .hint(format!("Give values of its column \"{}\".", request.tree.id.name.text))
            .raise()
    };
    let (nodes, first_row) = (&data.rows.nodes, data.rows.first_node());
    let by_path = |id: &str| {
        nodes.paths.as_ref().map_or(RowId::NONE, |paths| paths.find(text::to_server(id).as_bytes()))
    };
    // Asking the key's type to parse an id is only safe if an error follows when it cannot.
    let could_be_key = |id: &str| match nodes.keys.of.kind {
        Kind::Text => true,
        Kind::Integer if id.parse::<i64>().is_ok_and(|key| nodes.keys.of.holds(key)) => true,
        _ => !by_path(id).is_some(),
    };
    let mut wanted = Keys::new(nodes.keys.of);
    for id in ids.iter().filter(|id| could_be_key(id)) {
        wanted.of.parse(id, |key| wanted.push(key)).unwrap_or_else(|| unknown(id));
    }
    let mut by_key = nodes.keys.find_all(&wanted).into_iter();
    let row = |id: &&str| {
        let row = if could_be_key(id) { by_key.next() } else { None };
        let row = row.filter(|row| row.is_some()).unwrap_or_else(|| by_path(id));
        if row.is_some() { RowId::new(first_row + row.index()) } else { unknown(id) }
    };
    ids.iter().map(row).collect()
}

/// `None` for a node with no leaves, on which a rule has no effect.
fn subtrees(request: &Request, data: &Dataset, option: &str, ids: &[&str]) -> Vec<Option<Child>> {
    if ids.is_empty() {
        return Vec::new();
    }
    let rows = rows(request, data, option, ids);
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
