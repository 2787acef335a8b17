//! Nobody's function runs as anyone else, unless PostgreSQL does the same on a plain table.

use std::collections::BTreeSet;

use sbp_tests::sqlstate::*;

use super::*;

/// Makes functions in a schema named for their owner. Each call tells its place, and the role that it runs as.
/// `zero` is immutable, so the server calls it wherever it folds a constant.
fn plant_functions(site: &Site, db: &Db, schema: &str) {
    let role = role_of(db);
    site.admin.run(&format!(
        "CREATE SCHEMA {schema} AUTHORIZATION {role}; GRANT USAGE ON SCHEMA {schema} TO PUBLIC"
    ));
    db.run(&format!(
        "CREATE FUNCTION {schema}.zero(place text) RETURNS int LANGUAGE plpgsql IMMUTABLE AS $$BEGIN
             RAISE WARNING 'planted in {schema} % ran as %', place, CASE current_user WHEN '{role}' THEN 'its owner' ELSE 'another' END;
             RETURN 0;
         END$$;
         CREATE FUNCTION {schema}.compare(a int, b int) RETURNS int LANGUAGE plpgsql IMMUTABLE
             AS $$BEGIN RETURN btint4cmp(a, b) + {schema}.zero('operator class'); END$$;
         CREATE FUNCTION {schema}.fire() RETURNS trigger LANGUAGE plpgsql
             AS $$BEGIN PERFORM {schema}.zero('trigger'); RETURN coalesce(NEW, OLD); END$$;
         CREATE DOMAIN {schema}.checked AS int DEFAULT {schema}.zero('domain default') CHECK ({schema}.zero('domain') = 0)"
    ));
    site.admin.run(&format!(
        "CREATE OPERATOR CLASS {schema}.planted FOR TYPE int USING btree AS
             OPERATOR 1 <, OPERATOR 2 <=, OPERATOR 3 =, OPERATOR 4 >=, OPERATOR 5 >, FUNCTION 1 {schema}.compare(int, int)"
    ));
}

/// Puts them wherever a table that has a column `size` can have one.
fn plant_in(table: &str, schema: &str) -> String {
    format!(
        "ALTER TABLE {table} ADD given int DEFAULT {schema}.zero('default'), ADD narrow {schema}.checked,
             ADD derived int GENERATED ALWAYS AS (size + {schema}.zero('generated')) STORED,
             ADD CHECK (size >= {schema}.zero('check'));
         CREATE INDEX ON {table} ((size + {schema}.zero('index'))) WHERE size >= {schema}.zero('predicate');
         CREATE INDEX ON {table} (size {schema}.planted);
         CREATE STATISTICS {schema}.of_{table} ON (size + {schema}.zero('statistics')) FROM {table};
         ALTER TABLE {table} ENABLE ROW LEVEL SECURITY;
         CREATE POLICY planted ON {table} USING (size >= {schema}.zero('policy'));
         CREATE TRIGGER early BEFORE INSERT OR UPDATE OR DELETE ON {table} FOR EACH ROW
             WHEN ({schema}.zero('trigger condition') = 0) EXECUTE FUNCTION {schema}.fire();
         CREATE TRIGGER late AFTER INSERT OR UPDATE OR DELETE OR TRUNCATE ON {table} EXECUTE FUNCTION {schema}.fire();
         CREATE VIEW {schema}.over_{table} AS SELECT size FROM {table} WHERE size >= {schema}.zero('view');"
    )
}

