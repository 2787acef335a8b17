//! Keys, weights and nodes of every kind.

use super::*;

/// Root 1 over 2 and 3; 4 under 2; 5 and 6 under 3.
const CATS: &str = "CREATE TABLE cats (id int, parent_id int);
                    INSERT INTO cats VALUES (1, NULL), (2, 1), (3, 1), (4, 2), (5, 3), (6, 3);";

fn with_docs(of_id: &str, of_size: &str, rows: &str) -> Db {
    Db::with(&format!(
        "CREATE EXTENSION citext; {CATS} CREATE TABLE docs (id {of_id}, parent_id int, size {of_size});
         INSERT INTO docs {rows}"
    ))
}

fn bins(db: &Db) -> String {
    db.rows("SELECT coalesce(node_id, '') || ':' || bin_id FROM map ORDER BY 1").join(" ")
}

#[test]
fn ranges_follow_the_order_of_the_keys_own_type() {
    for (of, key) in [
        ("bigint", "n * 7919 % 1009 - 500"),
        ("uuid", "md5(n::text)::uuid"),
        ("text", "CASE WHEN n % 2 = 0 THEN upper(md5(n::text)) ELSE 'é' || n END"),
        ("citext", "CASE WHEN n % 2 = 0 THEN upper(md5(n::text)) ELSE md5(n::text) END"),
        ("numeric", "n / 7.0"),
        ("date", "date '2020-01-01' + n"),
    ] {
        let db = with_docs(of, "int", &format!("SELECT {key}, 4, 1 + n % 5 FROM generate_series(1, 900) n"));
        map(&db, &problem(700, "{}"));
        holds(&db, "count(*) = 4 AND max(weight) <= 700 FROM map WHERE leaves > 0");
    }
}

