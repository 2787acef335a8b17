//! Later changes to the schema, as they are written for a plain table.

use sbp_tests::Cluster;
use sbp_tests::sqlstate::*;

use super::*;

#[test]
fn a_unique_key_can_be_added_renamed_and_dropped() {
    for (add, key, drop) in [
        (
            "ALTER TABLE docs ADD code text UNIQUE",
            "docs_code_key",
            "ALTER TABLE docs DROP CONSTRAINT docs_code_key",
        ),
        (
            "ALTER TABLE docs ADD code text, ADD CONSTRAINT one UNIQUE (code, size)",
            "one",
            "ALTER TABLE docs DROP size",
        ),
        (
            "ALTER TABLE docs ADD code text UNIQUE DEFERRABLE",
            "docs_code_key",
            "ALTER TABLE docs DROP CONSTRAINT docs_code_key",
        ),
        (
            "ALTER TABLE docs ADD code text; CREATE UNIQUE INDEX ON docs (lower(code))",
            "docs_lower_idx",
            "DROP INDEX docs_lower_idx",
        ),
        (
            "ALTER TABLE docs ADD c text UNIQUE; ALTER TABLE docs RENAME c TO code; \
             ALTER INDEX docs_c_key RENAME TO coded",
            "coded",
            "ALTER TABLE docs DROP CONSTRAINT coded",
        ),
    ] {
        let site = Site::placed_after("CREATE TABLE notes (doc int REFERENCES docs)");
        site.fresh().run(add);
        let twice = "UPDATE docs SET code = 'x' WHERE id IN (2000, 3000)";
        site.error(twice).violates(key);
        site.error("INSERT INTO docs VALUES (2000)").violates("docs_pkey");
        site.error("INSERT INTO notes VALUES (1)").is(FOREIGN_KEY_VIOLATION);
        assert_in_step(&site, "id, code");
        assert_healthy(&site);
        site.fresh().run(drop);
        site.run(twice);
        assert_eq!(site.text("SELECT * FROM _sbp_docs_keys WHERE id = 2000"), "2000|1", "{drop}");
    }
}

#[test]
fn a_key_that_the_rows_break_or_that_is_referenced_changes_nothing() {
    let site = Site::placed_after("CREATE TABLE notes (doc int REFERENCES docs)");
    site.error("CREATE UNIQUE INDEX ON docs ((cat % 10), body)").is(UNIQUE_VIOLATION);
    site.error("ALTER TABLE docs DROP CONSTRAINT docs_pkey").is(DEPENDENT_OBJECTS_STILL_EXIST).names("notes");
    site.run("CREATE UNIQUE INDEX per_bin ON docs ((cat % 10), body, bin_id)");
    site.run("CREATE UNIQUE INDEX IF NOT EXISTS docs_pkey ON docs (id)");
    assert_eq!(site.int("SELECT count(*) FROM pg_indexes WHERE tablename = '_sbp_docs_keys'"), 1);
    site.run("ALTER TABLE docs DROP CONSTRAINT docs_pkey CASCADE, ADD PRIMARY KEY (id, cat)");
    site.run("INSERT INTO docs VALUES (2000, 30); INSERT INTO notes VALUES (1)");
    site.error("INSERT INTO docs VALUES (2000, 20)").violates("docs_pkey");
}

#[test]
fn the_key_and_the_parent_can_be_widened() {
    let site = Site::placed_after(
        "CREATE TABLE notes (doc int REFERENCES docs ON DELETE CASCADE); INSERT INTO notes VALUES (2000)",
    );
    site.fresh().run(
        "ALTER TABLE docs ALTER id TYPE bigint, ALTER cat TYPE bigint; ALTER TABLE notes \
        ALTER doc TYPE bigint",
    );
    assert_healthy(&site);
    site.error("ALTER TABLE docs ALTER id TYPE bigint USING id + 1").is(FOREIGN_KEY_VIOLATION);
    site.run(
        "INSERT INTO docs VALUES (5e9, 20, 1, '', 3); INSERT INTO notes VALUES (5e9); DELETE FROM docs \
        WHERE id = 2000",
    );
    assert_eq!(site.rows("TABLE notes"), ["5000000000"]);
    site.error("INSERT INTO docs VALUES (5e9)").violates("docs_pkey");
    assert_routed(&site);
}