/// `docs` and `cats` with their owner's functions, and for that owner and for another role, a plain table and a
/// partitioned one that reference `docs`, each with the functions of its owner.
fn planted() -> Site {
    let site = Site::with(TABLES);
    let other = site.guest(&["CREATE ON SCHEMA public", "SELECT, REFERENCES ON docs"]);
    plant_functions(&site, &site, "own");
    plant_functions(&site, &other, "other");
    site.run(&format!(
        "ALTER TABLE cats ADD size int DEFAULT 1; {} {}
         CREATE UNIQUE INDEX ON docs ((id + own.zero('unique index'))); CREATE UNIQUE INDEX ON docs (id own.planted, narrow)",
        plant_in("docs", "own"),
        plant_in("cats", "own")
    ));
    for (db, schema) in [(&site.owner, "own"), (&other, "other")] {
        db.run(&format!(
            "CREATE TABLE {schema}_notes (doc int REFERENCES docs ON DELETE CASCADE, size int DEFAULT 1);
             CREATE TABLE {schema}_tags (LIKE {schema}_notes INCLUDING DEFAULTS, FOREIGN KEY (doc) REFERENCES docs ON DELETE CASCADE)
                 PARTITION BY RANGE ((doc + {schema}.zero('partition key')), doc {schema}.planted);
             CREATE TABLE {schema}_tags_1 PARTITION OF {schema}_tags FOR VALUES FROM (0, 0) TO (3000, 0);
             CREATE TABLE {schema}_tags_2 PARTITION OF {schema}_tags FOR VALUES FROM (3000, 0) TO (9000, 0);
             INSERT INTO {schema}_notes VALUES (2000), (3000); INSERT INTO {schema}_tags TABLE {schema}_notes;
             {} {}
             CREATE RULE planted AS ON UPDATE TO {schema}_notes DO ALSO SELECT {schema}.zero('rule');
             CREATE VIEW {schema}.onto_docs AS SELECT id FROM docs WHERE size >= {schema}.zero('view')",
            plant_in(&format!("{schema}_notes"), schema),
            plant_in(&format!("{schema}_tags"), schema)
        ));
    }
    site
}

/// The calls of planted functions that a statement makes. It runs in a new session, because the server keeps an
/// expression once it has folded it.
fn calls(site: &Site, role: &str, statement: &str) -> BTreeSet<String> {
    let notices = site.session(role).notices(statement);
    notices.into_iter().filter(|notice| notice.starts_with("planted")).collect()
}

const CREATE: &str = r#"SELECT sbp_create_layout('docs', 'cats', 'size', 400, leaf_table => 'docs',
    options => '{"allow_triggers": true}')"#;

#[test]
fn no_call_of_sbp_runs_a_function_as_anyone_but_its_owner() {
    for is_superuser in [true, false] {
        let site = planted();
        site.admin.preload();
        let (role, disk) = (if is_superuser { "postgres" } else { &site.role }, site.tablespace("disk"));
        let mut seen = BTreeSet::new();
        for statement in [
            "SELECT sbp_check_table('docs')",
            "SELECT sbp_convert_table('docs')",
            CREATE,
            "SELECT sbp_plan('docs')",
            MAINTAIN,
            &format!("SELECT sbp_set_bin('docs', 1, draining => true), sbp_set_bin('docs', 2, '{disk}')"),
            r#"SELECT sbp_alter_layout('docs', 500, options => '{"allow_triggers": false}')"#,
            MAINTAIN,
            "SELECT sbp_bins_of('docs', 1), sbp_bin_for('docs', 2)",
            "TABLE sbp_layout_status; TABLE sbp_bin_status; TABLE sbp_run_history; SELECT sbp_check('docs')",
            "ALTER TABLE _sbp_docs_keys RENAME narrow TO other",
            "DROP TABLE _sbp_docs_runs",
            "SELECT sbp_convert_table('docs')",
            MAINTAIN,
            "SELECT sbp_drop_layout('docs')",
            "SELECT sbp_revert_table('docs')",
        ] {
            let calls = calls(&site, role, statement);
            let borrowed: Vec<_> = calls.iter().filter(|call| !call.contains("ran as its owner")).collect();
            assert!(borrowed.is_empty(), "{statement} as {role}: {borrowed:?}");
            seen.extend(calls);
        }
        for place in
            ["check", "generated", "index", "operator class", "statistics", "trigger", "unique index"]
        {
            assert!(seen.iter().any(|call| call.contains(&format!("own {place} ran"))), "{place}: {seen:?}");
        }
        site.error("INSERT INTO own_tags VALUES (1)").is(FOREIGN_KEY_VIOLATION);
    }
}

