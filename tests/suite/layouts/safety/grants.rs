//! Grants and settings give a role nothing that it would lack on the plain table.

use std::thread;

use sbp_tests::sqlstate::*;

use super::*;

const REFUSE: &str =
    "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''rows are kept''; END';";

fn privileges(site: &Site, role: &str, table: &str) -> String {
    site.text(&format!(
        "SELECT string_agg(privilege, ' ') FROM unnest('{{SELECT, INSERT, UPDATE, DELETE, TRUNCATE, REFERENCES,
             SELECT WITH GRANT OPTION}}'::text[]) privilege WHERE has_table_privilege('{role}', '{table}', privilege)"
    ))
}

#[test]
fn a_grant_on_all_tables_lets_a_role_only_read_the_partitions() {
    let site = Site::placed();
    let loader = site.guest(&["INSERT ON docs_bin_1"]);
    let role = site.admin.create_role();
    site.run(&format!("GRANT ALL ON ALL TABLES IN SCHEMA public TO {role} WITH GRANT OPTION"));
    for partition in ["docs_bin_1", "docs_inbox"] {
        assert_eq!(privileges(&site, &role, partition), "SELECT");
    }
    site.session(&role).run("UPDATE docs SET bin_id = 2 WHERE id = 2000; DELETE FROM docs WHERE id = 2001");
    site.run(&format!("GRANT SELECT ON ALL TABLES IN SCHEMA public TO {}", role_of(&loader)));
    loader.run("INSERT INTO docs_bin_1 (id, bin_id) VALUES (1, 1)");
}

#[test]
fn a_partition_made_by_hand_has_the_tables_policies_and_no_default_privileges() {
    let site = Site::placed();
    let reader = site.guest(&["SELECT ON docs"]);
    let role = role_of(&reader);
    site.run(&format!(
        "ALTER TABLE docs ENABLE ROW LEVEL SECURITY; CREATE POLICY even ON docs USING (id % 2 = 0);
         ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO {role};
         CREATE TABLE made PARTITION OF docs FOR VALUES IN (8);
         CREATE TABLE attached (LIKE docs); ALTER TABLE docs ATTACH PARTITION attached FOR VALUES IN (9);
         INSERT INTO docs (id, bin_id) VALUES (1, 8), (2, 8), (3, 9), (4, 9)"
    ));
    assert_eq!(reader.rows("SELECT id FROM made UNION ALL SELECT id FROM attached"), ["2", "4"]);
    for partition in ["made", "attached"] {
        assert_eq!(privileges(&site, &role, partition), "SELECT");
    }
}

#[test]
fn no_write_to_a_partition_goes_round_a_statement_trigger_or_a_rule() {
    let site = Site::placed();
    let writer = role_of(&site.guest(&["pg_read_all_data, pg_write_all_data"]));
    site.run(&format!(
        "{REFUSE} CREATE TRIGGER kept BEFORE INSERT OR DELETE ON docs EXECUTE FUNCTION refuse()"
    ));
    let before = contents(&site);
    // Each is the first statement of its session, and so loads the library only as it runs.
    for statement in [
        "DELETE FROM docs_bin_1",
        "WITH gone AS (DELETE FROM docs_bin_1 RETURNING id) SELECT count(*) FROM gone",
        "INSERT INTO docs_inbox (id) VALUES (1)",
        "MERGE INTO docs_bin_1 USING cats ON cat = cats.id WHEN MATCHED THEN DELETE",
        "SELECT sbp_bins_of('docs', 1); COPY docs_inbox (id) FROM STDIN",
    ] {
        site.session(&writer).error(statement).is(INSUFFICIENT_PRIVILEGE).names("kept");
    }
    assert_eq!(contents(&site), before);
    let update = "UPDATE docs_bin_1 SET size = size";
    site.session(&writer).run(update);
    site.run("CREATE RULE frozen AS ON UPDATE TO docs DO INSTEAD NOTHING");
    site.session(&writer).error(update).is(INSUFFICIENT_PRIVILEGE).names("frozen");
    site.run("DELETE FROM docs_bin_1 WHERE id = 2000");
}

