//! Every kind of relation that can be read, in any physical order.

use sbp_tests::sqlstate::*;
use sbp_tests::{ALGORITHMS, Db, Tree};

use crate::{PACK, SMALL_PACKING, SMALL_TREE};

#[test]
fn every_readable_kind_gives_the_same_packing() {
    let db = Db::with(SMALL_TREE);
    db.run(
        "CREATE VIEW plain_view AS TABLE t;
         CREATE MATERIALIZED VIEW stored_view AS TABLE t;
         CREATE TEMP TABLE temporary_table AS TABLE t;

         CREATE TABLE partitioned (LIKE t, PRIMARY KEY (id), FOREIGN KEY (parent_id) REFERENCES partitioned)
             PARTITION BY RANGE (id);
         CREATE TABLE low PARTITION OF partitioned FOR VALUES FROM (0) TO (5);
         CREATE TABLE high (weight int, parent_id int, id int NOT NULL);
         ALTER TABLE partitioned ATTACH PARTITION high DEFAULT;
         INSERT INTO partitioned TABLE t;

         CREATE TABLE inherited (LIKE t);
         CREATE TABLE heir () INHERITS (inherited);
         INSERT INTO heir TABLE t;

         CREATE EXTENSION file_fdw;
         CREATE SERVER files FOREIGN DATA WRAPPER file_fdw;
         DO $$ DECLARE path text := current_setting('data_directory') || '/' || current_database(); BEGIN
             EXECUTE format('COPY t TO %L', path);
             EXECUTE format('CREATE FOREIGN TABLE foreign_table (id int, parent_id int, weight int)
                             SERVER files OPTIONS (filename %L)', path);
         END $$",
    );
    for relation in
        ["plain_view", "stored_view", "temporary_table", "partitioned", "inherited", "foreign_table"]
    {
        assert_eq!(
            db.bins(&format!("sbp_partition('{relation}', 'weight', 10)")),
            SMALL_PACKING,
            "{relation}"
        );
    }
}

#[test]
fn other_kinds_are_refused() {
    let db = Db::with(&format!("{SMALL_TREE} CREATE INDEX an_index ON t (id); CREATE SEQUENCE a_sequence"));
    for relation in ["an_index", "a_sequence"] {
        db.refuses(&format!("sbp_partition('{relation}', NULL, 10)"), WRONG_OBJECT_TYPE).names(relation);
    }
}

#[test]
fn a_relation_that_is_gone_is_an_ordinary_error() {
    let failure = Db::with("").error("SELECT * FROM sbp_partition(4000000000::oid::regclass, NULL, 10)");
    failure.is("42P01");
}

#[test]
fn a_view_may_itself_call_sbp() {
    let db = Db::with(&format!(
        "{SMALL_TREE} CREATE VIEW placed AS SELECT t.*, bin_id FROM t LEFT JOIN {PACK} ON leaf_id = id"
    ));
    assert_eq!(db.bins("sbp_partition('placed', 'weight', 10, 'current')"), SMALL_PACKING);
}

#[test]
fn a_shuffled_table_gives_the_same_rows() {
    let db = Db::with("");
    Tree::random(3, 2000, 9).load(&db, "t");
    for (kind, key) in [("bigint", "$"), ("text", "$::text"), ("uuid", "md5($::text)::uuid")] {
        let (id, parent_id) = (key.replace('$', "id"), key.replace('$', "parent_id"));
        db.run(&format!(
            "DROP TABLE IF EXISTS ordered, shuffled;
             CREATE TABLE ordered AS SELECT {id} AS id, {parent_id} AS parent_id, weight FROM t;
             CREATE TABLE shuffled AS SELECT * FROM ordered ORDER BY md5(id || 'salt')"
        ));
        for algo in ALGORITHMS {
            let [ordered, shuffled] = ["ordered", "shuffled"].map(|table| {
                db.rows(&format!(
                    "SELECT * FROM sbp_partition_as(NULL::{kind}, '{table}', 'weight', 150, '{algo}')"
                ))
            });
            assert!(ordered == shuffled, "{algo} with {kind} keys");
        }
    }
}

#[test]
fn a_transaction_sees_its_own_writes() {
    let db = Db::with(SMALL_TREE);
    db.run("BEGIN; DELETE FROM t WHERE id = 7");
    assert_eq!(db.bins(PACK), "4:1 5:2 6:1");
    assert_eq!(db.session("postgres").bins(PACK), SMALL_PACKING);
}

#[test]
fn the_result_can_update_the_table_it_came_from() {
    let db = Db::with(&format!("{SMALL_TREE} ALTER TABLE t ADD bin_id int"));
    db.run(&format!("UPDATE t SET bin_id = p.bin_id FROM {PACK} p WHERE p.leaf_id = t.id"));
    assert_eq!(db.bins("sbp_partition('t', 'weight', 10, 'current')"), SMALL_PACKING);
}
