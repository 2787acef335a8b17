//! A tree in one table and its leaves in another.

use sbp_tests::Db;
use sbp_tests::sqlstate::*;

const PACK: &str = "sbp_partition('categories', 'size', 10, leaf_table => 'documents')";

/// The documents' ids overlap the categories', and category 4 is empty.
fn library(changes: &str) -> Db {
    Db::with(&format!(
        "CREATE TABLE categories (id int PRIMARY KEY, parent_id int REFERENCES categories);
         CREATE TABLE documents (doc bigint PRIMARY KEY, category int CONSTRAINT filed REFERENCES categories, size int);
         INSERT INTO categories VALUES (1, NULL), (2, 1), (3, 1), (4, 1);
         INSERT INTO documents VALUES (1, 2, 6), (2, 3, 7), (3, 2, 4), (4, 3, 3);
         {changes}"
    ))
}

const PACKING: &str = "1:1 2:2 3:1 4:2";

fn pack_with(options: &str) -> String {
    format!("sbp_partition('categories', 'size', 10, 'auto', 'documents', '{options}')")
}

#[test]
fn ids_may_overlap_and_empty_nodes_count_for_nothing() {
    let db = library("");
    assert_eq!(db.bins(PACK), PACKING);
    let dispersal = db.int(&format!(
        "SELECT sbp_dispersal(id, parent_id, bin_id)
         FROM (SELECT id, parent_id, NULL::int AS bin_id FROM categories
               UNION ALL SELECT NULL, category, bin_id FROM documents JOIN {PACK} ON leaf_id = doc) t"
    ));
    assert_eq!(dispersal, 4);
}

#[test]
fn leaves_may_hang_on_any_node_and_come_before_its_children() {
    let db = library("INSERT INTO documents VALUES (9, 1, 10)");
    assert_eq!(db.bins(PACK), "1:2 2:3 3:2 4:3 9:1");
}

#[test]
fn a_leaf_without_a_parent_hangs_under_the_implicit_root() {
    let db = library("INSERT INTO documents VALUES (9, NULL, 10)");
    assert_eq!(db.text(&format!("SELECT count(*), max(bin_id) FROM {PACK}")), "5|3");
}

#[test]
fn the_leaves_keys_may_have_another_type() {
    let db = library("ALTER TABLE documents ALTER doc TYPE text");
    assert_eq!(
        db.bins("sbp_partition_as(NULL::text, 'categories', 'size', 10, 'auto', 'documents')"),
        PACKING
    );
    db.refuses(PACK, DATATYPE_MISMATCH).hints("NULL::text");
}

#[test]
fn integer_leaves_may_hang_on_a_tree_with_text_keys() {
    let db = Db::with(
        "CREATE TABLE categories (id text, parent_id text);
         CREATE TABLE documents (id int, parent_id text, size int);
         INSERT INTO categories VALUES ('a', NULL), ('b', NULL);
         INSERT INTO documents VALUES (1, 'a', 6), (2, 'b', 7), (3, 'a', 4), (4, 'b', 3)",
    );
    assert_eq!(db.bins(PACK), PACKING);
}

#[test]
fn the_bin_column_is_no_part_of_the_key() {
    let db = library(
        "ALTER TABLE documents ADD bin_id int DEFAULT -1, DROP CONSTRAINT documents_pkey, ADD PRIMARY KEY \
         (bin_id, doc)",
    );
    assert_eq!(db.bins(PACK), PACKING);
    assert_eq!(
        db.bins("sbp_partition('categories', 'size', 10, 'current', 'documents')"),
        "1:-1 2:-1 3:-1 4:-1"
    );
}

#[test]
fn two_foreign_keys_need_an_option() {
    let db = library("ALTER TABLE documents ADD also_in int REFERENCES categories");
    db.refuses(PACK, AMBIGUOUS_COLUMN).names("category").names("also_in").hints("leaf_parent_col");
    assert_eq!(db.bins(&pack_with(r#"{"leaf_parent_col": "category"}"#)), PACKING);
}

#[test]
fn options_name_the_columns_of_a_view() {
    let db = library("ALTER TABLE documents RENAME TO stored; CREATE VIEW documents AS TABLE stored");
    db.refuses(&pack_with(r#"{"leaf_parent_col": "category"}"#), UNDEFINED_COLUMN).hints("leaf_id_col");
    assert_eq!(db.bins(&pack_with(r#"{"leaf_id_col": "doc", "leaf_parent_col": "category"}"#)), PACKING);
}

#[test]
fn an_orphan_is_an_error_unless_made_a_root() {
    let db = library("INSERT INTO documents VALUES (77, NULL, 10)");
    db.run("ALTER TABLE documents DROP CONSTRAINT filed; UPDATE documents SET category = 88 WHERE doc = 77");
    db.run("ALTER TABLE documents RENAME category TO parent_id");
    db.refuses(PACK, FOREIGN_KEY_VIOLATION).names("77").names("88").names("documents");
    assert_eq!(db.int(&format!("SELECT count(*) FROM {}", pack_with(r#"{"orphans": "root"}"#))), 5);
}

#[test]
fn bad_leaves_are_named() {
    let db = library("ALTER TABLE documents DROP CONSTRAINT documents_pkey, ALTER doc DROP NOT NULL");
    db.run("ALTER TABLE documents RENAME doc TO id");
    for (rows, sqlstate, named) in [
        ("(77, 2, 1), (77, 3, 1)", UNIQUE_VIOLATION, "77"),
        ("(NULL, 2, 1)", NOT_NULL_VIOLATION, "documents"),
        ("(77, 2, -1)", NUMERIC_VALUE_OUT_OF_RANGE, "77"),
        ("(77, 2, 11)", PROGRAM_LIMIT_EXCEEDED, "77"),
    ] {
        db.run(&format!("BEGIN; INSERT INTO documents VALUES {rows}"));
        db.refuses(PACK, sqlstate).names(named);
        db.run("ROLLBACK");
    }
}

#[test]
fn no_leaves_give_no_rows() {
    assert_eq!(library("DELETE FROM documents").bins(PACK), "");
}

#[test]
fn both_tables_are_read_under_one_snapshot() {
    // Whichever table is read first, another session commits a new category with a document in it
    // between the two scans. Reading that document alone would be an orphan.
    let db = library("CREATE EXTENSION dblink");
    db.run(
        "CREATE FUNCTION write_elsewhere() RETURNS boolean LANGUAGE sql AS $$
             SELECT dblink_exec(
                 format('host=%s dbname=%s user=postgres', current_setting('unix_socket_directories'), \
                 current_database()),
                 'INSERT INTO categories VALUES (5, 1) ON CONFLICT DO NOTHING;
                  INSERT INTO documents VALUES (5, 5, 1) ON CONFLICT DO NOTHING') IS NOT NULL $$;
         CREATE VIEW nodes AS SELECT * FROM categories WHERE write_elsewhere();
         CREATE VIEW leaves AS SELECT doc AS id, category AS parent_id, size FROM documents WHERE write_elsewhere()",
    );
    assert_eq!(db.bins("sbp_partition('nodes', 'size', 10, leaf_table => 'leaves')"), PACKING);
    assert_eq!(db.int("SELECT count(*) FROM documents"), 5);
}
