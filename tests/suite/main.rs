//! The extension as its users see it: SQL in, rows and errors out. One module a topic.

mod aggregate;
mod algorithms;
mod arguments;
mod auto;
mod bad_rows;
mod bin_map;
mod columns;
mod combined;
mod costs;
mod crashes;
mod cron;
mod docs;
mod fixtures;
mod hostile;
mod interrupts;
mod keys;
mod layouts;
mod leaf_table;
mod memory;
mod node_dispersal;
mod paper;
mod paths;
mod placed;
mod planner;
mod rebalance;
mod relations;
mod releases;
mod report;
mod rules;
mod security;
mod servers;
mod shapes;
mod shards;
mod supply;
mod treemap;
mod weights;

/// Two nodes whose leaves fill one bin each at capacity 10.
const SMALL_TREE: &str = "
    CREATE TABLE t (id int, parent_id int, weight int);
    INSERT INTO t VALUES (1, NULL, NULL), (2, 1, NULL), (3, 1, NULL),
                         (4, 2, 6), (5, 3, 7), (6, 2, 4), (7, 3, 3);";

/// The only optimal packing of [`SMALL_TREE`] at capacity 10.
const SMALL_PACKING: &str = "4:1 5:2 6:1 7:2";

/// A database with `t (id, parent_id, weight)` holding these rows.
#[track_caller]
fn tree_of(rows: &str) -> sbp_tests::Db {
    sbp_tests::Db::with(&format!(
        "CREATE TABLE t (id int, parent_id int, weight numeric); INSERT INTO t VALUES {rows}"
    ))
}

/// The call that packs `t` by `weight` at capacity 10 with these options.
fn pack_with(options: &str) -> String {
    format!("sbp_partition('t', 'weight', 10, options => '{options}')")
}

/// The call that packs `t` by `weight` at capacity 10.
const PACK: &str = "sbp_partition('t', 'weight', 10)";

/// A setting of the seeded tests, such as `POINTS`, from the environment.
fn number_from(variable: &str) -> Option<u64> {
    let text = std::env::var(variable).ok().filter(|text| !text.is_empty())?;
    Some(text.parse().unwrap_or_else(|_| panic!("{variable} must be a number")))
}