#[test]
fn the_trigger_privilege_reaches_no_trigger_of_sbps() {
    let site = Site::placed();
    site.run(REFUSE);
    let app = site.guest(&["ALL ON docs"]);
    let never = "WHEN (false) EXECUTE FUNCTION refuse()";
    for trigger in [
        format!(r#""!sbp_keys_insert" AFTER INSERT ON docs FOR EACH ROW {never}"#),
        format!(r#""!sbp_keys_truncate" AFTER TRUNCATE ON docs_bin_1 {never}"#),
        format!("sbp_route_update AFTER UPDATE ON docs FOR EACH ROW {never}"),
        format!("follow_parent_access AFTER DELETE ON docs_inbox {never}"),
        "forged AFTER UPDATE ON docs FOR EACH ROW WHEN (sbp_internal.keep_keys_at(OLD.tableoid, OLD.ctid, NULL))
             EXECUTE FUNCTION refuse()"
            .into(),
        "forged AFTER TRUNCATE ON docs_bin_1 EXECUTE FUNCTION sbp_internal.keep_keys()".into(),
    ] {
        app.error(&format!("CREATE OR REPLACE TRIGGER {trigger}")).is(INSUFFICIENT_PRIVILEGE).names("must be owner");
    }
    app.run(&format!("CREATE TRIGGER own AFTER INSERT ON docs FOR EACH ROW {never}"));
    app.error("INSERT INTO docs VALUES (2000)").violates("docs_pkey");
    assert_healthy(&site);
}

#[test]
fn the_settings_of_a_restore_pass_no_key() {
    let site = Site::with(
        "CREATE TABLE docs (id int PRIMARY KEY DEFERRABLE, title text); SELECT sbp_convert_table('docs');
         CREATE TABLE docs_bin_1 PARTITION OF docs FOR VALUES IN (1); INSERT INTO docs VALUES (1, 'first', 1);
         CREATE FUNCTION add_twin() RETURNS void LANGUAGE sql SECURITY DEFINER AS $$INSERT INTO public.docs VALUES (1, 'twin', 1)$$",
    );
    let app = site.guest(&["SELECT, INSERT, DELETE ON docs"]);
    app.run("SET check_function_bodies = off; SET row_security = off; SELECT set_config('search_path', '', false)");
    for insert in ["INSERT INTO public.docs VALUES (1, 'twin', 1)", "SELECT public.add_twin()"] {
        app.error(&format!("{insert}; DELETE FROM public.docs WHERE title = 'twin'")).violates("docs_pkey");
    }
    site.error("INSERT INTO docs VALUES (1, 'second')").violates("docs_pkey");
}

#[test]
fn row_security_that_is_tightened_under_the_settings_of_a_restore_holds_in_the_partitions() {
    let site = Site::placed();
    let reader = site.guest(&["SELECT ON docs"]);
    site.run("CREATE POLICY even ON docs USING (id % 2 = 0)");
    site.run("SET check_function_bodies = off; SET row_security = off; SELECT set_config('search_path', '', false)");
    for (change, rows) in
        [("ALTER TABLE public.docs ENABLE ROW LEVEL SECURITY", 15), ("DROP POLICY even ON public.docs", 0)]
    {
        site.run(change);
        assert_eq!(reader.int("SELECT count(*) FROM docs_bin_1"), rows, "{change}");
        assert_eq!(reader.int("SELECT count(*) FROM _sbp_docs_keys"), 0, "{change}");
    }
}

#[test]
fn a_command_that_waits_brings_back_no_revoked_grant() {
    for waiting in [
        "ALTER TABLE unrelated ADD m int",
        "ALTER TABLE docs ADD m int",
        "GRANT SELECT ON docs TO pg_monitor",
    ] {
        let site = Site::placed();
        let (role, reader, migration) =
            (site.admin.create_role(), site.session(&site.role), site.session(&site.role));
        site.run("CREATE TABLE unrelated (n int)");
        let is_unrelated = waiting.contains("unrelated");
        let grant = format!("GRANT SELECT ON docs TO {role}");
        let revoke = format!("BEGIN; REVOKE SELECT ON docs FROM {role}");
        reader.run("BEGIN; LOCK unrelated IN ACCESS SHARE MODE");
        if !is_unrelated {
            site.run(&grant);
            site.run(&revoke);
        }
        let migration = thread::spawn(move || migration.run(waiting));
        site.admin.await_waiters(1);
        if is_unrelated {
            site.run(&grant);
            site.run(&revoke);
        }
        reader.run("COMMIT");
        if is_unrelated {
            // It has no business with this table, and so does not wait for it.
            migration.join().unwrap();
            site.run("COMMIT");
        } else {
            site.run("COMMIT");
            migration.join().unwrap();
        }
        for table in ["docs", "docs_inbox", "docs_bin_1", "_sbp_docs_keys"] {
            assert_eq!(privileges(&site, &role, table), "NULL", "{table} after {waiting}");
        }
    }
}

#[test]
fn a_run_brings_back_no_grant_that_is_being_revoked() {
    let site = Site::planned(r#"{"lock_timeout": "20s"}"#);
    site.run(MAINTAIN);
    let role = role_of(&site.guest(&["SELECT ON docs"]));
    site.run(&format!("REVOKE SELECT ON docs_bin_1 FROM {role}"));
    site.run(&format!("BEGIN; REVOKE SELECT ON docs FROM {role}"));
    let runner = site.session(&site.role);
    let run = thread::spawn(move || runner.run(MAINTAIN));
    site.admin.await_waiters(1);
    site.run("COMMIT");
    run.join().unwrap();
    assert_eq!(privileges(&site, &role, "docs_bin_1"), "NULL");
}

#[test]
fn a_role_without_rights_locks_nothing_by_a_grant() {
    let site = Site::placed();
    let reader = site.guest(&["SELECT ON docs"]);
    reader.run("BEGIN; GRANT SELECT ON docs TO PUBLIC; DROP OWNED BY CURRENT_USER");
    site.run("BEGIN; LOCK docs IN SHARE UPDATE EXCLUSIVE MODE NOWAIT; COMMIT");
}
