//! An ENABLE ALWAYS trigger on one partition, or on a table of sbp's, fires for every write there.

use sbp_tests::sqlstate::*;

use super::*;

const MIRROR: &str = "
    CREATE TABLE mirror (relation regclass, version text, change int);
    CREATE FUNCTION mirror() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN
        INSERT INTO public.mirror SELECT TG_RELID, OLD::text, -1 WHERE TG_OP <> 'INSERT'
                        UNION ALL SELECT TG_RELID, NEW::text, 1 WHERE TG_OP <> 'DELETE';
        RETURN coalesce(NEW, OLD);
    END$$";

fn watch(site: &Site, table: &str, timing: &str) {
    site.run(&format!(
        "INSERT INTO mirror SELECT '{table}', r::text, 1 FROM {table} r;
         CREATE TRIGGER watch {timing} INSERT OR UPDATE OR DELETE ON {table} FOR EACH ROW EXECUTE FUNCTION mirror();
         ALTER TABLE {table} ENABLE ALWAYS TRIGGER watch"
    ));
}

#[test]
fn a_copy_that_such_a_trigger_keeps_stays_true_through_writes_and_moves() {
    let tables =
        ["docs_inbox", "docs_bin_1", "docs_bin_2", "_sbp_docs_keys", "_sbp_docs_routes", "_sbp_docs_runs"];
    for timing in ["AFTER", "BEFORE"] {
        let site = Site::placed();
        site.run(MIRROR);
        // A BEFORE INSERT trigger also fires for an upsert that goes on to update, as sbp's of its bins do.
        let tables: Vec<_> =
            tables.into_iter().chain((timing == "AFTER").then_some("_sbp_docs_bins")).collect();
        for table in &tables {
            // A row that leaves its partition fires BEFORE UPDATE, and then BEFORE DELETE.
            watch(&site, table, if table.starts_with("docs") { "AFTER" } else { timing });
        }
        for statement in [
            "INSERT INTO docs (id, cat, size) SELECT n, 20 + n % 2 * 10, 1 FROM generate_series(1, 20) n",
            MAINTAIN,
            "UPDATE docs SET id = -id, bin_id = 2 WHERE cat = 21 AND id < 2103; DELETE FROM docs WHERE cat = 32",
            "TRUNCATE docs_bin_4",
            r#"SELECT sbp_alter_layout('docs', options => '{"pin": {"2": 2, "3": 1}}')"#,
            MAINTAIN,
        ] {
            site.run(statement);
            for table in &tables {
                let mirrored = site.rows(&format!(
                    "SELECT version, sum(change) FROM mirror WHERE relation = '{table}'::regclass
                     GROUP BY 1 HAVING sum(change) <> 0 ORDER BY 1"
                ));
                let actual = site.rows(&format!("SELECT r::text, 1 FROM {table} r ORDER BY 1"));
                assert_eq!(mirrored, actual, "{timing} on {table}, after {statement}");
            }
        }
        assert_eq!(site.text("SELECT DISTINCT bin_id FROM docs WHERE cat = 20"), "2");
    }
}

#[test]
fn statement_triggers_on_the_directory_fire_once_with_their_transition_tables() {
    let site = Site::placed();
    site.run(
        "CREATE FUNCTION tell() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN
             IF TG_WHEN = 'BEFORE' THEN RAISE NOTICE 'before'; ELSE RAISE NOTICE '%', (SELECT count(*) FROM added); END IF;
             RETURN NULL;
         END$$;
         CREATE TRIGGER early BEFORE INSERT ON _sbp_docs_keys EXECUTE FUNCTION tell();
         CREATE TRIGGER late AFTER INSERT ON _sbp_docs_keys REFERENCING NEW TABLE added EXECUTE FUNCTION tell();
         ALTER TABLE _sbp_docs_keys ENABLE ALWAYS TRIGGER early, ENABLE ALWAYS TRIGGER late",
    );
    assert_eq!(
        site.notices("INSERT INTO docs (id, bin_id) VALUES (1, -1), (2, 1), (3, 1)"),
        ["before\n", "3\n"]
    );
}

#[test]
fn other_triggers_still_do_not_fire_for_a_move() {
    let site = Site::placed();
    site.run(MIRROR);
    watch(&site, "docs", "AFTER");
    site.run(
        "CREATE TRIGGER ordinary AFTER INSERT ON docs_bin_1 FOR EACH ROW EXECUTE FUNCTION mirror();
         INSERT INTO docs (id, cat, size) VALUES (1, 20, 1); TRUNCATE mirror",
    );
    site.run(MAINTAIN);
    assert_eq!(site.text("SELECT bin_id, (SELECT count(*) FROM mirror) FROM docs WHERE id = 1"), "1|0");
}

#[test]
fn one_that_discards_a_row_or_its_entry_loses_nothing() {
    for table in ["docs_bin_1", "_sbp_docs_keys"] {
        let site = Site::placed();
        site.run(&format!(
            "INSERT INTO docs (id, cat, size) VALUES (1, 20, 1), (2, 30, 1);
             CREATE FUNCTION discard() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN CASE WHEN NEW.id <> 1 THEN NEW END; END';
             CREATE TRIGGER discard BEFORE INSERT OR UPDATE ON {table} FOR EACH ROW EXECUTE FUNCTION discard();
             ALTER TABLE {table} ENABLE ALWAYS TRIGGER discard"
        ));
        site.error(MAINTAIN).is(TRIGGERED_ACTION_EXCEPTION);
        assert_eq!(
            site.rows("SELECT id, bin_id FROM docs WHERE id < 3 ORDER BY 1"),
            ["1|-1", "2|2"],
            "{table}"
        );
    }
}
