//! Turns a layout's definition into a request for a rebalance, and reads from that which columns it uses.

use pgrx::pg_sys::Oid;
use serde_json::{Map, Value as Json};

use super::definition::Definition;
use crate::packing::resolve::{Arguments, Given, Link, Purpose, Request, Weigh};

/// The request for a rebalance of a layout's tables, under these packing options.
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

/// The names of the columns that a request reads, by option.
pub fn columns(request: &Request) -> Map<String, Json> {
    let tree = &request.tree;
    let mut columns = Vec::new();
    match &tree.link {
        Link::Parent(parent, _) => columns.push(("parent_col", parent)),
        Link::Path(path) => columns.push(("path_col", &path.column)),
    }
    columns.push(("id_col", &tree.id));
    if let Some(cost) = &tree.cost {
        columns.push(("cost_col", cost));
    }

    if let Some(leaf_table) = &request.leaf_table {
        let (parent, _) = leaf_table.parent();
        columns.push(("leaf_id_col", &leaf_table.id));
        columns.push(("leaf_parent_col", parent));
    }
    if let Some(bin) = &request.leaves().bin {
        columns.push(("bin_col", bin));
    }
    if let Weigh::Column(weight) = &request.leaves().weigh {
        columns.push(("weight_col", weight));
    }

    columns.into_iter().map(|(option, column)| (option.to_owned(), column.name.text.clone().into())).collect()
}
