//! `sbp_rebalance`. Every plan is checked by plain SQL that makes its moves one by one.

mod arguments;
mod mending;
mod rules;
mod shapes;
mod thrift;

use sbp_tests::Db;

/// `t (id, parent_id, weight, bin_id)`: root 1 over nodes 10, 20, …, each over leaves of weight 1
/// numbered from 100 times the node. `groups` has each node's number of leaves, and their bin.
fn placed(groups: &[(i32, i32)]) -> Db {
    let db = Db::with(
        "CREATE TABLE t (id int PRIMARY KEY, parent_id int, weight numeric, bin_id int);
         INSERT INTO t VALUES (1)",
    );
    for (node, (leaves, bin)) in (10..).step_by(10).zip(groups) {
        db.run(&format!(
            "INSERT INTO t VALUES ({node}, 1);
             INSERT INTO t SELECT {node} * 100 + i, {node}, 1, {bin} FROM generate_series(0, {leaves} - 1) i"
        ));
    }
    db
}

/// `t` with root 1 and these rows, which are `(id, parent_id, weight, bin_id), …`.
fn with_rows(rows: &str) -> Db {
    let db = placed(&[]);
    db.run(&format!("INSERT INTO t VALUES {rows}"));
    db
}

/// The call that rebalances `t`. `options` is what goes between the braces.
fn call(capacity: &str, options: &str) -> String {
    format!("sbp_rebalance('t', 'weight', {capacity}, options => '{{{options}}}')")
}

/// Makes a call's moves in `table`, and keeps them in `moves`. `capacity` is an expression in `bin`,
/// which no move may take its bin past. Returns the NOTICEs.
#[track_caller]
fn apply_to(db: &Db, table: &str, call: &str, capacity: &str) -> Vec<String> {
    db.run("DROP TABLE IF EXISTS moves");
    let notices = db.notices(&format!("CREATE TABLE moves AS SELECT * FROM {call} WITH ORDINALITY"));
    let wrong = db.rows(&format!(
        "WITH changes (step, bin, change, arrives) AS (
             SELECT 0, bin_id, sum(weight), false FROM {table} GROUP BY bin_id
             UNION ALL SELECT ordinality, from_bin, -weight, false FROM moves
             UNION ALL SELECT ordinality, to_bin, weight, true FROM moves),
         loads AS (SELECT *, sum(change) OVER (PARTITION BY bin ORDER BY step) AS load FROM changes)
         SELECT format('move %s takes bin %s to %s', step, bin, load) FROM loads
         WHERE arrives AND (load <= {capacity}) IS NOT TRUE
         UNION ALL
         SELECT format('%s is no move of a row', m) FROM moves m LEFT JOIN {table} t ON t.id = m.leaf_id
         WHERE t.id IS NULL OR m.from_bin IS DISTINCT FROM t.bin_id OR m.weight <> t.weight
               OR m.to_bin = m.from_bin OR m.to_bin < 0
         UNION ALL
         SELECT format('%s moves twice', leaf_id) FROM moves GROUP BY leaf_id HAVING count(*) > 1
         LIMIT 5"
    ));
    assert!(wrong.is_empty(), "{call}\n{wrong:?}");
    db.run(&format!("UPDATE {table} SET bin_id = to_bin FROM moves WHERE id = leaf_id"));
    notices
}

/// Makes a call's moves in `t`, after which it must have nothing more to do. Returns the weight that left a bin.
#[track_caller]
fn mend_within(db: &Db, call: &str, capacity: &str) -> i64 {
    assert_eq!(apply_to(db, "t", call, capacity), [""; 0], "{call}");
    assert_eq!(db.int(&format!("SELECT count(*) FROM {call}")), 0, "{call} again");
    assert_eq!(db.int("SELECT count(*) FROM t WHERE weight IS NOT NULL AND coalesce(bin_id, -1) < 0"), 0);
    moved(db)
}

/// The same at capacity 10.
#[track_caller]
fn mend(db: &Db, options: &str) -> i64 {
    mend_within(db, &call("10", options), "10")
}

fn moved(db: &Db) -> i64 {
    db.int("SELECT coalesce(sum(weight), 0)::bigint FROM moves WHERE from_bin >= 0")
}

/// `bin:load bin:load …`
fn loads(db: &Db) -> String {
    let rows = db.rows("SELECT bin_id, sum(weight) FROM t WHERE bin_id IS NOT NULL GROUP BY 1 ORDER BY 1");
    rows.join(" ").replace('|', ":")
}

/// The bins of a node's own leaves.
fn bins_of(db: &Db, node: i32) -> String {
    db.rows(&format!("SELECT DISTINCT bin_id FROM t WHERE parent_id = {node} ORDER BY 1")).join(" ")
}

fn dispersal(db: &Db) -> i64 {
    db.recursive_dispersal("SELECT id, parent_id, bin_id FROM t")
}