#[test]
fn a_dump_restores_over_the_table_and_as_data_alone() {
    let site = Site::placed_after(
        "ALTER TABLE docs ADD slug text UNIQUE; CREATE TABLE notes (doc int REFERENCES docs); \
         INSERT INTO notes VALUES (2000)",
    );
    let (cluster, file, before) = (Cluster::shared(), format!("{}.dump", site.name()), contents(&site));
    cluster.check(cluster.command("pg_dump").args(["-Fc", "-f", &file, site.name()]));
    let restore = |how: &[&str]| {
        cluster.check(cluster.command("pg_restore").args(["-1", "-d", site.name()]).args(how).arg(&file))
    };
    site.run("DELETE FROM docs WHERE cat = 30");
    restore(&["--clean", "--if-exists"]);
    assert_eq!(contents(&site), before);
    assert_healthy(&site);
    for how in [&["-a"][..], &["-a", "--disable-triggers"]] {
        site.run("TRUNCATE docs CASCADE");
        restore(
            &[
                how,
                &[
                    "-t_sbp_docs_keys",
                    "-tdocs_bin_1",
                    "-tdocs_bin_2",
                    "-tdocs_bin_3",
                    "-tdocs_bin_4",
                    "-tnotes",
                ],
            ]
            .concat(),
        );
        assert_eq!(contents(&site), before);
        site.error("INSERT INTO docs VALUES (2000)").violates("docs_pkey");
        site.run(MAINTAIN);
        assert_healthy(&site);
    }
    site.admin.run("DROP TABLE notes; DROP EXTENSION sbp");
    assert_eq!(site.int("SELECT count(*) FROM pg_class WHERE relname LIKE '\\_sbp%'"), 0);
}

#[test]
fn migrations_that_wait_for_each_other_both_hold() {
    let site = Site::placed_after("ALTER TABLE docs ADD a int, ADD b int");
    site.run("BEGIN; SELECT FROM docs");
    let waiting = [(1, "a"), (2, "b")].map(|(count, column)| {
        let db = site.fresh();
        let thread = std::thread::spawn(move || db.run(&format!("ALTER TABLE docs ADD UNIQUE ({column})")));
        site.admin.await_waiters(count);
        thread
    });
    site.run("COMMIT");
    for thread in waiting {
        thread.join().unwrap();
    }
    site.error("UPDATE docs SET a = 1 WHERE id IN (2000, 3000)").violates("docs_a_key");
    site.error("UPDATE docs SET b = 1 WHERE id IN (2000, 3000)").violates("docs_b_key");
}

#[test]
fn the_table_can_be_given_to_a_role_that_cannot_use_its_schema() {
    let (site, role) = (Site::placed(), Db::with("").create_role());
    site.admin.run(&format!(
        "REVOKE USAGE ON SCHEMA public FROM PUBLIC; ALTER TABLE docs OWNER TO {role}; \
        ALTER TABLE docs RENAME id TO key"
    ));
    site.admin.error("INSERT INTO docs VALUES (2000)").violates("docs_pkey");
}

#[test]
fn a_reindex_during_a_drop_that_waits_costs_no_key() {
    let site = Site::placed_after(
        "ALTER TABLE docs ADD slug text UNIQUE; CREATE TABLE other (n int); CREATE INDEX other_n ON other (n)",
    );
    site.run("INSERT INTO docs (id, slug, bin_id) VALUES (1, 'a', 1)");
    let reader = site.fresh();
    reader.run("BEGIN; LOCK other IN ACCESS SHARE MODE");
    let dropper = site.fresh();
    let dropping = std::thread::spawn(move || dropper.run("DROP INDEX CONCURRENTLY other_n"));
    site.await_waiters(1);
    site.run("REINDEX TABLE CONCURRENTLY _sbp_docs_keys");
    reader.run("COMMIT");
    dropping.join().unwrap();

    site.error("INSERT INTO docs (id, slug) VALUES (1, 'b')").violates("docs_pkey");
    site.error("INSERT INTO docs (id, slug) VALUES (2, 'a')").violates("docs_slug_key");
    site.run("DELETE FROM docs WHERE id = 1");
    assert_in_step(&site, "id, slug");
}
