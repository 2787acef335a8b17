//! Tables are read as the caller, and names are never SQL.

use sbp_tests::sqlstate::*;
use sbp_tests::{Cluster, Db};

use crate::{PACK, SMALL_PACKING, SMALL_TREE, pack_with};

#[test]
fn a_role_needs_select_on_the_columns_that_are_read() {
    let db = Db::with(&format!("{SMALL_TREE} ALTER TABLE t ADD secret text"));
    let role = db.create_role();
    let user = db.session(&role);
    user.error(&format!("SELECT * FROM {PACK}")).is(INSUFFICIENT_PRIVILEGE);
    db.run(&format!("GRANT SELECT (id, parent_id) ON t TO {role}"));
    user.error(&format!("SELECT * FROM {PACK}")).is(INSUFFICIENT_PRIVILEGE);
    db.run(&format!("GRANT SELECT (weight) ON t TO {role}"));
    assert_eq!(user.bins(PACK), SMALL_PACKING);
    user.error("SELECT * FROM sbp_partition('t', '*', 1000)").is(INSUFFICIENT_PRIVILEGE);
}

#[test]
fn labels_and_costs_need_select_too() {
    let db = Db::with(&format!(
        "{SMALL_TREE} ALTER TABLE t ADD secret int; GRANT SELECT (id, parent_id, weight) ON t TO PUBLIC"
    ));
    let user = db.session(&db.create_role());
    user.run("SELECT sbp_report('t', 'weight', 10), sbp_node_dispersal('t', 'weight', 10)");
    for option in ["label_col", "cost_col"] {
        user.error(&format!(
            r#"SELECT sbp_report('t', 'weight', 10, options => '{{"{option}": "secret"}}')"#
        ))
        .is(INSUFFICIENT_PRIVILEGE);
    }
}

#[test]
fn the_leaf_table_needs_select_too() {
    let db = Db::with(&format!("{SMALL_TREE} CREATE TABLE leaves (LIKE t); GRANT SELECT ON t TO PUBLIC"));
    let user = db.session(&db.create_role());
    user.error("SELECT * FROM sbp_partition('t', 'weight', 10, leaf_table => 'leaves')")
        .is(INSUFFICIENT_PRIVILEGE)
        .names("leaves");
}

#[test]
fn row_security_is_obeyed() {
    let db = Db::with(&format!(
        "{SMALL_TREE} CREATE TABLE leaves AS SELECT * FROM t WHERE id > 3;
         GRANT SELECT ON t, leaves TO PUBLIC;
         ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY visible ON t USING (id <> 7);
         ALTER TABLE leaves ENABLE ROW LEVEL SECURITY; CREATE POLICY visible ON leaves USING (id <> 6)"
    ));
    let user = db.session(&db.create_role());
    assert_eq!(user.bins(PACK), "4:1 5:2 6:1");
    assert_eq!(user.bins("sbp_partition('t', 'weight', 10, leaf_table => 'leaves')"), "4:1 5:2 7:2");
    assert_eq!(db.bins(PACK), SMALL_PACKING);
}

#[test]
fn sql_in_a_column_name_is_a_name_that_does_not_exist() {
    let db = Db::with(SMALL_TREE);
    for name in ["weight + 1", "(SELECT 1)", "weight FROM t; DROP TABLE t; --", r#"weight" FROM t --"#] {
        db.refuses(&format!("sbp_partition('t', '{name}', 10)"), UNDEFINED_COLUMN).names(name);
        for option in ["id_col", "parent_col", "cost_col", "label_col"] {
            db.refuses(&pack_with(&format!(r#"{{"{option}": {name:?}}}"#)), UNDEFINED_COLUMN);
        }
    }
    assert_eq!(db.bins(PACK), SMALL_PACKING);
}

#[test]
fn the_search_path_does_not_matter() {
    let db = Cluster::shared().bare_database("");
    db.run(&format!(
        "{SMALL_TREE} CREATE SCHEMA ext; CREATE EXTENSION sbp SCHEMA ext;
         CREATE FUNCTION pg_column_size(int) RETURNS int LANGUAGE sql AS 'SELECT 1 / 0'"
    ));
    for path in ["''", "public, pg_catalog"] {
        db.run(&format!("SET search_path = {path}"));
        assert_eq!(db.bins("ext.sbp_partition('public.t', '*', 72)"), SMALL_PACKING);
        assert_eq!(db.int("SELECT ext.sbp_dispersal(id, parent_id, weight) FROM public.t"), 8);
    }
}
