//! Rows that cannot be packed get a SQLSTATE, their key and a HINT.

use sbp_tests::sqlstate::*;
use sbp_tests::{ALGORITHMS, Db};

use crate::{PACK, tree_of};

#[test]
fn a_cycle_beside_a_sound_tree() {
    let db =
        tree_of("(1, NULL, NULL), (2, 1, 1), (71, 72, NULL), (72, 73, NULL), (73, 71, NULL), (5, 72, 1)");
    db.refuses(PACK, INVALID_RECURSION).names("71").names("72").names("73");
}

#[test]
fn a_long_cycle_gets_a_short_message() {
    let db = Db::with(
        "CREATE TABLE t AS SELECT i AS id, i % 50000 + 1 AS parent_id, 1 AS weight FROM generate_series(1, 50000) i",
    );
    assert!(db.refuses(PACK, INVALID_RECURSION).error.to_string().len() < 1000);
}

#[test]
fn a_duplicate_key() {
    tree_of("(1, NULL, NULL), (77, 1, 1), (77, 1, 2)").refuses(PACK, UNIQUE_VIOLATION).names("77");
}

#[test]
fn a_null_key_is_located_by_its_parent() {
    tree_of("(77, NULL, NULL), (NULL, 77, 1)").refuses(PACK, NOT_NULL_VIOLATION).names("77");
}

#[test]
fn an_orphan() {
    let db = tree_of("(1, NULL, NULL), (2, 1, 1), (77, 88, 1)");
    db.refuses(PACK, FOREIGN_KEY_VIOLATION).names("77").names("88").hints("orphans");
}

#[test]
fn a_negative_nan_or_infinite_weight() {
    let db = tree_of("(1, NULL, NULL), (2, 1, 1), (77, 1, 1)");
    let fractional = ["-0.001", "NaN", "Infinity", "-Infinity"].as_slice();
    for (kind, weights) in
        [("int", ["-1"].as_slice()), ("numeric", fractional), ("float8", fractional), ("float4", fractional)]
    {
        db.run(&format!("ALTER TABLE t ALTER weight TYPE {kind} USING CASE WHEN id > 1 THEN 1 END"));
        for weight in weights {
            db.run(&format!("UPDATE t SET weight = '{weight}' WHERE id = 77"));
            db.refuses(PACK, NUMERIC_VALUE_OUT_OF_RANGE).names("77");
        }
    }
}

#[test]
fn a_leaf_above_the_capacity() {
    let db = tree_of("(1, NULL, NULL), (2, 1, 10), (77, 1, 10.25)");
    for algo in ALGORITHMS {
        let call = format!("sbp_partition('t', 'weight', 10, '{algo}')");
        db.refuses(&call, PROGRAM_LIMIT_EXCEEDED).names("77").names("10.25").hints("oversize");
    }
}

#[test]
fn an_integer_total_beyond_bigint() {
    let db = Db::with(
        "CREATE TABLE t AS SELECT i AS id, NULL::int AS parent_id, 9e18::bigint AS weight FROM generate_series(1, 3) i",
    );
    db.refuses("sbp_partition('t', 'weight', 9e18)", NUMERIC_VALUE_OUT_OF_RANGE);
}

#[test]
fn keys_of_other_types_are_named_as_they_print() {
    let db = Db::with(
        "CREATE TABLE words (id text, parent_id text);
         INSERT INTO words VALUES ('größe', 'дерево');
         CREATE TABLE uuids AS SELECT md5('')::uuid AS id, NULL::uuid AS parent_id FROM generate_series(1, 2)",
    );
    db.refuses("sbp_partition_as(NULL::text, 'words', NULL, 9)", FOREIGN_KEY_VIOLATION)
        .names("größe")
        .names("дерево");
    db.refuses("sbp_partition_as(NULL::uuid, 'uuids', NULL, 9)", UNIQUE_VIOLATION)
        .names("d41d8cd9-8f00-b204");
}

#[test]
fn an_error_raised_while_reading_passes_through_and_can_be_caught() {
    let db = tree_of("(1, NULL, NULL), (2, 1, 1), (3, 1, 0)");
    db.run("CREATE VIEW broken AS SELECT id, parent_id, 1 / weight AS weight FROM t");
    db.run(
        "DO $$ BEGIN
             PERFORM FROM sbp_partition('broken', 'weight', 10);
             RAISE 'no error';
         EXCEPTION WHEN division_by_zero THEN NULL;
         END $$",
    );
    assert_eq!(db.bins(PACK), "2:1 3:1");
}
