//! A tree kept as paths, beside the same tree by parent pointers and a scan that splits the paths.

use sbp_tests::Db;

use crate::table::Table;
use crate::timing::cost;

const PATHS: i64 = 1_000_000;
const ROUNDS: usize = 2;

/// Lists the first million leaves of `tree (id, parent_id, weight)`, each with its ancestors' ids as its path.
pub fn run(db: &Db, tree: &str) {
    db.run(&format!(
        "SET LOCAL work_mem = '1GB';
         CREATE TEMP TABLE nodes AS
         WITH RECURSIVE internal AS (SELECT * FROM {tree} WHERE id IN (SELECT parent_id FROM {tree})), walk AS (
             SELECT id, parent_id, '/' || id AS path FROM internal WHERE parent_id IS NULL
             UNION ALL SELECT t.id, t.parent_id, path || '/' || t.id FROM walk JOIN internal t ON t.parent_id = walk.id)
         TABLE walk;
         CREATE TEMP TABLE leaves AS
         SELECT * FROM {tree} t WHERE NOT EXISTS (SELECT FROM nodes WHERE id = t.id) ORDER BY id LIMIT {PATHS};
         CREATE UNLOGGED TABLE listing AS
         SELECT concat(path, '/', l.id) AS path, weight FROM leaves l LEFT JOIN nodes n ON n.id = l.parent_id \
         ORDER BY l.id;
         CREATE UNLOGGED TABLE pointers AS SELECT id, parent_id FROM nodes;
         CREATE UNLOGGED TABLE pointed AS TABLE leaves;
         DROP TABLE nodes, leaves"
    ));
    db.run("VACUUM ANALYZE listing, pointers");
    let capacity = db.int("SELECT greatest(sum(weight) / 64, max(weight))::bigint FROM listing");
    let by_path = format!(r#"'listing', 'weight', {capacity}, options => '{{"path_col": "path"}}'"#);
    let by_parent = format!("'pointers', 'weight', {capacity}, leaf_table => 'pointed'");
    let statements = [
        "SELECT sum(cardinality(string_to_array(path, '/'))), sum(weight) FROM listing".to_owned(),
        format!("SELECT count(*) FROM sbp_partition_as(NULL::text, {by_path})"),
    ];
    let [scan, ours] = statements.map(|sql| (0..ROUNDS).map(|_| cost(db, &sql).time).min().expect("a round"));
    let excess = |arguments: &str| {
        db.int(&format!("SELECT (r->'dispersal')::int - (r->'nodes')::int FROM sbp_report({arguments}) r"))
    };
    let header = ["tree", "paths", "split scan, s", "auto / scan", "excess by path", "excess by parent"];
    Table::new("Paths", &header).row(&[
        &tree,
        &db.int("SELECT count(*) FROM listing"),
        &scan,
        &format!("{:.1}", ours.0.div_duration_f64(scan.0)),
        &excess(&by_path),
        &excess(&by_parent),
    ]);

    db.run("TRUNCATE listing; INSERT INTO listing VALUES (repeat('/a', 100000), 1)");
    let time = cost(db, &format!("SELECT sbp_report({by_path})")).time;
    println!("\n- A path of 100,000 parts is answered in {time} s.");
    db.run("DROP TABLE listing, pointers, pointed");
}
