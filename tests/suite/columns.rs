//! How columns are detected and how their names are matched.

use sbp_tests::sqlstate::*;
use sbp_tests::{Cluster, Db};

use crate::{PACK, SMALL_PACKING, SMALL_TREE, pack_with};

fn small_tree(changes: &str) -> Db {
    Db::with(&format!("{SMALL_TREE} {changes}"))
}

#[test]
fn constraints_come_before_conventional_names() {
    let db = small_tree(
        "ALTER TABLE t RENAME id TO code; ALTER TABLE t RENAME parent_id TO boss;
         ALTER TABLE t ADD PRIMARY KEY (code), ADD FOREIGN KEY (boss) REFERENCES t, ADD id int, ADD parent_id int",
    );
    assert_eq!(db.bins(PACK), SMALL_PACKING);
}

#[test]
fn parent_is_a_conventional_name_too() {
    assert_eq!(small_tree("ALTER TABLE t RENAME parent_id TO parent").bins(PACK), SMALL_PACKING);
}

#[test]
fn options_name_what_detection_cannot_find() {
    let db = small_tree("ALTER TABLE t RENAME id TO a; ALTER TABLE t RENAME parent_id TO b");
    db.refuses(&pack_with(r#"{"parent_col": "b"}"#), UNDEFINED_COLUMN).hints("id_col");
    db.refuses(&pack_with(r#"{"id_col": "a"}"#), UNDEFINED_COLUMN).hints("parent_col");
    assert_eq!(db.bins(&pack_with(r#"{"id_col": "a", "parent_col": "b"}"#)), SMALL_PACKING);
}

#[test]
fn two_candidates_are_both_named_with_the_option_that_settles_it() {
    let db = small_tree(
        "ALTER TABLE t RENAME parent_id TO manager;
         ALTER TABLE t ADD PRIMARY KEY (id);
         ALTER TABLE t ADD FOREIGN KEY (manager) REFERENCES t, ADD mentor int REFERENCES t",
    );
    db.refuses(PACK, AMBIGUOUS_COLUMN).names("manager").names("mentor").hints("parent_col");
    assert_eq!(db.bins(&pack_with(r#"{"parent_col": "manager"}"#)), SMALL_PACKING);
}

#[test]
fn case_and_quotes_do_not_matter_where_that_is_unambiguous() {
    let db = small_tree(
        r#"ALTER TABLE t RENAME id TO "ID"; ALTER TABLE t RENAME parent_id TO "Parent_Id";
           ALTER TABLE t RENAME weight TO "FileSize""#,
    );
    for name in ["FileSize", "filesize", "FILESIZE", r#""FileSize""#] {
        assert_eq!(db.bins(&format!("sbp_partition('t', '{name}', 10)")), SMALL_PACKING, "{name}");
    }
}

#[test]
fn an_exact_match_wins_and_two_loose_ones_are_an_error() {
    let db = small_tree(r#"ALTER TABLE t ADD "Weight" int DEFAULT 0"#);
    assert_eq!(db.bins(PACK), SMALL_PACKING);
    assert_eq!(db.bins("sbp_partition('t', 'Weight', 10)"), "4:1 5:1 6:1 7:1");
    db.refuses("sbp_partition('t', 'WEIGHT', 10)", AMBIGUOUS_COLUMN).names("weight").names("Weight");
}

#[test]
fn names_may_hold_anything() {
    let db = small_tree(
        r#"ALTER TABLE t RENAME id TO "select"; ALTER TABLE t RENAME parent_id TO "親 ""id""";
           ALTER TABLE t RENAME weight TO "Größe; --"; ALTER TABLE t RENAME TO "Дерево.1";
           CREATE SCHEMA "My Schema"; ALTER TABLE "Дерево.1" SET SCHEMA "My Schema""#,
    );
    let call = r#"sbp_partition('"My Schema"."Дерево.1"', 'Größe; --', 10,
                                options => '{"id_col": "select", "parent_col": "親 \"id\""}')"#;
    assert_eq!(db.bins(call), SMALL_PACKING);
}

#[test]
fn missing_dropped_and_system_columns_do_not_exist() {
    let db = small_tree("ALTER TABLE t ADD gone int; ALTER TABLE t DROP gone");
    for name in ["wieght", "gone", "xmin", ""] {
        db.refuses(&format!("sbp_partition('t', '{name}', 10)"), UNDEFINED_COLUMN).names(name);
    }
}

#[test]
fn a_weight_must_be_a_number() {
    let db = small_tree("ALTER TABLE t ADD title text");
    db.refuses("sbp_partition('t', 'title', 10)", DATATYPE_MISMATCH).names("title");
}

#[test]
fn databases_that_are_not_utf8_work_with_their_own_letters() {
    for encoding in ["LATIN1", "SQL_ASCII"] {
        let db = Cluster::shared().bare_database(&format!("ENCODING {encoding}"));
        db.run(
            r#"CREATE EXTENSION sbp;
               CREATE TABLE "forêt" ("clé" text, "mère" text, "Größe" int);
               INSERT INTO "forêt" VALUES ('é', NULL, NULL), ('ä', 'é', 6), ('ñ', 'é', 6)"#,
        );
        let call = |weight: &str, algo: &str| {
            format!(
                r#"sbp_partition_as(NULL::text, '"forêt"', '{weight}', 10, '{algo}',
                                    options => '{{"id_col": "clé", "parent_col": "mère"}}')"#
            )
        };
        assert_eq!(db.bins(&call("Größe", "auto")), "ä:1 ñ:2", "{encoding}");
        assert_eq!(db.int(r#"SELECT sbp_dispersal("clé", "mère", "clé") FROM "forêt""#), 3);
        db.refuses(&call("Höhe", "auto"), UNDEFINED_COLUMN).names("Höhe").names("forêt");
        db.refuses(&call("Größe", "naïve"), INVALID_PARAMETER_VALUE).names("naïve");
        db.run(r#"INSERT INTO "forêt" VALUES ('ø', 'ß', 1)"#);
        db.refuses(&call("Größe", "auto"), FOREIGN_KEY_VIOLATION).names("ø").names("ß");
    }
}
