//! A layout's definition as a request for a rebalance.

use pgrx::pg_sys::Oid;
use serde_json::{Map, Value as Json};

use super::definition::Definition;
use crate::packing::resolve::{Arguments, Given, Link, Purpose, Request, Weigh};

/// The names of the columns that a request reads, by option.
pub fn columns(request: &Request) -> Map<String, Json> {
    let (nodes, leaves) = (&request.tree, request.leaf_table.as_ref());
    let columns = [
        match &nodes.link {
            Link::Parent(parent, _) => ("parent_col", Some(parent)),
            Link::Path(path) => ("path_col", Some(&path.column)),
        },
        ("id_col", Some(&nodes.id)),
        ("cost_col", nodes.cost.as_ref()),
        ("leaf_id_col", leaves.map(|leaves| &leaves.id)),
        ("leaf_parent_col", leaves.map(|leaves| leaves.parent().0)),
        ("bin_col", request.leaves().bin.as_ref()),
        ("weight_col", if let Weigh::Column(column) = &request.leaves().weigh { Some(column) } else { None }),
    ];
    columns
        .into_iter()
        .filter_map(|(option, column)| Some((option.to_owned(), column?.name.text.clone().into())))
        .collect()
}

pub fn request(definition: &Definition, table: Oid, tree: Oid, options: Given) -> Request {
    let arguments = Arguments {
        function: "sbp_create_layout".into(),
        parent_table: tree,
        weight_col: definition.weight_col.clone(),
        capacity: definition.capacity.clone(),
        algo: Some(definition.algo.clone()),
        leaf_table: definition.two_tables.then_some(table),
        options,
    };
    Request::of(&arguments, Purpose::Rebalance)
}
