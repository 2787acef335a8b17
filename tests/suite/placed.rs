//! A packing kept in tables, so that plain SQL can check it.

use sbp_tests::{Db, Tree};

/// The arguments that pack `t` by `weight`. `capacity` is SQL, so it may be `NULL`.
pub fn problem(capacity: impl std::fmt::Display, options: &str) -> String {
    format!("'t', 'weight', {capacity}, options => '{options}'")
}

/// The call of `sbp_partition` on [`problem`].
pub fn packing(capacity: impl std::fmt::Display, options: &str) -> String {
    format!("sbp_partition({})", problem(capacity, options))
}

pub fn database_of(tree: &Tree) -> Db {
    let db = Db::with("");
    tree.load(&db, "t");
    db
}

/// Stores `sbp_partition(arguments)`, a packing of `t`, in these tables:
/// - `placed (id, parent_id, weight, bin_id)`: the leaves;
/// - `loads (bin_id, load)`;
/// - `under (node, height, id, weight, bin_id)`: each leaf once for each ancestor, with a null node
///   for an implicit root that counts;
/// - `nodes (node, leaves, weight, dispersal, bins)`.
#[track_caller]
pub fn place(db: &Db, arguments: &str) {
    db.run(&format!(
        "DROP TABLE IF EXISTS placed, loads, under, nodes;
         CREATE TABLE placed AS
             SELECT id, parent_id, weight, p.bin_id FROM sbp_partition({arguments}) p JOIN t ON id = leaf_id;
         CREATE TABLE loads AS SELECT bin_id, sum(weight) AS load FROM placed WHERE bin_id >= 0 GROUP BY 1;
         CREATE TABLE under AS
             WITH RECURSIVE up (node, height, id, weight, bin_id) AS (
                 SELECT parent_id, 1, id, weight, bin_id FROM placed
                 UNION ALL
                 SELECT t.parent_id, height + 1, up.id, up.weight, up.bin_id FROM up JOIN t ON t.id = node)
             SELECT * FROM up WHERE node IS NOT NULL OR (SELECT count(*) > 1 FROM t WHERE parent_id IS NULL);
         CREATE TABLE nodes AS
             SELECT node, count(*) AS leaves, sum(weight) AS weight,
                    count(DISTINCT bin_id) FILTER (WHERE bin_id >= 0) AS dispersal,
                    coalesce(array_agg(DISTINCT bin_id ORDER BY bin_id) FILTER (WHERE bin_id >= 0), '{{}}') AS bins
             FROM under GROUP BY node"
    ));
    let leaves = db.int("SELECT count(*) FROM t WHERE NOT EXISTS (SELECT FROM t c WHERE c.parent_id = t.id)");
    assert_eq!(db.text("SELECT count(*), count(DISTINCT id) FROM placed"), format!("{leaves}|{leaves}"));
}

/// These keys of `sbp_report(arguments)`, joined by `|`.
#[track_caller]
pub fn report(db: &Db, arguments: &str, keys: &str) -> String {
    let fields: Vec<_> = keys.split(' ').map(|key| format!("r->>'{key}'")).collect();
    db.text(&format!("SELECT {} FROM sbp_report({arguments}) r", fields.join(", ")))
}

/// Asserts that a condition, which may be followed by a FROM clause, is true.
#[track_caller]
pub fn holds(db: &Db, condition: &str) {
    assert_eq!(db.text(&format!("SELECT {condition}")), "t", "{condition}");
}
