//! `WHERE CURRENT OF`, on cursors that read only some partitions.

use sbp_tests::sqlstate::*;

use super::*;

#[test]
fn it_changes_the_row_that_the_cursor_is_on() {
    let site = Site::preloaded();
    for (rows, moves, id) in [
        ("ORDER BY id", "MOVE 31 each", 3000),
        ("ORDER BY id", "MOVE 33 each; MOVE BACKWARD 3 each", 2209),
        ("WHERE id IN (2000, 4000) ORDER BY id", "MOVE LAST each", 4000),
        ("WHERE cat = 30 AND id > 3008", "MOVE each", 3009),
        ("WHERE id = (SELECT 5000) FOR UPDATE", "MOVE each", 5000),
    ] {
        site.run(&format!(
            "BEGIN; SET LOCAL enable_sort = off; DECLARE each CURSOR FOR SELECT id FROM docs {rows}; {moves}"
        ));
        for write in ["UPDATE docs SET size = 1", "DELETE FROM docs"] {
            assert_eq!(site.int(&format!("{write} WHERE CURRENT OF each RETURNING id")), id, "{rows}");
        }
        site.run("ROLLBACK");
    }
    site.error("BEGIN; DECLARE each CURSOR FOR TABLE docs; DELETE FROM docs WHERE CURRENT OF each")
        .is(INVALID_CURSOR_STATE);
}

#[test]
fn a_function_goes_through_every_bin_with_one_statement() {
    let site = Site::preloaded();
    for mode in ["auto", "force_generic_plan"] {
        site.run(&format!(
            "SET plan_cache_mode = {mode};
             DO $$DECLARE each CURSOR FOR SELECT id FROM docs;
                  BEGIN FOR doc IN each LOOP UPDATE docs SET size = size + 1 WHERE CURRENT OF each; END LOOP; END$$"
        ));
    }
    assert_eq!(site.rows("SELECT size, count(*) FROM docs GROUP BY 1"), ["12|120"]);
}

#[test]
fn it_goes_on_when_a_run_has_added_a_partition() {
    let site = Site::planned(r#"{"lock_timeout": "50ms"}"#);
    site.run(MAINTAIN);
    site.run(
        "INSERT INTO cats VALUES (6, 1); INSERT INTO docs SELECT n, 6, 10 FROM generate_series(1, 30) n",
    );
    let change = "MOVE each; UPDATE docs SET size = 9 WHERE CURRENT OF each RETURNING cat";
    site.run("BEGIN; DECLARE each CURSOR FOR SELECT id FROM docs WHERE cat + 0 = 20 FOR UPDATE");
    assert_eq!(site.int(change), 20);
    site.fresh().run(MAINTAIN);
    assert_eq!(site.admin.int("SELECT count(*) FROM pg_inherits WHERE inhparent = 'docs'::regclass"), 6);
    assert_eq!(site.int(change), 20);
}
