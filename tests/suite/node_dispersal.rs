//! `sbp_node_dispersal`: one row for each internal node.

use sbp_tests::{ALGORITHMS, Db, Tree};

use crate::placed::{database_of, holds, place, report};
use crate::{SMALL_TREE, tree_of};

#[track_caller]
fn rows(db: &Db, arguments: &str) -> Vec<String> {
    db.rows(&format!("SELECT * FROM sbp_node_dispersal({arguments}) ORDER BY depth, node_id"))
}

#[test]
fn rows_agree_with_sql_and_add_up_to_the_report() {
    let db = Db::with("");
    for seed in 0..4 {
        Tree::random(seed, 80, 20).load(&db, "t");
        db.run("ALTER TABLE t ADD bin_id int; UPDATE t SET bin_id = nullif(id % 6 * 3 - 3, 6)");
        for algo in ALGORITHMS.into_iter().chain(["current"]) {
            let arguments = format!("'t', 'weight', 60, '{algo}'");
            place(&db, &arguments);
            db.run(&format!(
                "DROP TABLE IF EXISTS got; CREATE TABLE got AS SELECT * FROM sbp_node_dispersal({arguments})"
            ));
            let expected = db.rows(
                "SELECT node::text, weight, leaves, dispersal, bins,
                        (SELECT max(b.height - a.height) FROM under a JOIN under b USING (id)
                         WHERE a.node IS NOT DISTINCT FROM nodes.node)
                 FROM nodes ORDER BY 1",
            );
            let got = db.rows("SELECT node_id, weight, leaves, dispersal, bins, depth FROM got ORDER BY 1");
            assert_eq!(got, expected, "{algo}, seed {seed}");
            assert_eq!(
                db.text("SELECT count(*), sum(dispersal) FROM got"),
                report(&db, &arguments, "nodes dispersal")
            );
            let bound = report(&db, &arguments, "lower_bound");
            holds(
                &db,
                &format!("sum(lower_bound) <= {bound} AND bool_and(lower_bound >= weight / 60) FROM got"),
            );
            holds(&db, &format!("'{algo}' = 'current' OR bool_and(lower_bound <= dispersal) FROM got"));
        }
    }
}

#[test]
fn a_single_root_is_at_depth_zero() {
    let found = rows(&Db::with(SMALL_TREE), "'t', 'weight', 10");
    assert_eq!(found, ["1|0|20|4|2|2|{1,2}", "2|1|10|2|1|1|{1}", "3|1|10|2|1|1|{2}"]);
}

#[test]
fn an_implicit_root_has_a_null_id() {
    let db = tree_of("(1, NULL, NULL), (2, 1, 0.5), (3, NULL, 0.75)");
    assert_eq!(rows(&db, "'t', 'weight', 2"), ["NULL|0|1.25|2|1|1|{1}", "1|1|0.5|1|1|1|{1}"]);
}

#[test]
fn bins_have_the_numbers_that_pins_give_them() {
    let found = rows(&Db::with(SMALL_TREE), r#"'t', 'weight', 10, options => '{"pin": {"2": 8}}'"#);
    assert_eq!(found, ["1|0|20|4|2|2|{1,8}", "2|1|10|2|1|1|{8}", "3|1|10|2|1|1|{1}"]);
}

#[test]
fn nodes_without_leaves_have_no_row() {
    let db = Db::with(
        "CREATE TABLE t (id text, parent_id text); INSERT INTO t VALUES ('a', NULL), ('b', 'a'), ('bare', NULL);
         CREATE TABLE docs (id int, parent_id text); INSERT INTO docs VALUES (1, 'a'), (2, 'b')",
    );
    assert_eq!(rows(&db, "'t', NULL, 1, leaf_table => 'docs'"), ["a|0|2|2|2|2|{1,2}", "b|1|1|1|1|1|{2}"]);
    db.run("TRUNCATE docs");
    assert_eq!(rows(&db, "'t', NULL, 1, leaf_table => 'docs'"), [""; 0]);
}

#[test]
fn an_empty_table_gives_no_rows() {
    assert_eq!(rows(&database_of(&Tree::default()), "'t', 'weight', 10"), [""; 0]);
}