#[test]
fn nodes_without_leaves_get_a_relatives_bin_but_never_an_isolated_one() {
    let db = with_docs("int", "int", "VALUES (1, 4, 60), (2, 5, 60)");
    map(&db, &problem(100, "{}"));
    holds(&db, "array_agg(bin_id ORDER BY node_id) = '{1,2,1,2,2}' FROM map WHERE node_id > '1'");
    map(&db, &problem(200, r#"{"isolate": [5]}"#));
    assert_eq!(bins(&db), "1:1 2:1 3:1 4:1 5:2 6:1");
    db.run("TRUNCATE docs");
    map(&db, &problem(100, "{}"));
    assert_eq!(bins(&db), "1:1 2:1 3:1 4:1 5:1 6:1");
}

#[test]
fn leaves_without_a_parent_belong_to_the_null_node() {
    let db = with_docs("int", "int", "VALUES (1, NULL, 60), (2, NULL, 60), (3, 4, 10)");
    map(&db, &problem(100, "{}"));
    assert_eq!(db.rows("SELECT to_key FROM map WHERE node_id IS NULL ORDER BY 1"), ["2", "NULL"]);
    db.run("INSERT INTO docs VALUES (4, 0, 60), (5, 77, 60)");
    let call = format!("sbp_bin_map({})", problem(100, r#"{"orphans": "root"}"#));
    assert_eq!(db.text(&format!("SELECT count(*), sum(leaves) FROM {call} WHERE node_id IS NULL")), "4|4");
}

#[test]
fn decimals_add_exactly_and_null_weighs_nothing() {
    for of in ["numeric", "float4", "float8"] {
        let db =
            with_docs("int", of, "VALUES (1, 4, 0.1), (2, 4, 0.2), (3, 4, NULL), (4, 5, 0.25), (5, 5, 0.05)");
        let notices = db.notices(&format!("SELECT FROM sbp_bin_map({})", problem(0.3, "{}")));
        assert!(notices.concat().contains("1 leaf with a null weight"), "{notices:?}");
        map(&db, &problem(0.3, "{}"));
        assert_eq!(
            db.rows("SELECT node_id, weight FROM map WHERE leaves > 0 ORDER BY 1"),
            ["4|0.3", "5|0.3"]
        );
        db.run("INSERT INTO docs VALUES (6, 6, 'NaN')");
        db.refuses(&format!("sbp_bin_map({})", problem(1, "{}")), NUMERIC_VALUE_OUT_OF_RANGE).names("NaN");
    }
}

#[test]
fn oversize_rows_get_a_range_and_a_bin_each() {
    let db = with_docs(
        "int",
        "int",
        "SELECT n, 4, CASE WHEN n % 20 = 0 THEN 500 ELSE 1 END FROM generate_series(1, 70) n",
    );
    map(&db, &problem(100, r#"{"oversize": "isolate"}"#));
    assert_eq!(
        db.rows("SELECT count(*), sum(size) FROM placed GROUP BY bin_id ORDER BY 1"),
        ["1|500", "1|500", "1|500", "67|67"]
    );
}

#[test]
fn what_only_single_rows_allow_is_found() {
    let db = with_docs("int", "int", "SELECT n, 4, 0 FROM generate_series(1, 9) n");
    map(&db, &problem("NULL", r#"{"bins": 3}"#));
    holds(&db, "count(DISTINCT bin_id) = 3 FROM placed");
    db.run("UPDATE docs SET size = (ARRAY[7, 7, 7, 2, 2, 2, 1, 1, 1])[id]");
    map(&db, &problem(10, r#"{"bins": 3}"#));
    assert_eq!(db.rows("SELECT sum(size) FROM placed GROUP BY bin_id"), ["10"; 3]);
}

#[test]
fn leaves_may_be_counted_or_weighed_by_their_stored_size() {
    let db = with_docs("int", "int", "SELECT n, 4 + n % 2, 1 FROM generate_series(1, 100) n");
    for (weight, capacity) in [("NULL", 25), ("'*'", 25 * 36)] {
        let call = format!("sbp_bin_map('cats', {weight}, {capacity}, leaf_table => 'docs')");
        assert_eq!(db.rows(&format!("SELECT leaves FROM {call} WHERE leaves > 0")), ["25"; 4]);
    }
}

#[test]
fn float_keys_keep_all_their_digits() {
    let db = with_docs("float8", "int", "SELECT 1000 + n / 7.0, 4, 1 FROM generate_series(1, 90) n");
    db.run("SET extra_float_digits = -14");
    map(&db, &problem(30, "{}"));
    assert_eq!(db.rows("SELECT count(*) FROM placed GROUP BY bin_id"), ["30"; 3]);
    assert_eq!(db.text("SHOW extra_float_digits"), "-14");
}

#[test]
fn parents_are_told_apart_by_the_collation_of_the_trees_key() {
    let db = Db::with("");
    if db.rows("SELECT FROM pg_collation WHERE collprovider = 'i' AND collname = 'und-x-icu'").is_empty() {
        // Straight to stderr, because the test runner hides what a passing test prints.
        let note = b"this server has no ICU, so nondeterministic collations are not tested\n";
        return std::io::Write::write_all(&mut std::io::stderr(), note).unwrap();
    }
    db.run(
        "CREATE COLLATION any_case (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
         CREATE TABLE cats (id text, parent_id text); INSERT INTO cats VALUES ('a', NULL), ('A', NULL);
         CREATE TABLE docs (id int, parent_id text COLLATE any_case, size int);
         INSERT INTO docs SELECT n, CASE WHEN n % 3 = 0 THEN 'A' ELSE 'a' END, 10 FROM generate_series(1, 12) n",
    );
    let leaves = |capacity| {
        let call = format!("sbp_bin_map({})", problem(capacity, "{}"));
        db.rows(&format!("SELECT node_id, leaves FROM {call} ORDER BY node_id COLLATE \"C\""))
    };
    assert_eq!(leaves(200), ["A|4", "a|8"]);
    assert_eq!(leaves(40), ["A|4", "a|4", "a|4"]);
}

#[test]
fn keys_without_an_order_are_refused_where_a_node_must_be_cut() {
    let db = with_docs("xid", "int", "VALUES ('1', 4, 60), ('2', 4, 60)");
    assert_eq!(db.int(&format!("SELECT sum(leaves) FROM sbp_bin_map({})", problem(200, "{}"))), 2);
    db.refuses(&format!("sbp_bin_map({})", problem(100, "{}")), DATATYPE_MISMATCH).names("xid");
}
