//! ENABLE ALWAYS triggers, such as pg_repack's, hear of the moves between servers too.

use super::*;

#[test]
fn a_copy_that_such_a_trigger_keeps_stays_true_through_moves_and_aborted_writes() {
    let db = placed(Fleet::shared());
    let tables = ["documents_bin_3", "_sbp_documents_keys", "_sbp_documents_routes"];
    db.run(
        "CREATE TABLE mirror (relation regclass, version text, change int);
         CREATE FUNCTION mirror() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN
             INSERT INTO public.mirror SELECT TG_RELID, OLD::text, -1 WHERE TG_OP <> 'INSERT'
                             UNION ALL SELECT TG_RELID, NEW::text, 1 WHERE TG_OP <> 'DELETE';
             RETURN NULL;
         END$$",
    );
    for table in tables {
        db.run(&format!(
            "INSERT INTO mirror SELECT '{table}', r::text, 1 FROM {table} r;
             CREATE TRIGGER watch AFTER INSERT OR UPDATE OR DELETE ON {table} FOR EACH ROW EXECUTE FUNCTION mirror();
             ALTER TABLE {table} ENABLE ALWAYS TRIGGER watch"
        ));
    }
    let insert = "INSERT INTO documents (id, category_id, size, bin_id) VALUES (7000, 3, 1, 1)";
    db.run(&format!("BEGIN; {insert}; ROLLBACK"));
    db.run(insert);
    let routes = "SELECT count(*) FROM mirror WHERE relation = '_sbp_documents_routes'::regclass AND version LIKE '(3,1,%'";
    assert_eq!(db.int(routes), 1);
    for bin in [LOCAL, 2] {
        send_to(&db, bin);
        let notices = db.notices(MAINTAIN).concat();
        assert!(!notices.contains("leak"), "{notices}");
        for table in &tables[..2] {
            let mirrored = db.rows(&format!(
                "SELECT version, sum(change) FROM mirror WHERE relation = '{table}'::regclass
                 GROUP BY 1 HAVING sum(change) <> 0 ORDER BY 1"
            ));
            assert_eq!(mirrored, db.rows(&format!("SELECT r::text, 1 FROM {table} r ORDER BY 1")), "{table}");
        }
    }
}
