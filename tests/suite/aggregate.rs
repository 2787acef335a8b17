//! `sbp_dispersal`.

use sbp_tests::sqlstate::*;
use sbp_tests::{Db, Tree};

/// Loads a random forest as `placed (id, parent_id, bin)`, its leaves scattered over seven bins.
fn scatter(db: &Db, seed: u64, rows: usize) {
    Tree::random(seed, rows, 6).load(db, "t");
    db.run("CREATE VIEW placed AS SELECT id, parent_id, weight AS bin FROM t");
}

fn over(rows: &str) -> String {
    format!("SELECT sbp_dispersal(id, parent_id, bin) FROM (VALUES {rows}) v (id, parent_id, bin)")
}

#[test]
fn equals_a_recursive_count_in_any_row_order() {
    let db = Db::with("");
    for seed in 0..30 {
        scatter(&db, seed, 5 + 10 * seed as usize);
        let expected = db.recursive_dispersal("TABLE placed");
        for order in ["id", "id DESC", "hashint8(id)"] {
            let sql = format!("SELECT sbp_dispersal(id, parent_id, bin ORDER BY {order}) FROM placed");
            assert_eq!(db.int(&sql), expected, "seed {seed}");
        }
    }
}

#[test]
fn works_with_group_by_and_filter() {
    let db = Db::with("");
    scatter(&db, 1, 400);
    let merged = |bins| format!("SELECT id, parent_id, bin % {bins} FROM placed");
    let expected = [1, 2, 3].map(|bins| db.recursive_dispersal(&merged(bins)).to_string());
    for hashed in ["on", "off"] {
        let by_group = db.rows(&format!(
            "SET enable_hashagg = {hashed};
             SELECT sbp_dispersal(id, parent_id, bin % n) FROM placed, generate_series(1, 3) n GROUP BY n ORDER BY n"
        ));
        assert_eq!(by_group, expected);
    }
    assert_eq!(
        db.int("SELECT sbp_dispersal(id, parent_id, bin) FILTER (WHERE bin IS NULL OR bin < 3) FROM placed"),
        db.recursive_dispersal("SELECT * FROM placed WHERE bin IS NULL OR bin < 3"),
    );
}

#[test]
fn works_as_a_window_function() {
    let db = Db::with("");
    let running = db.rows(
        "SELECT sbp_dispersal(id, parent_id, bin) OVER (ORDER BY id)
         FROM (VALUES (1, NULL, NULL), (2, 1, 1), (3, 1, 2), (4, 1, 2), (5, 1, 3)) v (id, parent_id, bin)",
    );
    assert_eq!(running, ["0", "1", "2", "2", "3"]);
}

#[test]
fn runs_in_parallel_workers() {
    let db = Db::with(
        "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;
         SET parallel_leader_participation = off",
    );
    Tree::two_levels(2000, &[0, 1, 1, 2, 3, 5, 8, 13, 21, 34]).load(&db, "t");
    let expected = db.recursive_dispersal("SELECT id, parent_id, (weight * id) % 11 FROM t");
    for (key, bin) in [("bigint", "bigint"), ("text", "text"), ("numeric", "numeric")] {
        let sql =
            format!("SELECT sbp_dispersal(id::{key}, parent_id::{key}, ((weight * id) % 11)::{bin}) FROM t");
        let plan = db.rows(&format!("EXPLAIN (ANALYZE) {sql}")).join("\n");
        assert!(plan.contains("Partial Aggregate") && plan.contains("Workers Launched: 2"), "{plan}");
        assert_eq!(db.int(&sql), expected, "{key}");
    }
}

#[test]
fn takes_any_type_of_key_and_of_bin() {
    let db = Db::with("");
    scatter(&db, 2, 300);
    let expected = db.recursive_dispersal("TABLE placed");
    for arguments in [
        "id::int, parent_id::smallint, bin::smallint",
        "'nœud ' || id, 'nœud ' || parent_id, 'shard_' || bin",
        "md5(id::text)::uuid, md5(parent_id::text)::uuid, bin::oid",
        "id::numeric(10, 2), parent_id::numeric, ('shard_' || bin)::name",
        "id, parent_id, md5(bin::text)::uuid",
    ] {
        assert_eq!(
            db.int(&format!("SELECT sbp_dispersal({arguments}) FROM placed")),
            expected,
            "{arguments}"
        );
    }
}

#[test]
fn no_rows_give_null() {
    let db = Db::with("");
    assert_eq!(db.text("SELECT sbp_dispersal(1, 1, 1) WHERE false"), "NULL");
}

#[test]
fn a_row_without_an_id_is_a_leaf_under_its_parent() {
    let db = Db::with("");
    assert_eq!(db.int(&over("(1, NULL, NULL), (2, 1, NULL), (NULL, 2, 1), (NULL, 2, 2), (NULL, 1, 3)")), 5);
}

#[test]
fn the_bin_of_a_row_with_children_counts_under_that_row() {
    let db = Db::with("");
    assert_eq!(db.int(&over("(1, NULL, NULL), (2, 1, 7), (3, 2, 8)")), 4);
}

#[test]
fn children_of_an_undeclared_parent_are_roots() {
    let db = Db::with("");
    assert_eq!(db.int(&over("(2, 99, NULL), (3, 2, 1), (4, 2, 2)")), 2);
    assert_eq!(db.int(&over("(2, 99, NULL), (3, 2, 1), (4, 98, NULL), (5, 4, 2)")), 4);
}

#[test]
fn a_root_may_be_its_own_parent() {
    let db = Db::with("");
    assert_eq!(db.int(&over("(1, 1, NULL), (2, 1, 1), (3, 1, 2)")), 2);
}

#[test]
fn a_cycle_is_an_error() {
    let db = Db::with("");
    db.error(&over("(71, 72, NULL), (72, 71, NULL), (3, 71, 1)")).is(INVALID_RECURSION).names("71").hints("");
}
