//! Decides which column plays which part, and so what is read from each table.

use super::arguments::Arguments;
use super::column_types::{bin_column, common_type, key_type, number_column};
use super::detector::Detector;
use super::options::Options;
use super::paths::PathColumn;
use super::relation::Relation;
use super::source::{Link, Source, Weigh};
use crate::pg::{Column, On, Role, Type};

/// What to read from the tree's table, and from the leaf table if there is one.
pub struct Sources {
    pub tree: Source,
    pub leaf_table: Option<Source>,
}

/// Finds and checks the columns of both tables. `reads_bins` says whether the leaves' bins are needed.
pub fn detect(arguments: &Arguments, options: &Options, reads_bins: bool) -> Sources {
    let tree_table = Relation::open(arguments.parent_table);
    let leaf_table = arguments.leaf_table.map(Relation::open);
    let tree = Detector { table: &tree_table, arguments, options };
    let leaves = leaf_table.as_ref().map(|table| Detector { table, arguments, options });

    let path = options.path_col.as_ref().map(|name| PathColumn::new(tree.table, name, options));
    let (node_id, node_parent) = if let Some(path) = &path {
        (tree.path_key(&path.column, leaves.as_ref()), None)
    } else {
        let (id, parent) = tree.id_and_parent(leaves.as_ref());
        (id, Some(parent))
    };

    // The tree's key and the parent columns of both tables are compared in one type.
    let mut node_type = key_type(tree.table, node_id);
    if let Some(parent) = node_parent {
        node_type = common_type(tree.table, parent, node_id, node_type);
    }

    let mut leaf_source = None;
    if let Some(leaves) = &leaves {
        let id = leaves.leaf_id();
        let parent = leaves.leaf_parent(tree.table, node_id, path.as_ref());
        node_type = common_type(leaves.table, parent, node_id, node_type);
        let link = Link::Parent(parent.clone(), node_type);
        let mut source = linked_rows(leaves.table, id, key_type(leaves.table, id), link);
        add_leaf_columns(&mut source, leaves, reads_bins);
        leaf_source = Some(source);
    }

    let link = match node_parent {
        Some(parent) => Link::Parent(parent.clone(), node_type),
        None => Link::Path(path.expect("a tree has parents or paths")),
    };
    let mut tree_source = linked_rows(tree.table, node_id, node_type, link);
    if leaves.is_none() {
        add_leaf_columns(&mut tree_source, &tree, reads_bins);
    }
    add_node_columns(&mut tree_source, tree.table, options);
    Sources { tree: tree_source, leaf_table: leaf_source }
}

/// A source that reads only the key of each row and where the row hangs.
fn linked_rows(table: &Relation, id: &Column, id_type: Type, link: Link) -> Source {
    let list_key = table.list_key.and_then(|number| table.numbered(number));
    let may_read = |column: &&Column| Role::current().may("SELECT", On::Column(table.oid, column.number));
    Source {
        name: table.name.clone(),
        sql: table.sql.clone(),
        id: id.clone(),
        id_type,
        link,
        weigh: Weigh::Equally,
        bin: None,
        cost: None,
        label: None,
        list_key: list_key.filter(may_read).cloned(),
    }
}

/// Adds the columns that only the table with the leaves has: the weight and the bin.
fn add_leaf_columns(source: &mut Source, leaves: &Detector, reads_bins: bool) {
    source.weigh = match leaves.arguments.weight_col.as_deref() {
        None => Weigh::Equally,
        Some("*") => {
            // Without the bin, so that placing a row does not change its weight.
            let others = leaves.table.columns.iter().filter(|&column| Some(column) != leaves.bin());
            Weigh::Size(others.cloned().collect())
        }
        Some(name) => Weigh::Column(number_column(leaves.table, name, "weight_col")),
    };
    if reads_bins {
        source.bin = Some(bin_column(leaves.table, leaves.bin_name()));
    }
}

/// Adds the columns that only the tree's table has: the cost and the label.
fn add_node_columns(source: &mut Source, table: &Relation, options: &Options) {
    if let Some(name) = &options.cost_col {
        source.cost = Some(number_column(table, name, "option cost_col"));
    }
    if let Some(name) = &options.label_col {
        source.label = Some(table.require(name, "option label_col").clone());
    }
}
