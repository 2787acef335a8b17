//! Gives the nodes the costs in `cost_col`.

use sbp_core::decimal::{Decimal, Round, Unit};
use sbp_core::{RowId, Tree};

use super::numbers::{Flaw, Numbers, refuse_flaws};
use super::row_keys::RowKeys;

/// The factor by which the costs that [`apply`] sets may still be multiplied without overflow.
pub const HEADROOM: usize = 16;

/// Sets the tree's costs, and returns what one unit of cost stands for. A node without a cost counts once.
pub fn apply(tree: &mut Tree, rows: &RowKeys, costs: &Numbers, table: &str) -> Unit {
    let given = |row: RowId| rows.in_tree_table(row).map_or(Err(Flaw::Null), |index| costs.get(index));
    let node_rows = || tree.top_down().map(|node| tree.node_rows()[node]);
    refuse_flaws(table, "costs", node_rows, given, |row| rows.show(row));

    let cost = |row| given(row).unwrap_or(Decimal::ONE);
    let limit = ((1 << 62) / HEADROOM / tree.leaf_count().max(1)).max(tree.nodes().len());
    let unit = Unit::fitting(tree.node_rows().iter().map(|&row| cost(row)), limit as u64);
    tree.set_costs(|row| unit.count(cost(row), Round::Up));
    unit
}