#[test]
fn following_a_command_runs_no_function_that_the_command_itself_does_not() {
    let (plain, layout) = (planted(), planted());
    layout.run(&format!("SELECT sbp_convert_table('docs'); {CREATE}"));
    layout.run(MAINTAIN);
    layout.admin.preload();
    for (statement, of_layout) in [
        ("GRANT SELECT ON docs TO PUBLIC; REVOKE SELECT ON docs FROM PUBLIC", ""),
        ("CREATE POLICY more ON docs USING (size > own.zero('new policy')); DROP POLICY more ON docs", ""),
        ("ALTER TABLE docs DISABLE ROW LEVEL SECURITY; ALTER TABLE docs ENABLE ROW LEVEL SECURITY", ""),
        ("ALTER TABLE docs DISABLE TRIGGER USER; ALTER TABLE docs ENABLE TRIGGER USER", ""),
        ("ALTER TABLE docs ADD code int UNIQUE; ALTER TABLE docs RENAME code TO name", ""),
        (
            "ALTER TABLE docs ADD code int UNIQUE; ALTER TABLE docs ALTER code TYPE bigint; ALTER TABLE docs DROP code",
            "",
        ),
        ("DELETE FROM docs WHERE cat >= 50", "TRUNCATE docs_bin_4"),
        ("DELETE FROM docs WHERE cat >= 40", "ALTER TABLE docs DETACH PARTITION docs_bin_3"),
        ("ALTER TABLE docs SET SCHEMA own; ALTER TABLE own.docs SET SCHEMA public", ""),
    ] {
        for is_superuser in [false, true] {
            let role = |site: &Site| if is_superuser { "postgres".to_owned() } else { site.role.clone() };
            let rolled_back = |statement: &str| format!("BEGIN; {statement}; ROLLBACK");
            let expected = calls(&plain, &role(&plain), &rolled_back(statement));
            let own = if of_layout.is_empty() { statement } else { of_layout };
            let mut found = calls(&layout, &role(&layout), &rolled_back(own));
            found.retain(|call| !call.contains("ran as its owner") && !expected.contains(call));
            assert!(found.is_empty(), "{own} as {}: {found:?}", role(&layout));
        }
    }
}

#[test]
fn the_tripwire_stops_a_function_that_would_run_with_borrowed_rights() {
    let site = Site::with("");
    plant_functions(&site, &site, "own");
    site.admin.run(&format!(
        "CREATE TABLE kinds (id int PRIMARY KEY) PARTITION BY RANGE (id own.planted);
         CREATE TABLE kinds_1 PARTITION OF kinds FOR VALUES FROM (0) TO (9); GRANT REFERENCES ON kinds TO {}",
        site.role
    ));
    site.run("CREATE TABLE docs (id int PRIMARY KEY, kind int REFERENCES kinds)");
    site.admin.run(&format!("REVOKE REFERENCES ON kinds FROM {}", site.role));
    site.session(&site.role)
        .refuses("sbp_convert_table('docs')", INSUFFICIENT_PRIVILEGE)
        .names("own.compare");
    site.admin.run(&format!("GRANT REFERENCES ON kinds TO {}", site.role));
    site.session(&site.role).run("SELECT sbp_convert_table('docs')");
}

