//! Finds the subtrees that the options name.

use foldhash::HashMap;
use pgrx::pg_sys;
use sbp_core::{Child, RowId, Rules};

use super::{Dataset, Keys};
use crate::packing::resolve::Request;
use crate::packing::wording::clipped;
use crate::pg::{Failure, Kind, Type, Value, text};

/// An option, and a node that it names.
pub type Rule = (&'static str, String);

pub fn rules(request: &Request, data: &Dataset) -> Rules {
    let mut all = request.options.rules();
    all.retain(|rule| !data.waived.contains(rule));
    let find = |option| {
        let ids: Vec<_> = all.iter().filter(|rule| rule.0 == option).map(|rule| &*rule.1).collect();
        subtrees(request, data, option, &ids)
            .into_iter()
            .zip(ids)
            .filter_map(|(subtree, id)| Some((subtree?, id)))
    };
    Rules {
        keep_together: find("keep_together").map(|found| found.0).collect(),
        isolate: find("isolate").map(|found| found.0).collect(),
        pins: find("pin").map(|(subtree, id)| (subtree, request.options.pin[id].0)).collect(),
    }
}

pub fn rule_row(request: &Request, data: &Dataset, (option, id): &Rule) -> RowId {
    rows(request, data, option, &[id])[0]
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
    let by_path = nodes.paths.as_ref().map_or(vec![RowId::NONE; ids.len()], |paths| {
        let mut wanted = Keys::new(Type::of(pg_sys::TEXTOID));
        ids.iter().for_each(|id| wanted.push(Value::Bytes(text::to_server(id).as_bytes())));
        paths.find_all(&wanted)
    });
    // Asking the key's type to parse an id is only safe if an error follows when it cannot.
    // And where there is such a path, "0002" is that path and not the key 2.
    let is_integer = |id: &str| id.parse().is_ok_and(|key| nodes.keys.of.holds(key) && key.to_string() == id);
    let could_be_key = |id: &str, by_path: RowId| match nodes.keys.of.kind {
        Kind::Text => true,
        Kind::Integer if is_integer(id) => true,
        _ => !by_path.is_some(),
    };
    let named = || ids.iter().copied().zip(by_path.iter().copied());
    let mut wanted = Keys::new(nodes.keys.of);
    for (id, _) in named().filter(|&(id, by_path)| could_be_key(id, by_path)) {
        wanted.of.parse(id, |key| wanted.push(key)).unwrap_or_else(|| unknown(id));
    }
    let mut by_key = nodes.keys.find_all(&wanted).into_iter();
    let row = |(id, by_path)| {
        let row = if could_be_key(id, by_path) { by_key.next() } else { None };
        let row = row.filter(|row| row.is_some()).unwrap_or(by_path);
        if row.is_some() { RowId::new(first_row + row.index()) } else { unknown(id) }
    };
    named().map(row).collect()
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
