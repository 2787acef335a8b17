//! Keys of any type with equality.

use sbp_tests::Db;
use sbp_tests::sqlstate::*;

use crate::{PACK, SMALL_PACKING, SMALL_TREE};

#[test]
fn every_key_type_gives_the_same_packing() {
    let db = Db::with(&format!(
        "{SMALL_TREE} CREATE EXTENSION citext;
         CREATE DOMAIN code AS text CHECK (VALUE <> ''); CREATE DOMAIN serial_number AS int"
    ));
    for (kind, from_integer) in [
        ("smallint", "$"),
        ("bigint", "$ * 1000000000000 - 5500000000000"),
        ("serial_number", "$"),
        ("numeric", "$ * 2.5"),
        ("text", "repeat('long ', 2000) || $"),
        ("varchar(9)", "$"),
        ("char(3)", "$"),
        ("citext", "'Key' || $"),
        ("code", "$"),
        ("uuid", "lpad($::text, 32, '0')"),
        ("bytea", "int4send($)"),
        ("date", "date '2020-01-01' + $"),
    ] {
        let key = |column| format!("({})::{kind}", from_integer.replace('$', column));
        let (id, parent_id) = (key("id"), key("parent_id"));
        db.run(&format!(
            "DROP TABLE IF EXISTS keyed;
             CREATE TABLE keyed AS SELECT id AS n, {id} AS id, {parent_id} AS parent_id, weight FROM t"
        ));
        let by_number = format!(
            "(SELECT n AS leaf_id, bin_id
              FROM sbp_partition_as(NULL::{kind}, 'keyed', 'weight', 10) JOIN keyed ON id = leaf_id) p"
        );
        assert_eq!(db.bins(&by_number), SMALL_PACKING, "{kind}");
    }
}

#[test]
fn id_and_parent_may_differ_in_width() {
    let db = Db::with(SMALL_TREE);
    for (id, parent_id) in [("bigint", "smallint"), ("smallint", "bigint")] {
        db.run(&format!("ALTER TABLE t ALTER id TYPE {id}, ALTER parent_id TYPE {parent_id}"));
        assert_eq!(db.bins(PACK), SMALL_PACKING);
    }
    db.run("ALTER TABLE t ALTER id TYPE text, ALTER parent_id TYPE varchar(5)");
    assert_eq!(db.bins("sbp_partition_as(NULL::text, 't', 'weight', 10)"), SMALL_PACKING);
}

#[test]
fn keys_match_by_the_equality_of_their_type() {
    let db = Db::with(
        "CREATE EXTENSION citext;
         CREATE TABLE words (id citext, parent_id citext);
         INSERT INTO words VALUES ('Root', NULL), ('Leaf', 'ROOT');
         CREATE TABLE numbers (id numeric, parent_id numeric);
         INSERT INTO numbers VALUES (1.0, NULL), (2.50, 1.000)",
    );
    assert_eq!(db.bins("sbp_partition_as(NULL::citext, 'words', NULL, 5)"), "Leaf:1");
    assert_eq!(db.bins("sbp_partition_as(NULL::numeric, 'numbers', NULL, 5)"), "2.50:1");
    db.run("INSERT INTO words VALUES ('LEAF', 'root')");
    db.refuses("sbp_partition_as(NULL::citext, 'words', NULL, 5)", UNIQUE_VIOLATION);
}

#[test]
fn the_extremes_of_bigint_are_ordinary_keys() {
    let (min, max) = (i64::MIN, i64::MAX);
    let db = Db::with(&format!(
        "CREATE TABLE t (id bigint, parent_id bigint); INSERT INTO t VALUES (5, NULL), ({max}, 5), ({min}, 5)"
    ));
    assert_eq!(db.bins("sbp_partition('t', NULL, 1)"), format!("{min}:1 {max}:2"));
}

#[test]
fn text_siblings_are_ordered_bytewise() {
    let db = Db::with(
        "CREATE TABLE t (id text, parent_id text);
         INSERT INTO t (id) VALUES ('a'), ('é'), ('B'), ('10'), ('9')",
    );
    assert_eq!(db.bins("sbp_partition_as(NULL::text, 't', NULL, 1, 'simple')"), "10:1 9:2 B:3 a:4 é:5");
}

#[test]
fn sbp_partition_spells_out_the_call_for_other_keys() {
    let db = Db::with("CREATE TABLE t (id uuid, parent_id uuid, weight int)");
    db.refuses(PACK, DATATYPE_MISMATCH).hints("sbp_partition_as(NULL::uuid");
}

#[test]
fn any_key_can_be_returned_as_text() {
    assert_eq!(Db::with(SMALL_TREE).bins("sbp_partition_as(NULL::text, 't', 'weight', 10)"), SMALL_PACKING);
}

#[test]
fn an_id_type_that_cannot_hold_the_keys_is_refused() {
    Db::with(SMALL_TREE).refuses("sbp_partition_as(NULL::uuid, 't', 'weight', 10)", DATATYPE_MISMATCH);
}

#[test]
fn keys_that_cannot_be_compared_are_refused() {
    let db = Db::with(
        "CREATE TABLE mixed (id int, parent_id uuid); CREATE TABLE unequal (id json, parent_id json)",
    );
    db.refuses("sbp_partition('mixed', NULL, 10)", DATATYPE_MISMATCH);
    db.refuses("sbp_partition_as(NULL::json, 'unequal', NULL, 10)", DATATYPE_MISMATCH);
}