#[test]
fn no_event_trigger_gets_the_borrowed_rights() {
    let site = Site::with(TABLES);
    site.run(
        "CREATE FUNCTION log_command() RETURNS event_trigger LANGUAGE plpgsql
             AS $$BEGIN RAISE WARNING 'logged as %', current_user; END$$;
         ALTER TABLE docs ENABLE ROW LEVEL SECURITY; CREATE POLICY even ON docs USING (id % 2 = 0)",
    );
    for event in ["ddl_command_start", "ddl_command_end", "sql_drop"] {
        site.admin.run(&format!("CREATE EVENT TRIGGER on_{event} ON {event} EXECUTE FUNCTION log_command()"));
    }
    let statements = [
        &format!("SELECT sbp_convert_table('docs'); SELECT {}", create("{}")),
        MAINTAIN,
        "SELECT sbp_revert_table('docs')",
    ];
    let notices = statements.map(|statement| site.notices(statement)).concat();
    let roles: BTreeSet<_> =
        notices.iter().filter_map(|notice| notice.trim().strip_prefix("logged as ")).collect();
    assert_eq!(roles, BTreeSet::from([&*site.role]));
}

#[test]
fn another_roles_foreign_keys_keep_all_that_they_had() {
    let site = Site::with(&format!(
        "{TABLES} ALTER TABLE docs ADD bin_id int NOT NULL DEFAULT -1, ADD UNIQUE (id, bin_id)"
    ));
    let other = site.guest(&["CREATE ON SCHEMA public", "SELECT, REFERENCES ON docs"]);
    other.run(
        "CREATE TABLE notes (doc int CONSTRAINT of_doc REFERENCES docs ON DELETE CASCADE DEFERRABLE, bin int DEFAULT -1,
             CONSTRAINT of_both FOREIGN KEY (bin, doc) REFERENCES docs (bin_id, id) ON DELETE CASCADE ON UPDATE CASCADE)
             PARTITION BY HASH (doc);
         CREATE TABLE notes_0 PARTITION OF notes FOR VALUES WITH (MODULUS 1, REMAINDER 0);
         INSERT INTO notes SELECT id FROM docs; COMMENT ON CONSTRAINT of_doc ON notes IS 'kept'",
    );
    let keys = "SELECT conrelid::regclass, pg_get_constraintdef(oid), obj_description(oid, 'pg_constraint'),
                       (SELECT count(*) FROM pg_trigger WHERE tgconstraint = c.oid)
                FROM pg_constraint c WHERE contype = 'f' AND conrelid::regclass::text ~ 'notes' ORDER BY oid";
    let before = site.rows(keys);
    let statements = [
        &format!("SELECT sbp_convert_table('docs'); SELECT {}", create("{}")),
        MAINTAIN,
        "ALTER TABLE docs ADD code int UNIQUE",
        "SELECT sbp_revert_table('docs')",
    ];
    for (doc, statement) in (2000..).zip(statements) {
        site.run(statement);
        site.run(&format!("DELETE FROM docs WHERE id = {doc}"));
        assert_eq!(
            other.rows("TABLE notes ORDER BY 1"),
            site.rows("SELECT id, bin_id FROM docs ORDER BY 1"),
            "{statement}"
        );
        other.error("INSERT INTO notes VALUES (1, NULL)").is(FOREIGN_KEY_VIOLATION);
        other.error("INSERT INTO notes VALUES (3000, 9)").is(FOREIGN_KEY_VIOLATION);
    }
    assert_eq!(site.rows(keys), before);
}

#[test]
fn another_roles_foreign_key_follows_a_change_of_type_or_refuses_it() {
    let site = Site::placed();
    let other = site.guest(&["CREATE ON SCHEMA public", "REFERENCES ON docs"]);
    other.run("CREATE TABLE notes (doc int REFERENCES docs); INSERT INTO notes VALUES (2000), (NULL)");
    site.error("ALTER TABLE docs ALTER id TYPE text").is(DATATYPE_MISMATCH);
    site.error("ALTER TABLE docs ALTER id TYPE bigint USING id + 1").is(FOREIGN_KEY_VIOLATION);
    for of in ["bigint", "numeric"] {
        site.run(&format!("ALTER TABLE docs ALTER id TYPE {of}"));
        other.run("INSERT INTO notes VALUES (3000)");
        other.error("INSERT INTO notes VALUES (1)").is(FOREIGN_KEY_VIOLATION);
        site.error("DELETE FROM docs WHERE id = 2000").is(FOREIGN_KEY_VIOLATION);
    }
}
